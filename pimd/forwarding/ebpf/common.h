/* Definitions that the tc programs of the ebpf plane and of the Linkcast extension share. No system
 * header is included, so that the compiled object files depend only on the compiler.
 *
 * Each program is compiled once for each address family. The macro IPV6 selects the family. */

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline)) /* compiled as a function of its own */
#define GLOBAL __attribute__((noinline))       /* the same, and also verified on its own */
/* Hides the value of x from the compiler, which then cannot remove or move a bounds check that the
 * kernel's verifier needs. */
#define OPAQUE(x) asm volatile("" : "+r"(x))
/* MAP and RING declare a BPF map and a ring buffer in the form that libbpf expects. */
#define MAP(name, kind, key_type, value_type, size, flags)                                         \
    struct {                                                                                       \
        int (*type)[kind];                                                                         \
        int (*max_entries)[size];                                                                  \
        int (*map_flags)[flags];                                                                   \
        key_type *key;                                                                             \
        value_type *value;                                                                         \
    } name SECTION(".maps")
#define RING(name, size)                                                                           \
    struct {                                                                                       \
        int (*type)[RINGBUF];                                                                      \
        int (*max_entries)[size];                                                                  \
    } name SECTION(".maps")

/* The kernel's API: the parts of linux/bpf.h that are needed */

struct __sk_buff {
    u32 len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto, priority;
    u32 ingress_ifindex, ifindex, tc_index, unused[7], data, data_end, unneeded[23], gso_size;
};
struct bpf_spin_lock {
    u32 val;
};
/* Types of map (BPF_MAP_TYPE_*), and the flag BPF_F_NO_PREALLOC. */
enum { HASH = 1, ARRAY = 2, PERCPU_ARRAY = 6, LRU_HASH = 9, RINGBUF = 27, NO_PREALLOC = 1 };
/* tc verdicts: run the next filter, drop the packet, or drop it without an error for its sender. */
enum { CONTINUE = -1, SHOT = 2, STOLEN = 4 };
enum { OTHERHOST = 3, LOOPBACK = 5 }; /* values of pkt_type */
enum { FROM_NETWORK_HEADER = 1 };     /* for load_relative */
enum { RECOMPUTE_CSUM = 1 };          /* for store_bytes */

/* The kernel's helper functions. Each is called by its number in enum bpf_func_id. */
static void *(*const lookup)(void *, const void *) = (void *)1;
static long (*const update)(void *, const void *, const void *, u64) = (void *)2;
static long (*const store_bytes)(void *, u32, const void *, u32, u64) = (void *)9;
static long (*const clone_redirect)(void *, u32, u64) = (void *)13;
static long (*const vlan_push)(void *, u16, u16) = (void *)18;
static long (*const vlan_pop)(void *) = (void *)19;
static long (*const load_bytes)(const void *, u32, void *, u32) = (void *)26;
static long (*const change_head)(void *, u32, u64) = (void *)43;
static long (*const load_relative)(const void *, u32, void *, u32, u32) = (void *)68;
static long (*const spin_lock)(struct bpf_spin_lock *) = (void *)93;
static long (*const spin_unlock)(struct bpf_spin_lock *) = (void *)94;
static void *(*const ring_reserve)(void *, u64, u64) = (void *)131;
static void (*const ring_submit)(void *, u64) = (void *)132;
static void (*const ring_discard)(void *, u64) = (void *)133;
static u64 (*const coarse_ns)(void) = (void *)160;

/* Packets, ports and the daemon */

#define ETH 14        /* the size of the Ethernet header */
#define UDP 17        /* an IP protocol number */
#define LINKCAST 253  /* an IP protocol number */
#define UDP_HEADER 8  /* its size */
#define VLAN_ID 0xfff /* its mask in a VLAN tag */

/* The egress program copies some packets to the ingress of the same interface. It marks each copy
 * with one of these values in tc_index. */
enum {
    SENT_HERE = 0xfe01,   /* sent by a local application: to be routed, and not delivered */
    FOR_SOCKETS = 0xfe02, /* forwarded onto the interface: to be delivered, and not routed */
    FOR_DAEMON = 0xfe03,  /* the same, but the daemon has to deliver it */
};

#define HOST16(x) __builtin_bswap16(x) /* from network byte order to the host's, or back */

