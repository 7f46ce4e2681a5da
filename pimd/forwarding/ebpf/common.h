/* Definitions that the tc programs of the ebpf plane and of the Linkcast extension share. No system
 * header is included, so that the compiled object files depend only on the compiler. */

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
enum { CONTINUE = -1, SHOT = 2 };     /* tc verdicts: run the next filter, or drop the packet */
enum { OTHERHOST = 3, LOOPBACK = 5 }; /* values of pkt_type */

/* The kernel's helper functions. Each is called by its number in enum bpf_func_id. */
static void *(*const lookup)(void *, const void *) = (void *)1;
static long (*const update)(void *, const void *, const void *, u64) = (void *)2;
static long (*const store_bytes)(void *, u32, const void *, u32, u64) = (void *)9;
static long (*const clone_redirect)(void *, u32, u64) = (void *)13;
static long (*const vlan_push)(void *, u16, u16) = (void *)18;
static long (*const vlan_pop)(void *) = (void *)19;
static long (*const load_bytes)(const void *, u32, void *, u32) = (void *)26;
static long (*const change_head)(void *, u32, u64) = (void *)43;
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

struct flow {
    u32 source, group; /* in network order */
};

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

struct ip {
    u8 version_size, tos;
    u16 length, id, fragment;
    u8 ttl, protocol;
    u16 checksum;
    struct flow flow;
};

#define HOST16(x) __builtin_bswap16(x) /* from network byte order to the host's, or back */
#define DONT_FRAGMENT 0x4000           /* a bit of ip.fragment */
#define OFFSET 0x1fff                  /* the fragment offset in ip.fragment */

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
    return submit(skb, ring, topic, length, 65535);
}

/* A frame of a real VLAN belongs to its VLAN device. A priority tag (VLAN 0) names no VLAN. */
INLINE int is_untagged_ip(struct __sk_buff *skb)
{
    return skb->protocol == HOST16(0x0800) && !(skb->vlan_present && skb->vlan_tci & VLAN_ID);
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

/* Whether the destination is in 224.0.0.0/4 but not in 224.0.0.0/24, and the packet is not IGMP. */
INLINE int is_routed_data(const struct ip *ip)
{
    u32 group = __builtin_bswap32(ip->flow.group);

    return group >> 28 == 0xe && group >> 8 != 0xe00000 && ip->protocol != 2 /* IGMP */;
}

/* Read an arriving packet's IP header, and return whether it is data for a group that routers
 * forward. A LOOPBACK packet is ignored: it is the kernel's own copy for local members. */
INLINE int is_routed_multicast(struct __sk_buff *skb, u32 offset, struct ip *ip)
{
    return is_untagged_ip(skb) && skb->pkt_type != OTHERHOST && skb->pkt_type != LOOPBACK &&
           !load_bytes(skb, offset, ip, sizeof *ip) && is_routed_data(ip);
}

/* How many datagrams the packet holds: with GSO or GRO, Linux keeps several under one header. */
INLINE u32 datagrams(struct __sk_buff *skb, const struct ip *ip)
{
    u32 size = skb->gso_size, headers = (ip->version_size & 15) * 4 + UDP_HEADER;
    u32 length = HOST16(ip->length);

    if (!size || ip->protocol != UDP || length <= headers)
        return 1;
    return (length - headers + size - 1) / size;
}

/* The sums of the fixed header and of its options, from which the header checksum is checked. */
INLINE u64 ip_sum(const struct ip *ip)
{
    u32 words[5];
    u64 sum = 0;

    __builtin_memcpy(words, ip, sizeof words);
#pragma unroll
    for (int i = 0; i < 5; i++)
        sum += words[i];
    return sum;
}

INLINE u64 options_sum(struct __sk_buff *skb, u32 header)
{
    u32 options[10] = {};
    u64 sum = 0;

    if (!load_some(skb, ETH + sizeof(struct ip), options, header - sizeof(struct ip), sizeof options)) {
#pragma unroll
        for (int i = 0; i < 10; i++)
            sum += options[i];
    }
    return sum;
}

/* Validate the IP header (RFC 1812 5.2.2). Returns its size, or 0 if the packet is invalid. */
INLINE u32 validate(struct __sk_buff *skb, const struct ip *ip)
{
    u32 header = (ip->version_size & 15) * 4, length = HOST16(ip->length);

    if (ip->version_size >> 4 != 4 || header < sizeof *ip || header > length ||
        ETH + length > skb->len)
        return 0;
    /* With a correct checksum, the sum is a multiple of 0xffff. */
    return (ip_sum(ip) + options_sum(skb, header)) % 0xffff ? 0 : header;
}
