/* Multicast forwarding on tc ingress.
 *
 * A packet is looked up by (S,G), cloned to each outgoing port with its TTL and addresses
 * rewritten, and then put back as it was, so that local sockets and later filters see no change.
 * layout.py mirrors the structures; scripts/build-bpf makes forward.o.
 */

#include "common.h"

/* Tables */

#define MAX_OIFS 240
#define SECOND 1000000000ULL
#define HELD_PACKETS 192        /* of one flow without an entry, in a second */
#define REPORTS_PER_TENTH 200   /* misses and complaints together; punts are not limited */
#define DIGEST_SETS 8192
#define DIGEST_WAYS 7

enum { PUNT = 1, ONCE = 2, UNTIL_NEW = 4 };

/* `ports` lists those that only `iif` feeds, then those that both do, then only `old_iif`. */
struct route {
    u32 iif, old_iif;
    u8 flags, both_from, both_to, count;
    u8 old_closed; /* written here, for UNTIL_NEW */
    u8 unused[3];
    u8 ports[MAX_OIFS];
};

struct count {
    u64 packets, octets, wrong_interface;
};

struct quota {
    u64 until, used;
};

enum reason { MISS, WRONG_INTERFACE, PUNTED, LOW_TTL, TOO_BIG };

/* The packet in hand. It is kept in a map, where the verifier does not follow its values: that
 * way the loop over the ports is checked once, and not for each way to reach it. */
struct job {
    u32 from, to; /* these ports of the route */
    u32 except;   /* but not this interface */
    u32 length, too_big;
};

struct digests {
    struct bpf_spin_lock lock;
    u32 next;
    u64 seen[DIGEST_WAYS]; /* 47 bits of digest, REPEATED, and 16 bits of the interface's index */
};
#define REPEATED 0x10000ULL
#define TAG_SHIFT 17

MAP(routes, HASH, struct flow, struct route, 1, NO_PREALLOC); /* both are sized when loaded */
MAP(counts, HASH, struct flow, struct count, 1, NO_PREALLOC);
MAP(ports, ARRAY, u32, struct port, 256, 0);
MAP(jobs, PERCPU_ARRAY, u32, struct job, 1, 0);
MAP(state, ARRAY, u32, struct state, 1, 0);
MAP(all_reports, ARRAY, u32, struct quota, 1, 0);
MAP(reports, LRU_HASH, struct topic, struct quota, 4096, 0);
MAP(digests, ARRAY, u32, struct digests, DIGEST_SETS, 0);
RING(upcalls, 1 << 20);

/* Telling the daemon */

INLINE int within(struct quota *quota, u64 now, u64 period, u64 most)
{
    if (now >= quota->until) {
        quota->until = now + period;
        quota->used = 0;
    }
    return quota->used++ < most;
}

/* Each flow, reason and interface has a quota of its own, so that none can hide another. */
INLINE void report(struct __sk_buff *skb, const struct ip *ip, enum reason reason, u64 now)
{
    struct topic topic = {ip->flow, reason, skb->ifindex};
    struct quota *own = lookup(&reports, &topic), first = {now + SECOND, 1};
    u64 most = reason == MISS ? HELD_PACKETS : 1;
    u32 zero = 0;
    struct quota *all = lookup(&all_reports, &zero);

    if (own && now < own->until && own->used >= most)
        return;
    if (!all || !within(all, now, SECOND / 10, REPORTS_PER_TENTH))
        return;
    if (own)
        within(own, now, SECOND, most);
    else
        update(&reports, &topic, &first, 0);
    tell(skb, &upcalls, &topic, HOST16(ip->length));
}

/* Recognising the second copy of a packet */

INLINE u64 mix(u64 hash, u64 word)
{
    hash = (hash ^ word) * 0x9e3779b97f4a7c15ULL;
    return hash ^ hash >> 29;
}

INLINE u64 word_at(const u8 *at)
{
    return ((const volatile u32 *)at)[0] | (u64)((const volatile u32 *)at)[1] << 32;
}

/* Straight from a packet whose buffer is in one piece, which spares two calls into the kernel. Some
 * kernels allow only aligned loads. */
