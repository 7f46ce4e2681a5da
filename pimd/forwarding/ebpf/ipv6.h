/* The IPv6 header. ipv4.h defines the same names, and explains them. */

#define ETHERTYPE 0x86dd
#define IP_HEADER 40 /* its size without extension headers */
#define MAX_PACKET (IP_HEADER + 65535)
#define MAX_EXTENSION_HEADERS 8 /* a packet with more of them is invalid */

enum { HOP_BY_HOP = 0, ROUTING = 43, FRAGMENT = 44, ICMPV6 = 58, DESTINATION = 60, PIM = 103 };

typedef struct {
    u32 words[4];
} Address;

struct flow {
    Address source, group;
};

struct ip {
    u8 version_class, class_label[3];
    u16 payload_length;
    u8 next_header, ttl; /* `ttl` is the Hop Limit */
    struct flow flow;
    /* The header ends here. `read_ip` finds the other fields in the extension headers. */
    u32 size;     /* of all the headers, or 0 if they cannot be read */
    u32 id;       /* from the Fragment header, or 0 */
    u16 fragment; /* the offset and the M flag from the Fragment header, or 0 */
    u8 protocol;  /* the type of what follows the extension headers */
    u8 icmp_type; /* 0 unless that is the start of an ICMPv6 message */
};

#define OFFSET 0xfff8 /* the fragment offset in ip.fragment */

/* RFC 2464 7 */
#define GROUP_MAC(group) {0x33, 0x33, (group)[12], (group)[13], (group)[14], (group)[15]}

INLINE int is_extension_header(u8 type)
{
    return type == HOP_BY_HOP || type == ROUTING || type == FRAGMENT || type == DESTINATION;
}

/* Find what follows the extension headers. The daemon's pimd/wire/ip/v6.py reads them alike. */
INLINE void skip_extension_headers(struct __sk_buff *skb, const int start, volatile struct ip *ip)
{
    struct {
        u8 next_header, length;
        u16 fragment; /* this field and the next are those of a Fragment header */
        u32 id;
    } extension;

    /* The compiler would close this loop without a jump, which Linux 6.1's verifier refuses. */
#pragma unroll
    for (int count = 0; count <= MAX_EXTENSION_HEADERS; count++) {
        if (!is_extension_header(ip->protocol))
            break;
        if (count == MAX_EXTENSION_HEADERS ||
            load_header(skb, start, ip->size, &extension, sizeof extension)) {
            ip->size = 0;
            return;
        }
        u8 type = ip->protocol;
        ip->protocol = extension.next_header;
        ip->size += sizeof extension;
        if (type != FRAGMENT) {
            ip->size += 8 * extension.length;
            continue;
        }
        ip->fragment = extension.fragment;
        ip->id = extension.id;
        if (HOST16(extension.fragment) & OFFSET) /* only data follows */
            return;
    }
    if (ip->protocol == ICMPV6)
        load_header(skb, start, ip->size, (u8 *)&ip->icmp_type, 1);
}

/* Fill in the fields that follow the fixed header, which is already in `ip`. */
INLINE void read_extension_headers(struct __sk_buff *skb, const int start, struct ip *ip)
{
    ip->size = IP_HEADER;
    ip->id = ip->fragment = ip->icmp_type = 0;
    ip->protocol = ip->next_header;
    if (ip->protocol != UDP)
        skip_extension_headers(skb, start, ip);
}

/* It also fails for a unicast packet, whose extension headers are of no interest. */
INLINE long read_ip(struct __sk_buff *skb, const int start, struct ip *ip)
{
    if (load_header(skb, start, 0, ip, IP_HEADER) || *(const u8 *)&ip->flow.group != 0xff)
        return -1;
    read_extension_headers(skb, start, ip);
    return 0;
}

INLINE u32 header_size(const struct ip *ip)
{
    return ip->size;
}

INLINE u32 packet_size(const struct ip *ip)
{
    return IP_HEADER + HOST16(ip->payload_length);
}

INLINE int may_fragment(const struct ip *ip)
{
    return 0;
}

INLINE void decrement_ttl(struct ip *ip)
{
    ip->ttl--;
}

/* No header checksum makes up for the change, so a sum that the device has computed is updated. */
INLINE long store_ttl(struct __sk_buff *skb, const struct ip *ip)
{
    return store_bytes(skb, ETH + 6, &ip->next_header, 2, RECOMPUTE_CSUM);
}

/* Whether the group's scope is larger than link-local, and the packet is neither MLD nor PIM. */
INLINE int is_routed_data(const struct ip *ip)
{
    u8 scope = ((const u8 *)&ip->flow.group)[1] & 15, type = ip->icmp_type;
    int is_mld = (type >= 130 && type <= 132) || type == 143;

    return scope > 2 && !is_mld && ip->protocol != PIM;
}

/* Whether the source is outside ::/16, fe80::/10 and ff00::/8, as in the daemon's `is_unicast`. */
INLINE int has_routable_source(const struct ip *ip)
{
    u32 first = __builtin_bswap32(ip->flow.source.words[0]) >> 16;

    return first && first >> 6 != 0xfe80 >> 6 && first >> 8 != 0xff;
}

INLINE u32 validate(struct __sk_buff *skb, const struct ip *ip)
{
    u32 length = packet_size(ip);

    if (ip->version_class >> 4 != 6 || ip->size > length || ETH + length > skb->len ||
        !has_routable_source(ip))
        return 0;
    return ip->size;
}
