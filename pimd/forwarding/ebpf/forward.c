/* The tc programs of the ebpf plane. The ingress program forwards multicast, and the egress program
 * handles the packets that applications on the router itself send, or have joined.
 *
 * A packet is looked up by (S,G), cloned to each outgoing port with its TTL and addresses
 * rewritten, and then restored, so that local sockets and later filters see no change.
 * A port is an interface on which the router runs. An upcall passes a packet to the daemon.
 * layout.py has the same structures in Python; scripts/build-bpf makes forward.o for IPv4, and
 * forward6.o for IPv6.
 */

#include "common.h"
#include "digest.h"

static u64 (*const socket_cookie)(void *) = (void *)46;
enum { INGRESS = 1, LOOPBACK_INDEX = 1 };

/* Maps */

#define MAX_OIFS 240
#define REPLAYED 0x7fffffff     /* the ingress_ifindex of a packet that the daemon runs again */
#define SECOND 1000000000ULL
#define HELD_PACKETS 192        /* misses of one flow that are reported in a second */
#define REPORTS_PER_TENTH 200   /* the limit for all calls of `report` together, in 0.1 s */

/* The flags of a route. */
enum {
    PUNT = 1,      /* also pass each packet from `iif` to the daemon */
    ONCE = 2,      /* detect duplicates (digest.h) */
    UNTIL_NEW = 4, /* accept packets from `old_iif` only until the first one comes from `iif` */
};

/* A forwarding entry. While the flow changes its path, it has a second incoming interface,
 * `old_iif`. `ports` lists the outgoing ports, as indexes of the map `ports`, in three parts:
 *
 *     0 to both_from        for packets from `iif` only
 *     both_from to both_to  for packets from either interface
 *     both_to to count      for packets from `old_iif` only
 */
struct route {
    u32 iif, old_iif;
    u8 flags, both_from, both_to, count;
    u8 old_closed; /* with UNTIL_NEW, the program sets this at the first packet from `iif` */
    u8 unused[3];
    u8 ports[MAX_OIFS];
};

struct count {
    u64 packets, octets, wrong_interface;
};

/* A rate limit: how many reports were made in the period that ends at `until`. */
struct quota {
    u64 until, used;
};

/* The reasons for an upcall. The class Kind in layout.py explains them. */
enum reason {
    MISS, WRONG_INTERFACE, PUNTED, LOW_TTL, TOO_BIG, SEGMENT, DELIVER, TELL_SOURCE, UNROUTABLE
};
/* The reasons for dropping a packet, and their number. BAD_SOURCE and BAD_HEADER are IPv6's. */
enum drop { RING_FULL, CANNOT_FRAGMENT, MISS_LIMIT, BAD_SOURCE, BAD_HEADER, DROPS };

struct membership {
    u32 ifindex;
    Address group;
};

/* Working state for the current packet. It is kept in a map because the verifier does not track
 * values there. The loop over the ports is then verified once, and not once for each path to it. */
struct job {
    u32 from, to; /* the range of the route's ports to send on */
    u32 except;   /* an interface to skip */
    u32 length, too_big; /* the largest datagram's size, and whether it exceeds some port's MTU */
    u32 datagrams;       /* how many the packet holds: more than one with GSO or GRO */
    u32 tag;             /* the VLAN priority tag that is removed during sending */
    u8 macs[12]; /* the Ethernet addresses of the next clone */
};

MAP(routes, HASH, struct flow, struct route, 1, NO_PREALLOC); /* the daemon sets these two sizes */
MAP(counts, HASH, struct flow, struct count, 1, NO_PREALLOC);
MAP(ports, ARRAY, u32, struct port, 256, 0);
MAP(jobs, PERCPU_ARRAY, u32, struct job, 1, 0);
MAP(state, ARRAY, u32, struct state, 1, 0);
MAP(all_reports, ARRAY, u32, struct quota, 1, 0);
MAP(reports, LRU_HASH, struct topic, struct quota, 4096, 0);
MAP(addresses, HASH, Address, u8, 65536, NO_PREALLOC); /* local addresses */
/* The groups that local sockets have joined. The value is 1 if the interface has rp_filter on. */
MAP(members, HASH, struct membership, u8, 65536, NO_PREALLOC);
MAP(injector, ARRAY, u32, u64, 1, 0); /* the SO_COOKIE of the daemon's socket for data */
MAP(drops, ARRAY, u32, u64, DROPS, 0);
RING(upcalls, 1 << 20);

