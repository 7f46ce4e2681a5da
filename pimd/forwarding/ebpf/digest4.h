/* The digest of an IPv4 packet. The Identification tells packets apart, so the digest needs only a
 * part of the payload. digest.h includes this file. */

INLINE u64 hash_flow(const struct flow *flow)
{
    return mix(flow->source, (u64)flow->group << 32);
}

INLINE u64 word_at(const u8 *at)
{
    return ((const volatile u32 *)at)[0] | (u64)((const volatile u32 *)at)[1] << 32;
}

/* Read the words for the digest directly from the packet's memory, which saves two helper calls.
 * Returns 0 if the bytes are not contiguous (linear) there, or are not aligned to 4 bytes. Some
 * kernels allow only aligned loads. */
INLINE int read_linear(struct __sk_buff *skb, u64 length, u64 *words)
{
    const u8 *payload = (const u8 *)(long)skb->data + ETH + sizeof(struct ip);
    const u8 *end = (const u8 *)(long)skb->data_end;
    u64 last = length - sizeof(struct ip) - 8; /* the offset of the payload's last 8 bytes */

    if (last & ~0x3ffc) /* it must be a multiple of 4, and below 16384 */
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

/* Compute a digest. `words` has the payload's first 48 bytes and then its last 8. */
INLINE u64 hash_of(const struct ip *ip, u64 *words)
{
    u64 length = HOST16(ip->length);

    if (ip->protocol == UDP && !(HOST16(ip->fragment) & OFFSET))
        words[0] &= 0x0000ffffffffffffULL; /* clear the UDP checksum */
    /* There are three independent chains, so that a processor can compute them in parallel. */
    u64 a = mix(1, ip->flow.source | (u64)ip->flow.group << 32);
    u64 b = mix(2, ip->id | (u64)ip->fragment << 16 | length << 32 | (u64)ip->protocol << 48);
    u64 c = mix(3, words[6]);
    a = mix(mix(a, words[0]), words[3]);
    b = mix(mix(b, words[1]), words[4]);
    c = mix(mix(c, words[2]), words[5]);
    return mix(a + b, c);
}

/* Hash the header fields that forwarding does not change, and the payload's first 48 and last 8
 * bytes. The UDP checksum is left out, because offload may have completed it in only one copy. */
INLINE u64 digest(struct __sk_buff *skb, const struct ip *ip, u32 header)
{
    u64 words[7] = {}, length = HOST16(ip->length), size = length - header;

    if (size <= 48) {
        load_some(skb, ETH + header, words, size, 48);
    } else if (header != sizeof *ip || !read_linear(skb, length, words)) {
        load_bytes(skb, ETH + header, words, 48);
        load_bytes(skb, ETH + length - 8, &words[6], 8);
    }
    return hash_of(ip, words);
}

/* One datagram (segment) of a GSO packet, as it would be on its own. It is kept in a map, because
 * the verifier does not track values there and so has fewer cases to check. */
struct segment {
    u64 words[7];
    struct ip ip;
    u32 start, end; /* the offsets in the frame of its data, and of the whole packet's end */
    u32 arrival;
};

MAP(segments, PERCPU_ARRAY, u32, struct segment, 1, 0);

/* Store the digest of the segment in the map, and advance to the next segment. It has `size` bytes
 * of data. The function is global so that the verifier checks it only once. On a kernel without
 * BTF (type information), a global function cannot take the packet as an argument. */
GLOBAL int remember_segment(u32 size)
{
    u32 zero = 0;
    struct segment *segment = lookup(&segments, &zero);

    if (!segment)
        return 0;
    struct ip ip = segment->ip;
    u64 words[7];
    __builtin_memcpy(words, segment->words, sizeof words);
    words[0] = (u32)words[0] | (u64)HOST16(UDP_HEADER + size) << 32; /* UDP ports and length */
    ip.length = HOST16((ip.version_size & 15) * 4 + UDP_HEADER + size);
    segment->ip.id = HOST16(HOST16(ip.id) + 1);
    segment->start += size;
    __builtin_memset(&segment->words[1], 0, 48);

    u64 hash = hash_of(&ip, words);
    struct digests *set = set_of(hash);
    if (set)
        remember_in(current_epoch(), set, hash, segment->arrival, 0);
    return 0;
}

/* Store a digest for each datagram of a GSO packet. */
APART int remember_segments(struct __sk_buff *skb, const struct ip *ip)
{
    u32 zero = 0, udp = ETH + (ip->version_size & 15) * 4;
    struct segment *segment = lookup(&segments, &zero);

    if (!segment || load_bytes(skb, udp, segment->words, 4))
        return 0;
    segment->ip = *ip;
    segment->start = udp + UDP_HEADER;
    segment->end = ETH + HOST16(ip->length);
    segment->arrival = skb->ifindex;
#pragma nounroll
    for (int step = 0; step < MAX_SEGMENTS && segment->start < segment->end; step++) {
        u32 size = segment->end - segment->start;

        if (size > skb->gso_size)
            size = skb->gso_size;
        if (size > 40) { /* the digest's first 48 bytes are the UDP header and 40 bytes of data */
            load_bytes(skb, segment->start, &segment->words[1], 40);
            load_bytes(skb, segment->start + size - 8, &segment->words[6], 8);
        } else {
            load_some(skb, segment->start, &segment->words[1], size, 40);
        }
        remember_segment(size);
    }
    return 0;
}
