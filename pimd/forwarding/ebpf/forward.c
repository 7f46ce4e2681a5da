/* Multicast forwarding on tc ingress, and on tc egress for the router's own programs.
 *
 * A packet is looked up by (S,G), cloned to each outgoing port with its TTL and addresses
 * rewritten, and then put back as it was, so that local sockets and later filters see no change.
 * layout.py mirrors the structures; scripts/build-bpf makes forward.o.
 */

#include "common.h"
#include "digest.h"

static u64 (*const socket_cookie)(void *) = (void *)46;
static long (*const load_relative)(const void *, u32, void *, u32, u32) = (void *)68;
enum { INGRESS = 1, FROM_NETWORK_HEADER = 1, LOOPBACK_INDEX = 1 };

/* Tables */

#define MAX_OIFS 240
#define REPLAYED 0x7fffffff     /* the ingress_ifindex of a packet that the daemon runs again */
#define SECOND 1000000000ULL
#define HELD_PACKETS 192        /* of one flow without an entry, in a second */
#define REPORTS_PER_TENTH 200   /* misses and complaints together; punts are not limited */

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

enum reason { MISS, WRONG_INTERFACE, PUNTED, LOW_TTL, TOO_BIG, SEGMENT, DELIVER };
enum drop { RING_FULL, DONT_FRAGMENT_SET, MISS_LIMIT, DROPS };

struct membership {
    u32 ifindex, group;
};

/* The packet in hand. It is kept in a map, where the verifier does not follow its values: that
 * way the loop over the ports is checked once, and not for each way to reach it. */
struct job {
    u32 from, to; /* these ports of the route */
    u32 except;   /* but not this interface */
    u32 length, too_big; /* of the largest datagram in it, and whether that is so for some port */
    u32 datagrams, tag;
};

MAP(routes, HASH, struct flow, struct route, 1, NO_PREALLOC); /* both are sized when loaded */
MAP(counts, HASH, struct flow, struct count, 1, NO_PREALLOC);
MAP(ports, ARRAY, u32, struct port, 256, 0);
MAP(jobs, PERCPU_ARRAY, u32, struct job, 1, 0);
MAP(state, ARRAY, u32, struct state, 1, 0);
MAP(all_reports, ARRAY, u32, struct quota, 1, 0);
MAP(reports, LRU_HASH, struct topic, struct quota, 4096, 0);
MAP(addresses, HASH, u32, u8, 65536, NO_PREALLOC);             /* this machine's */
MAP(members, HASH, struct membership, u8, 65536, NO_PREALLOC); /* 1 if rp_filter is on there */
MAP(injector, ARRAY, u32, u64, 1, 0); /* the cookie of the socket that the daemon injects by */
MAP(drops, ARRAY, u32, u64, DROPS, 0);
RING(upcalls, 1 << 20);

/* Telling the daemon */

APART int count_drop(u32 reason, u32 packets)
{
    u64 *count = lookup(&drops, &reason);

    if (count)
        __sync_fetch_and_add(count, packets);
    return 0;
}

APART int hand_up(struct __sk_buff *skb, const struct ip *ip, enum reason reason)
{
    struct topic topic = {ip->flow, reason, skb->ifindex};

    if (tell(skb, &upcalls, &topic, HOST16(ip->length)))
        count_drop(RING_FULL, datagrams(skb, ip));
    return 0;
}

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

    if ((own && now < own->until && own->used >= most) || !all ||
        !within(all, now, SECOND / 10, REPORTS_PER_TENTH)) {
        if (reason == MISS)
            count_drop(MISS_LIMIT, datagrams(skb, ip));
        return;
    }
    if (own)
        within(own, now, SECOND, most);
    else
        update(&reports, &topic, &first, 0);
    hand_up(skb, ip, reason);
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
    job->tag = remove_tag(skb);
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
    restore_tag(skb, job->tag);
    return 0;
}

INLINE int daemon_lives(u64 now)
{
    u32 zero = 0;
    const struct state *daemon = lookup(&state, &zero);

    return daemon && now <= daemon->alive_until;
}

