/* What our tc programs share. No system header is included, so that the objects depend on nothing
 * but the compiler. */

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))
#define GLOBAL __attribute__((noinline))
#define OPAQUE(x) asm volatile("" : "+r"(x)) /* keeps a bounds check where the verifier needs it */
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

/* The kernel's interface */

struct __sk_buff {
    u32 len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto, priority;
    u32 ingress_ifindex, ifindex, unused[8], data, data_end, unneeded[23], gso_size;
};
struct bpf_spin_lock {
    u32 val;
};
enum { HASH = 1, ARRAY = 2, PERCPU_ARRAY = 6, LRU_HASH = 9, RINGBUF = 27, NO_PREALLOC = 1 };
enum { CONTINUE = -1, OTHERHOST = 3 };

static void *(*const lookup)(void *, const void *) = (void *)1;
static long (*const update)(void *, const void *, const void *, u64) = (void *)2;
static long (*const store_bytes)(void *, u32, const void *, u32, u64) = (void *)9;
static long (*const clone_redirect)(void *, u32, u64) = (void *)13;
static long (*const load_bytes)(const void *, u32, void *, u32) = (void *)26;
static long (*const change_head)(void *, u32, u64) = (void *)43;
static long (*const spin_lock)(struct bpf_spin_lock *) = (void *)93;
static long (*const spin_unlock)(struct bpf_spin_lock *) = (void *)94;
static void *(*const ring_reserve)(void *, u64, u64) = (void *)131;
static void (*const ring_submit)(void *, u64) = (void *)132;
static void (*const ring_discard)(void *, u64) = (void *)133;
static u64 (*const coarse_ns)(void) = (void *)160;

/* Packets, ports and the daemon */

#define ETH 14

struct flow {
    u32 source, group; /* in network order */
};

struct port {
    u32 ifindex, mtu;
    u8 mac[6];
    u16 unused;
};

struct state {
    u64 alive_until; /* the daemon's lease, on CLOCK_MONOTONIC */
};

struct topic {
    struct flow flow;
    u32 reason, ifindex;
};

struct upcall {
    struct topic topic;
    u32 length, unused;
    u8 packet[];
};

struct ip {
    u8 version_size, tos;
    u16 length, id, fragment;
    u8 ttl, protocol;
    u16 checksum;
    struct flow flow;
};

#define HOST16(x) __builtin_bswap16(x)
#define DONT_FRAGMENT 0x4000
#define OFFSET 0x1fff

/* From 1 to `room` bytes. */
INLINE long load_some(struct __sk_buff *skb, u32 offset, void *to, u64 size, const u64 room)
{
    u64 last = size - 1;

    OPAQUE(last);
    if (last >= room)
        return -1;
    OPAQUE(last);
    return load_bytes(skb, offset, to, last + 1);
}

INLINE void submit(struct __sk_buff *skb, void *ring, const struct topic *topic, u64 length,
                   const u64 room)
{
    struct upcall *upcall = ring_reserve(ring, sizeof *upcall + room, 0);
    if (!upcall)
        return;
    upcall->topic = *topic;
    upcall->length = length;
    if (load_some(skb, ETH, upcall->packet, length, room))
        ring_discard(upcall, 0);
    else
        ring_submit(upcall, 0);
}

APART int tell(struct __sk_buff *skb, void *ring, const struct topic *topic, u32 length)
{
    if (length <= 400)
        submit(skb, ring, topic, length, 400);
    else if (length <= 1500)
        submit(skb, ring, topic, length, 1500);
    else if (length <= 9216)
        submit(skb, ring, topic, length, 9216);
    else
        submit(skb, ring, topic, length, 65535);
    return 0;
}

/* Reads the IP header, and says whether it is of data for a group that routers forward. */
INLINE int is_routed_multicast(struct __sk_buff *skb, u32 offset, struct ip *ip)
{
    if (skb->protocol != HOST16(0x0800) || skb->vlan_present || skb->pkt_type == OTHERHOST ||
        load_bytes(skb, offset, ip, sizeof *ip))
        return 0;
    u32 group = __builtin_bswap32(ip->flow.group);
    return group >> 28 == 0xe && group >> 8 != 0xe00000 && ip->protocol != 2 /* IGMP */;
}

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

/* RFC 1812 5.2.2. Gives the header's size, or 0 for a packet that is not to be forwarded. */
INLINE u32 validate(struct __sk_buff *skb, const struct ip *ip)
{
    u32 header = (ip->version_size & 15) * 4, length = HOST16(ip->length);

    if (ip->version_size >> 4 != 4 || header < sizeof *ip || header > length ||
        ETH + length > skb->len)
        return 0;
    return (ip_sum(ip) + options_sum(skb, header)) % 0xffff ? 0 : header;
}