INLINE int peek(struct __sk_buff *skb, u64 length, u64 *words)
{
    const u8 *payload = (const u8 *)(long)skb->data + ETH + sizeof(struct ip);
    const u8 *end = (const u8 *)(long)skb->data_end;
    u64 last = length - sizeof(struct ip) - 8;

    if (last & ~0x3ffc)
        return 0;
    OPAQUE(last);
    last &= 0x3ffc;
    const u8 *tail = payload + last;
    if (payload + 48 > end || tail + 8 > end)
        return 0;
#pragma unroll
    for (int i = 0; i < 6; i++)
        words[i] = word_at(payload + 8 * i);
    words[6] = word_at(tail);
    return 1;
}

/* Of the header's lasting fields, the payload's first 48 bytes and its last 8. The UDP checksum is
 * left out, because offload may have finished it in one copy and not in the other. */
INLINE u64 digest(struct __sk_buff *skb, const struct ip *ip, u32 header)
{
    u64 words[7] = {}, length = HOST16(ip->length), size = length - header;

    if (size <= 48) {
        load_some(skb, ETH + header, words, size, 48);
    } else if (header != sizeof *ip || !peek(skb, length, words)) {
        load_bytes(skb, ETH + header, words, 48);
        load_bytes(skb, ETH + length - 8, &words[6], 8);
    }
    if (ip->protocol == 17 && !(HOST16(ip->fragment) & OFFSET))
        words[0] &= 0x0000ffffffffffffULL;
    /* Three chains, which a processor works on side by side. */
    u64 a = mix(1, ip->flow.source | (u64)ip->flow.group << 32);
    u64 b = mix(2, ip->id | (u64)ip->fragment << 16 | length << 32 | (u64)ip->protocol << 48);
    u64 c = mix(3, words[6]);
    a = mix(mix(a, words[0]), words[3]);
    b = mix(mix(b, words[1]), words[4]);
    c = mix(mix(c, words[2]), words[5]);
    return mix(a + b, c);
}

/* Remember a packet. True if it has come before, by the `other` interface alone. */
INLINE int remember(struct digests *set, u64 hash, u16 arrival, u16 other)
{
    u64 tag = hash >> TAG_SHIFT << TAG_SHIFT;

#pragma unroll
    for (int way = 0; way < DIGEST_WAYS; way++) {
        u64 seen = set->seen[way];
        if ((seen ^ tag) >> TAG_SHIFT)
            continue;
        if (other && seen == (tag | other)) {
            set->seen[way] = 0;
            return 1;
        }
        set->seen[way] = seen | REPEATED;
        return 0;
    }
    u64 way = set->next;
    OPAQUE(way);
    if (way >= DIGEST_WAYS)
        way = 0;
    set->seen[way] = tag | arrival;
    set->next = way + 1;
    return 0;
}

INLINE struct digests *set_of(u64 hash)
{
    u32 index = hash % DIGEST_SETS;

    return lookup(&digests, &index);
}

APART int is_copy(u64 hash, u32 arrival, u32 other)
{
    struct digests *set = set_of(hash);
    int copy;

    if (!set)
        return 0;
    spin_lock(&set->lock); /* two copies can be on two processors at once */
    copy = remember(set, hash, arrival, other);
    spin_unlock(&set->lock);
    return copy;
}

/* Forwarding */

APART int send(struct __sk_buff *skb, const struct ip *ip, const struct route *route,
               volatile struct job *job)
{
    const u8 *group = (const u8 *)&ip->flow.group;
    u8 macs[12] = {0x01, 0x00, 0x5e, group[1] & 0x7f, group[2], group[3]}, arrived[12];
    u32 checksum = HOST16(ip->checksum) + 0x100; /* RFC 1624 */
    struct ip onward = *ip;

    onward.ttl--;
    onward.checksum = HOST16(checksum + ((checksum + 1) >> 16));
    if (load_bytes(skb, 0, arrived, sizeof arrived) || store_bytes(skb, ETH + 8, &onward.ttl, 4, 0))
        return 0;
#pragma nounroll
    for (int step = 0; step < MAX_OIFS; step++) {
        u64 place = job->from++;

        if (place >= job->to)
            break;
        OPAQUE(place);
        if (place >= MAX_OIFS)
            break;
        u32 slot = route->ports[place];
        const struct port *port = lookup(&ports, &slot);
        if (!port || port->ifindex == job->except)
            continue;
        if (job->length > port->mtu) {
            job->too_big = 1;
            continue;
        }
        __builtin_memcpy(macs + 6, port->mac, 6);
        store_bytes(skb, 0, macs, sizeof macs, 0);
        clone_redirect(skb, port->ifindex, 0);
    }
    store_bytes(skb, 0, arrived, sizeof arrived, 0);
    store_bytes(skb, ETH + 8, &ip->ttl, 4, 0);
    return 0;
}

