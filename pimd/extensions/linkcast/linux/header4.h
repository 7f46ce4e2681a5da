/* Linkcast's changes to an IPv4 header. linkcast.c includes this file or header6.h. */

#define ALL_PIM_ROUTERS_MAC {0x01, 0x00, 0x5e, 0, 0, 13}

INLINE int is_fragment(const struct ip *ip)
{
    return HOST16(ip->fragment) & 0x3fff; /* the flag More Fragments, and the offset */
}

/* Set the header's checksum. `options` is the sum of its options. */
INLINE void set_checksum(struct ip *ip, u64 options)
{
    u64 sum = options;

    ip->checksum = 0;
    sum += ip_sum(ip);
    sum = (sum & 0xffffffff) + (sum >> 32);
    sum = (sum & 0xffff) + (sum >> 16);
    sum = (sum & 0xffff) + (sum >> 16);
    ip->checksum = ~(sum + (sum >> 16));
}

/* Set the length of a Linkcast packet, and then its header's checksum. */
INLINE void set_packet_size(struct ip *ip, u32 size)
{
    ip->length = HOST16(size);
    set_checksum(ip, 0);
}

/* Put the IP header for a packet's Linkcast copies in the job, with the fields that it replaces. */
INLINE void make_outer_header(Job *job, const struct ip *ip)
{
    struct ip outer = *ip;

    outer.version_size = 0x40 | NO_OPTIONS;
    outer.fragment = HOST16(DONT_FRAGMENT);
    outer.ttl--;
    outer.protocol = LINKCAST;
    ((struct job *)job)->ip = outer;
    job->header.protocol = ip->protocol;
    job->header.fragment = ip->fragment;
    job->flags = ip->version_size & 15;
}

/* Turn `ip` into the original header, and write it to the packet, which has lost its Linkcast
 * header. Returns the size of the header, or 0 if the packet must not be delivered. */
INLINE u32 restore_header(struct __sk_buff *skb, Job *job, struct ip *ip)
{
    u32 words = job->header.first & 15;

    ip->version_size = 0x40 | words;
    ip->length = HOST16(job->length);
    ip->fragment = job->header.fragment;
    ip->protocol = job->header.protocol;
    set_checksum(ip, options_sum(skb, words * 4));
    store_bytes(skb, ETH, ip, IP_HEADER, 0);
    return words * 4;
}