/* Upcalls to the daemon */

APART int count_drop(u32 reason, u32 packets)
{
    u64 *count = lookup(&drops, &reason);

    if (count)
        __sync_fetch_and_add(count, packets);
    return 0;
}

APART int upcall_packet(struct __sk_buff *skb, const struct ip *ip, enum reason reason)
{
    struct topic topic = {ip->flow, reason, skb->ifindex};

    if (tell(skb, &upcalls, &topic, packet_size(ip)))
        count_drop(RING_FULL, datagrams(skb, ip));
    return 0;
}

/* Count one report, and return whether it is within the limit. */
INLINE int within_quota(struct quota *quota, u64 now, u64 period, u64 limit)
{
    if (now >= quota->until) {
        quota->until = now + period;
        quota->used = 0;
    }
    return quota->used++ < limit;
}

/* Make an upcall at a limited rate. Each combination of flow, reason and interface has its own
 * limit, so that one cannot use up the reports of another. */
INLINE void report(struct __sk_buff *skb, const struct ip *ip, enum reason reason, u64 now)
{
    struct topic topic = {ip->flow, reason, skb->ifindex};
    struct quota *topic_quota = lookup(&reports, &topic), first = {now + SECOND, 1};
    u64 limit = reason == MISS ? HELD_PACKETS : 1;
    u32 zero = 0;
    struct quota *all = lookup(&all_reports, &zero);

    if ((topic_quota && now < topic_quota->until && topic_quota->used >= limit) || !all ||
        !within_quota(all, now, SECOND / 10, REPORTS_PER_TENTH)) {
        if (reason == MISS)
            count_drop(MISS_LIMIT, datagrams(skb, ip));
        return;
    }
    if (topic_quota)
        within_quota(topic_quota, now, SECOND, limit);
    else
        update(&reports, &topic, &first, 0);
    upcall_packet(skb, ip, reason);
}

/* Forwarding */

/* Returns the index of the next interface that gets a clone, or 0, and puts its address in the job.
 * A global function is verified once, and not for each path that leads to it, so the program loads
 * much faster. Such a function must test its pointers, and on some kernels cannot take the skb. */
GLOBAL int next_port(const struct route *route, struct job *job)
{
    if (!route || !job)
        return 0;
#pragma nounroll
    for (int step = 0; step < MAX_OIFS; step++) {
        u64 place = ((volatile struct job *)job)->from++;

        if (place >= job->to)
            break;
        OPAQUE(place);
        if (place >= MAX_OIFS)
            break;
        u32 slot = route->ports[place];
        const struct port *port = lookup(&ports, &slot);
        if (!port || !port->ifindex || port->ifindex == job->except)
            continue;
        if (job->length > port->mtu) {
            job->too_big = 1;
            continue;
        }
        __builtin_memcpy(job->macs + 6, port->mac, 6);
        return port->ifindex;
    }
    return 0;
}

