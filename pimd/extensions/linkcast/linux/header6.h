/* Linkcast's changes to an IPv6 header, which header4.h explains, and Packet Too Big. */

#define ALL_PIM_ROUTERS_MAC {0x33, 0x33, 0, 0, 0, 13}
#define REPORT_INTERVAL 500000000ULL /* nanoseconds between two calls of the daemon for one flow */

MAP(next_reports, LRU_HASH, struct flow, u64, 4096, 0);

INLINE int is_fragment(const struct ip *ip)
{
    return ip->fragment;
}

INLINE void set_packet_size(struct ip *ip, u32 size)
{
    ip->payload_length = HOST16(size - IP_HEADER);
}

INLINE void make_outer_header(Job *job, const struct ip *ip)
{
    ((struct job *)job)->ip = *ip;
    job->ip.ttl = ip->ttl - 1;
    job->ip.next_header = LINKCAST;
    job->header.protocol = ip->next_header;
    job->header.fragment = 0;
    job->flags = NO_OPTIONS;
}

INLINE u32 restore_header(struct __sk_buff *skb, Job *job, struct ip *ip)
{
    ip->next_header = job->header.protocol;
    set_packet_size(ip, job->length);
    store_bytes(skb, ETH, ip, IP_HEADER, 0);
    read_extension_headers(skb, ETH, ip);
    return is_routed_data(ip) ? validate(skb, ip) : 0;
}

/* Have the daemon send Packet Too Big, at a limited rate. The upcall's reason is the MTU. */
APART int tell_source(struct __sk_buff *skb, const struct flow *flow, u32 length, u32 mtu)
{
    const u64 *next = lookup(&next_reports, flow);
    u64 now = coarse_ns(), later = now + REPORT_INTERVAL;

    if (next && now < *next)
        return 0;
    update(&next_reports, flow, &later, 0);
    struct topic topic = {*flow, mtu, skb->ifindex};
    return tell(skb, &upcalls, &topic, length);
}