INLINE int forward(struct __sk_buff *skb, const int has_ethernet)
{
    struct ip ip;
    u32 zero = 0, arrival = skb->ifindex;

    if (!is_routed_multicast(skb, has_ethernet ? ETH : 0, &ip))
        return CONTINUE;

    const struct state *daemon = lookup(&state, &zero);
    u64 now = coarse_ns();
    if (!daemon || now > daemon->alive_until)
        return CONTINUE;
    if (!has_ethernet) {
        u16 type = HOST16(0x0800);
        if (change_head(skb, ETH, 0) || store_bytes(skb, ETH - 2, &type, 2, 0))
            return CONTINUE;
    }
    u32 header = validate(skb, &ip);
    if (!header)
        return CONTINUE;

    struct route *route = lookup(&routes, &ip.flow);
    struct count *count = route ? lookup(&counts, &ip.flow) : 0;
    volatile struct job *job = lookup(&jobs, &zero);
    if (!route || !count || !job) {
        report(skb, &ip, ip.ttl > 1 ? MISS : LOW_TTL, now);
        return CONTINUE;
    }
    int by_old = arrival == route->old_iif && !route->old_closed;
    if (arrival != route->iif && !by_old) {
        __sync_fetch_and_add(&count->wrong_interface, 1);
        report(skb, &ip, WRONG_INTERFACE, now);
        return CONTINUE;
    }
    if (!by_old && route->flags & UNTIL_NEW)
        route->old_closed = 1;

    u32 other = by_old ? route->iif : route->old_iif;
    job->from = by_old ? route->both_from : 0;
    job->to = by_old ? route->count : route->both_to;
    job->length = skb->gso_size ? 0 : HOST16(ip.length); /* the device splits a GSO packet */
    job->except = job->too_big = 0;
    u64 hash = route->flags & ONCE ? digest(skb, &ip, header) : 0;
    if (hash && other && is_copy(hash, arrival, other)) {
        job->from = by_old ? route->both_to : 0;
        job->to = by_old ? route->count : route->both_from;
        job->except = other;
    } else {
        __sync_fetch_and_add(&count->packets, 1);
        __sync_fetch_and_add(&count->octets, HOST16(ip.length));
    }
    if (ip.ttl <= 1) {
        if (job->to > job->from || route->flags & PUNT)
            report(skb, &ip, LOW_TTL, now);
        return CONTINUE;
    }
    struct topic topic = {ip.flow, PUNTED, arrival};
    if (!by_old && route->flags & PUNT)
        tell(skb, &upcalls, &topic, HOST16(ip.length));
    if (job->to > job->from)
        send(skb, &ip, route, job);
    /* Outside a transition nothing waits for the table, whose memory is seldom in a cache. */
    struct digests *set = hash && !other ? set_of(hash) : 0;
    if (set)
        remember(set, hash, arrival, 0);
    if (job->too_big && !job->except && !(HOST16(ip.fragment) & DONT_FRAGMENT)) {
        topic.reason = TOO_BIG;
        tell(skb, &upcalls, &topic, HOST16(ip.length));
    }
    return CONTINUE;
}

SECTION("tc") int pimd_ethernet(struct __sk_buff *skb)
{
    return forward(skb, 1);
}

/* For devices whose packets begin with the IP header, such as tun and WireGuard. */
SECTION("tc") int pimd_bare(struct __sk_buff *skb)
{
    return forward(skb, 0);
}