/* Send a clone on each of the job's ports, and restore the packet. */
APART int send(struct __sk_buff *skb, const struct ip *ip, const struct route *route,
               volatile struct job *job)
{
    const u8 *group = (const u8 *)&ip->flow.group;
    u8 group_mac[6] = GROUP_MAC(group);
    u8 original_macs[12];
    struct ip onward = *ip;

    decrement_ttl(&onward);
    if (load_bytes(skb, 0, original_macs, sizeof original_macs) || store_ttl(skb, &onward))
        return 0;
    job->tag = remove_tag(skb);
    __builtin_memcpy((u8 *)job->macs, group_mac, 6);
#pragma nounroll
    for (int step = 0; step < MAX_OIFS; step++) {
        u32 ifindex = next_port(route, (struct job *)job);

        if (!ifindex)
            break;
        store_bytes(skb, 0, (const u8 *)job->macs, sizeof job->macs, 0);
        clone_redirect(skb, ifindex, 0);
    }
    store_bytes(skb, 0, original_macs, sizeof original_macs, 0);
    store_ttl(skb, ip);
    restore_tag(skb, job->tag);
    return 0;
}

/* Whether the daemon is still alive. The filters outlive a killed daemon, and must then stop. */
INLINE int lease_is_valid(u64 now)
{
    u32 zero = 0;
    const struct state *daemon = lookup(&state, &zero);

    return daemon && now <= daemon->alive_until;
}

