/* The IPv4 header. ipv6.h defines the same names, and common.h includes one of the two files. */

#define ETHERTYPE 0x0800
#define IP_HEADER 20     /* its size without options */
#define MAX_PACKET 65535 /* the size of the largest packet */

typedef u32 Address; /* in network order */

struct flow {
    Address source, group;
};

struct ip {
    u8 version_size, tos;
    u16 length, id, fragment;
    u8 ttl, protocol;
    u16 checksum;
    struct flow flow;
};

#define DONT_FRAGMENT 0x4000 /* a bit of ip.fragment */
#define OFFSET 0x1fff        /* the fragment offset in ip.fragment */

/* The initializer of a group's Ethernet address (RFC 1112 6.4). `group` points to its bytes. */
#define GROUP_MAC(group) {0x01, 0x00, 0x5e, (group)[1] & 0x7f, (group)[2], (group)[3]}

/* Read the header, which is at offset `start` of the frame. Returns nonzero if that fails. */
INLINE long read_ip(struct __sk_buff *skb, const int start, struct ip *ip)
{
    return load_header(skb, start, 0, ip, sizeof *ip);
}

/* The size of the header with its options. */
INLINE u32 header_size(const struct ip *ip)
{
    return (ip->version_size & 15) * 4;
}

INLINE u32 packet_size(const struct ip *ip)
{
    return HOST16(ip->length);
}

/* Whether a router may fragment the packet. */
INLINE int may_fragment(const struct ip *ip)
{
    return !(HOST16(ip->fragment) & DONT_FRAGMENT);
}

/* Decrement the TTL in a copy of the header, and update its checksum (RFC 1624). */
INLINE void decrement_ttl(struct ip *ip)
{
    u32 checksum = HOST16(ip->checksum) + 0x100;

    ip->ttl--;
    ip->checksum = HOST16(checksum + ((checksum + 1) >> 16));
}

/* Write to the packet what `decrement_ttl` changes. */
INLINE long store_ttl(struct __sk_buff *skb, const struct ip *ip)
{
    /* The 4 bytes at offset 8 of the header are the TTL, the protocol and the checksum. */
    return store_bytes(skb, ETH + 8, &ip->ttl, 4, 0);
}

/* Whether the destination is in 224.0.0.0/4 but not in 224.0.0.0/24, and the packet is not IGMP. */
INLINE int is_routed_data(const struct ip *ip)
{
    u32 group = __builtin_bswap32(ip->flow.group);

    return group >> 28 == 0xe && group >> 8 != 0xe00000 && ip->protocol != 2 /* IGMP */;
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
    u32 header = header_size(ip), length = packet_size(ip);

    if (ip->version_size >> 4 != 4 || header < sizeof *ip || header > length ||
        ETH + length > skb->len)
        return 0;
    /* With a correct checksum, the sum is a multiple of 0xffff. */
    return (ip_sum(ip) + options_sum(skb, header)) % 0xffff ? 0 : header;
}