/* Of a packet that begins with an Ethernet header. */
INLINE int forward(struct __sk_buff *skb, u64 now)
{
    struct ip ip;
    u32 zero = 0, arrival = skb->ifindex;

    if (load_bytes(skb, ETH, &ip, sizeof ip))
        return 0;
    u32 header = validate(skb, &ip), length = HOST16(ip.length);
    volatile struct job *job = lookup(&jobs, &zero);
    if (!header || !job)
        return 0;
    job->datagrams = datagrams(skb, &ip);

    struct route *route = lookup(&routes, &ip.flow);
    struct count *count = route ? lookup(&counts, &ip.flow) : 0;
    if (!route || !count) {
        report(skb, &ip, ip.ttl > 1 ? MISS : LOW_TTL, now);
        return 0;
    }
    int by_old = arrival == route->old_iif && !route->old_closed;
    if (arrival != route->iif && !by_old) {
        __sync_fetch_and_add(&count->wrong_interface, job->datagrams);
        report(skb, &ip, WRONG_INTERFACE, now);
        return 0;
    }
    if (!by_old && route->flags & UNTIL_NEW)
        route->old_closed = 1;

    u32 other = by_old ? route->iif : route->old_iif;
    job->from = by_old ? route->both_from : 0;
    job->to = by_old ? route->count : route->both_to;
    job->length = job->datagrams > 1 ? header + UDP_HEADER + skb->gso_size : length;
    job->except = job->too_big = 0;
    u64 hash = 0;
    if (route->flags & ONCE) {
        if (job->datagrams == 1)
            hash = digest(skb, &ip, header);
        else if (other) /* some of its datagrams may be copies, and others not */
            return hand_up(skb, &ip, SEGMENT);
    }
    if (hash && other && is_copy(hash, arrival, other)) {
        job->from = by_old ? route->both_to : 0;
        job->to = by_old ? route->count : route->both_from;
        job->except = other;
    } else {
        __sync_fetch_and_add(&count->packets, job->datagrams);
        __sync_fetch_and_add(&count->octets, length + (job->datagrams - 1) * (header + UDP_HEADER));
    }
    if (ip.ttl <= 1) {
        if (job->to > job->from || route->flags & PUNT)
            report(skb, &ip, LOW_TTL, now);
        return 0;
    }
    if (!by_old && route->flags & PUNT)
        hand_up(skb, &ip, PUNTED);
    if (job->to > job->from)
        send(skb, &ip, route, job);
    /* Outside a transition nothing waits for the table, whose memory is seldom in a cache. */
    struct digests *set = hash && !other ? set_of(hash) : 0;
    if (set)
        remember(set, hash, arrival, 0);
    if (job->too_big && !job->except) {
        if (HOST16(ip.fragment) & DONT_FRAGMENT && job->datagrams == 1)
            count_drop(DONT_FRAGMENT_SET, 1);
        else /* even with DF, the last of several datagrams may fit */
            hand_up(skb, &ip, TOO_BIG);
    }
    if (job->datagrams > 1 && route->flags & ONCE)
        remember_segments(skb, &ip);
    return 0;
}

INLINE int receive(struct __sk_buff *skb, const int has_ethernet)
{
    struct ip ip;

    if (!is_routed_multicast(skb, has_ethernet ? ETH : 0, &ip))
        return CONTINUE;
    u32 origin = skb->tc_index;
    int ours = origin == SENT_HERE || origin == FOR_DAEMON;
    if (ours || origin == FOR_SOCKETS)
        skb->tc_index = 0; /* clones, and the packets inside a tunnel's, would inherit it */
    if (origin == FOR_SOCKETS)
        return CONTINUE;

    int verdict = ours ? SHOT : CONTINUE;
    u64 now = coarse_ns();
    if (!daemon_lives(now))
        return verdict;
    /* This router's own packets normally come back down the shared tree. That is no fault. */
    if (!ours && skb->ingress_ifindex != REPLAYED && lookup(&addresses, &ip.flow.source))
        return CONTINUE;
    if (!has_ethernet) {
        u16 type = HOST16(0x0800);
        if (change_head(skb, ETH, 0) || store_bytes(skb, ETH - 2, &type, 2, 0))
            return verdict;
    }
    if (origin == FOR_DAEMON)
        hand_up(skb, &ip, DELIVER);
    else
        forward(skb, now);
    return verdict;
}

SECTION("tc") int pimd_ethernet(struct __sk_buff *skb)
{
    return receive(skb, 1);
}

/* For devices whose packets begin with the IP header, such as tun and WireGuard. */
SECTION("tc") int pimd_bare(struct __sk_buff *skb)
{
    return receive(skb, 0);
}

/* Programs on the router */

INLINE void copy_to_ingress(struct __sk_buff *skb, u32 origin)
{
    u32 before = skb->tc_index;

    skb->tc_index = origin;
    clone_redirect(skb, skb->ifindex, INGRESS);
    skb->tc_index = before;
}

/* A tunnel's outer packet keeps the socket of the packet inside it. So the first interface notes
 * the injected packet's flow in tc_index, and a packet of another flow is known to be an outer one. */
INLINE int is_injected(struct __sk_buff *skb, const struct ip *ip)
{
    u32 zero = 0, note = 0x8000 | mix(ip->flow.source, (u64)ip->flow.group << 32) >> 50;
    const u64 *cookie = lookup(&injector, &zero);

    if (!cookie || socket_cookie(skb) != *cookie)
        return 0;
    if (!skb->tc_index)
        skb->tc_index = note;
    return skb->tc_index == note;
}

/* It never changes or drops the packet. A clone keeps the ingress_ifindex of its original; a local
 * program's packet, and a tunnel's outer one, have none. */
SECTION("tc") int pimd_egress(struct __sk_buff *skb)
{
    struct ip ip;

    if (!is_untagged_ip(skb))
        return CONTINUE;
    /* The first fails for a large packet of a packet socket, whose header is not in the first piece. */
    if (load_relative(skb, 0, &ip, sizeof ip, FROM_NETWORK_HEADER) &&
        load_bytes(skb, ETH, &ip, sizeof ip))
        return CONTINUE;
    if (!is_routed_data(&ip) || !ip.ttl || !daemon_lives(coarse_ns()))
        return CONTINUE;
    if (!skb->ingress_ifindex && !is_injected(skb, &ip)) {
        if (lookup(&addresses, &ip.flow.source))
            copy_to_ingress(skb, SENT_HERE);
        return CONTINUE;
    }
    struct membership membership = {skb->ifindex, ip.flow.group};
    const u8 *rp_filter = lookup(&members, &membership);
    if (!rp_filter || ip.protocol == LINKCAST || skb->ifindex == LOOPBACK_INDEX)
        return CONTINUE;
    int refused = *rp_filter || lookup(&addresses, &ip.flow.source); /* by the kernel's IP input */
    copy_to_ingress(skb, refused ? FOR_DAEMON : FOR_SOCKETS);
    return CONTINUE;
}