/* Look up, check, count and forward a packet that begins with an Ethernet header. */
INLINE int forward(struct __sk_buff *skb, u64 now)
{
    struct ip ip;
    u32 zero = 0, arrival = skb->ifindex;

    if (read_ip(skb, ETH, &ip))
        return 0;
    u32 header = validate(skb, &ip), length = packet_size(&ip);
#ifdef IPV6
    if (!header && (has_routable_source(&ip) || ETH + length > skb->len))
        return count_drop(BAD_HEADER, 1);
    if (!header) {
        report(skb, &ip, UNROUTABLE, now);
        return count_drop(BAD_SOURCE, 1);
    }
#endif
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
    int on_old_iif = arrival == route->old_iif && !route->old_closed;
    if (arrival != route->iif && !on_old_iif) {
        __sync_fetch_and_add(&count->wrong_interface, job->datagrams);
        report(skb, &ip, WRONG_INTERFACE, now);
        return 0;
    }
    if (!on_old_iif && route->flags & UNTIL_NEW)
        route->old_closed = 1;

    u32 other = on_old_iif ? route->iif : route->old_iif; /* the other incoming interface, or 0 */
    job->from = on_old_iif ? route->both_from : 0;
    job->to = on_old_iif ? route->count : route->both_to;
    job->length = job->datagrams > 1 ? header + UDP_HEADER + skb->gso_size : length;
    job->except = job->too_big = 0;
    u64 hash = 0;
    if (route->flags & ONCE) {
        if (job->datagrams == 1)
            hash = digest(skb, &ip, header);
        else if (other) /* some of its datagrams may be duplicates, and others not */
            return upcall_packet(skb, &ip, SEGMENT);
    }
    if (hash && other && is_duplicate(hash, arrival, other)) {
        /* Send the second copy only on the ports that the first copy did not reach. */
        job->from = on_old_iif ? route->both_to : 0;
        job->to = on_old_iif ? route->count : route->both_from;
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
    if (!on_old_iif && route->flags & PUNT)
        upcall_packet(skb, &ip, PUNTED);
    if (job->to > job->from)
        send(skb, &ip, route, job);
    /* With only one incoming interface, the digest is stored after sending, so that a CPU cache
     * miss in the digest table does not delay the packet. */
    struct digests *set = hash && !other ? set_of(hash) : 0;
    if (set)
        remember_in(now >> EPOCH_SHIFT, set, hash, arrival, 0);
    if (job->too_big && !job->except) {
        if (!may_fragment(&ip) && job->datagrams == 1) {
            count_drop(CANNOT_FRAGMENT, 1);
#ifdef IPV6
            report(skb, &ip, TELL_SOURCE, now);
#endif
        } else { /* even without fragmentation, the last of several datagrams may fit */
            upcall_packet(skb, &ip, TOO_BIG);
        }
    }
    if (job->datagrams > 1 && route->flags & ONCE)
        remember_segments(skb, &ip);
    return 0;
}

/* The ingress program. It also handles the copies that the egress program makes. */
INLINE int receive(struct __sk_buff *skb, const int has_ethernet)
{
    struct ip ip;

    if (!is_routed_multicast(skb, has_ethernet ? ETH : 0, &ip))
        return CONTINUE;
    u32 origin = skb->tc_index;
    int is_our_copy = origin == SENT_HERE || origin == FOR_DAEMON;
    if (is_our_copy || origin == FOR_SOCKETS)
        skb->tc_index = 0; /* or clones would inherit it, and so would a tunnel's inner packet */
    if (origin == FOR_SOCKETS)
        return CONTINUE;

    int verdict = is_our_copy ? SHOT : CONTINUE;
    u64 now = coarse_ns();
    if (!lease_is_valid(now))
        return verdict;
    /* This router's own packets normally come back down the shared tree. Ignore them. */
    if (!is_our_copy && skb->ingress_ifindex != REPLAYED && lookup(&addresses, &ip.flow.source))
        return CONTINUE;
    if (!has_ethernet) {
        u16 type = HOST16(ETHERTYPE);
        if (change_head(skb, ETH, 0) || store_bytes(skb, ETH - 2, &type, 2, 0))
            return verdict;
    }
    if (origin == FOR_DAEMON)
        upcall_packet(skb, &ip, DELIVER);
    else
        forward(skb, now);
    return verdict;
}

SECTION("tc") int pimd_ethernet(struct __sk_buff *skb)
{
    return receive(skb, 1);
}

/* The ingress program for devices without an Ethernet header, such as tun and WireGuard. */
SECTION("tc") int pimd_bare(struct __sk_buff *skb)
{
    return receive(skb, 0);
}

/* Applications on the router */

INLINE void copy_to_ingress(struct __sk_buff *skb, u32 origin)
{
    u32 before = skb->tc_index;

    skb->tc_index = origin;
    clone_redirect(skb, skb->ifindex, INGRESS);
    skb->tc_index = before;
}

/* Return whether the daemon itself has sent (injected) this packet. The packet's socket is not
 * proof, because a tunnel's outer packet keeps the socket of the inner one. So a hash of the flow
 * is stored in tc_index at the first interface. If a packet's flow does not match that hash, it is
 * an outer packet. */
INLINE int is_injected(struct __sk_buff *skb, const struct ip *ip)
{
    /* 14 bits of hash. 0x8000 keeps the value from being 0, or SENT_HERE and the like. */
    u32 zero = 0, flow_hash = 0x8000 | hash_flow(&ip->flow) >> 50;
    const u64 *cookie = lookup(&injector, &zero);

    if (!cookie || socket_cookie(skb) != *cookie)
        return 0;
    if (!skb->tc_index)
        skb->tc_index = flow_hash;
    return skb->tc_index == flow_hash;
}

/* The egress program. It copies a local sender's packet to the ingress for routing, and a forwarded
 * packet for local members. It never changes the original, and drops it only if the daemon has sent
 * it for those members alone. A forwarded clone has an ingress_ifindex; an application's packet and
 * a tunnel's outer packet have none. */
SECTION("tc") int pimd_egress(struct __sk_buff *skb)
{
    struct ip ip;

    if (!is_untagged_ip(skb) || read_ip(skb, ANY_DEVICE, &ip))
        return CONTINUE;
#ifdef IPV6
    if (!ip.ttl && is_injected(skb, &ip)) { /* see local.py */
        copy_to_ingress(skb, FOR_SOCKETS);
        return STOLEN;
    }
#endif
    if (!is_routed_data(&ip) || !ip.ttl || !lease_is_valid(coarse_ns()))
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
#ifdef IPV6
    int refused = 0;
#else
    /* The kernel's IP input may refuse the copy, because of rp_filter or a local source address. */
    int refused = *rp_filter || lookup(&addresses, &ip.flow.source);
#endif
    copy_to_ingress(skb, refused ? FOR_DAEMON : FOR_SOCKETS);
    return CONTINUE;
}