/* Load `size` bytes of the packet. It fails unless `size` is from 1 to `room`. */
INLINE long load_some(struct __sk_buff *skb, u32 offset, void *to, u64 size, const u64 room)
{
    u64 last = size - 1;

    OPAQUE(last);
    if (last >= room)
        return -1;
    OPAQUE(last);
    return load_bytes(skb, offset, to, last + 1);
}

/* In place of the IP header's offset in the frame, if that is not known. */
#define ANY_DEVICE (-1)

/* Load bytes from offset `at` of the IP packet, which is at offset `start` of the frame. */
INLINE long load_header(struct __sk_buff *skb, const int start, u32 at, void *to, const u32 size)
{
    if (start != ANY_DEVICE)
        return load_bytes(skb, start + at, to, size);
    /* load_relative reads only the packet's first buffer. A large packet from a packet socket does
     * not have its IP header there. */
    return load_relative(skb, at, to, size, FROM_NETWORK_HEADER) &&
           load_bytes(skb, ETH + at, to, size);
}

#ifdef IPV6
#include "ipv6.h"
#else
#include "ipv4.h"
#endif

/* An interface on which the router runs. */
struct port {
    u32 ifindex, mtu;
    u8 mac[6];
    u16 unused;
};

struct state {
    u64 alive_until; /* forwarding stops at this CLOCK_MONOTONIC time; the daemon extends it */
};

/* An upcall passes a packet to the daemon. Its topic is the flow, the reason and the interface. */
struct topic {
    struct flow flow;
    u32 reason, ifindex;
};

struct upcall {
    struct topic topic;
    u32 length, gso_size;
    u8 packet[];
};

/* Write an upcall to the ring. `room` must be a constant, because the verifier requires that. */
INLINE int submit(struct __sk_buff *skb, void *ring, const struct topic *topic, u64 length,
                  const u64 room)
{
    struct upcall *upcall = ring_reserve(ring, sizeof *upcall + room, 0);
    if (!upcall)
        return -1;
    upcall->topic = *topic;
    upcall->length = length;
    upcall->gso_size = skb->gso_size;
    if (load_some(skb, ETH, upcall->packet, length, room)) {
        ring_discard(upcall, 0);
        return -1;
    }
    ring_submit(upcall, 0);
    return 0;
}

/* Hand the packet to the daemon. Returns nonzero if the ring has no room for it. A record's size
 * must be a constant, so the smallest of four sizes that fits the packet is used. */
APART int tell(struct __sk_buff *skb, void *ring, const struct topic *topic, u32 length)
{
    if (length <= 400)
        return submit(skb, ring, topic, length, 400);
    if (length <= 1500)
        return submit(skb, ring, topic, length, 1500);
    if (length <= 9216)
        return submit(skb, ring, topic, length, 9216);
    return submit(skb, ring, topic, length, MAX_PACKET);
}

/* A frame of a real VLAN belongs to its VLAN device. A priority tag (VLAN 0) names no VLAN. */
INLINE int is_untagged_ip(struct __sk_buff *skb)
{
    return skb->protocol == HOST16(ETHERTYPE) && !(skb->vlan_present && skb->vlan_tci & VLAN_ID);
}

/* Remove a priority tag, so that clones leave without it. Returns what `restore_tag` needs. */
INLINE u32 remove_tag(struct __sk_buff *skb)
{
    if (!skb->vlan_present)
        return 0;
    u32 tag = skb->vlan_proto << 16 | skb->vlan_tci;
    vlan_pop(skb);
    return tag;
}

INLINE void restore_tag(struct __sk_buff *skb, u32 tag)
{
    if (tag)
        vlan_push(skb, tag >> 16, tag);
}

/* Read an arriving packet's IP header, and return whether it is data for a group that routers
 * forward. A LOOPBACK packet is ignored: it is the kernel's own copy for local members. */
INLINE int is_routed_multicast(struct __sk_buff *skb, const int start, struct ip *ip)
{
    return is_untagged_ip(skb) && skb->pkt_type != OTHERHOST && skb->pkt_type != LOOPBACK &&
           !read_ip(skb, start, ip) && is_routed_data(ip);
}

/* How many datagrams the packet holds: with GSO or GRO, Linux keeps several under one header. */
INLINE u32 datagrams(struct __sk_buff *skb, const struct ip *ip)
{
    u32 size = skb->gso_size, headers = header_size(ip) + UDP_HEADER;
    u32 length = packet_size(ip);

    if (!size || ip->protocol != UDP || length <= headers)
        return 1;
    return (length - headers + size - 1) / size;
}
