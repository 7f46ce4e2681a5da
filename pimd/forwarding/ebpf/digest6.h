/* The digest of an IPv6 packet. digest.h includes this file.
 *
 * IPv6 has no Identification outside fragments, so the digest covers the whole payload. The UDP
 * checksum cannot stand in for the payload: it has only 16 bits, and offload may have completed it
 * in only one copy. It is left out, and so are the options, which routers may change. */

#define CHUNK 2048 /* the payload is loaded and hashed in parts of this many bytes */
#define MAX_CHUNKS (MAX_PACKET / CHUNK + 1)
#define BLOCK 32 /* one round of the hash takes this many bytes */

/* The state of hashing one packet. It is kept in a map, because the verifier does not track values
 * there and so has fewer cases to check. Offsets count from the start of the frame. */
struct hashing {
    u64 header_hash; /* of the fields that all datagrams of a GSO packet have in common */
    u64 hash;        /* of the current datagram, up to offset `at` */
    u32 at, end;     /* the part of the datagram that is still to be hashed */
    u32 packet_end, gso_size, arrival; /* only for a GSO packet */
    u32 size;                          /* of the bytes in `chunk` */
    u64 chunk[(CHUNK + BLOCK) / 8];
};

MAP(hashings, PERCPU_ARRAY, u32, struct hashing, 1, 0);

INLINE u64 hash_flow(const struct flow *flow)
{
    const u32 *source = flow->source.words, *group = flow->group.words;
    u64 hash = 1;

#pragma unroll
    for (int i = 0; i < 4; i++)
        hash = mix(hash, source[i] | (u64)group[i] << 32);
    return hash;
}

/* Begin a datagram whose data reaches from `at` to `end`. */
INLINE void begin_datagram(struct hashing *hashing, u32 end)
{
    hashing->end = end;
    hashing->hash = mix(hashing->header_hash, end - hashing->at);
}

/* Hash the headers, including UDP's ports, and set `at` to the first byte after them. */
INLINE struct hashing *hash_headers(struct __sk_buff *skb, const struct ip *ip)
{
    u32 zero = 0, ports = 0, size = ip->size;
    struct hashing *hashing = lookup(&hashings, &zero);

    if (!hashing)
        return 0;
    if (ip->protocol == UDP && !(HOST16(ip->fragment) & OFFSET) &&
        size + UDP_HEADER <= packet_size(ip)) {
        load_bytes(skb, ETH + size, &ports, sizeof ports);
        size += UDP_HEADER;
    }
    u64 fields = ip->id | (u64)ip->fragment << 32 | (u64)ip->protocol << 48;
    hashing->header_hash = mix(mix(hash_flow(&ip->flow), fields), ports);
    hashing->at = ETH + size;
    return hashing;
}

/* The following three functions are global, so that the verifier checks each only once. */

/* Choose the size of the next chunk. Returns 0 at the end of the datagram. */
GLOBAL int next_chunk(struct hashing *hashing)
{
    if (!hashing || hashing->at >= hashing->end)
        return 0;
    u32 left = hashing->end - hashing->at;
    return hashing->size = left < CHUNK ? left : CHUNK;
}

/* Add the chunk to the hash, and advance past it. */
GLOBAL int hash_chunk(struct hashing *hashing)
{
    if (!hashing)
        return 0;
    u64 size = hashing->size;
    OPAQUE(size);
    if (size > CHUNK)
        return 0;
    __builtin_memset((u8 *)hashing->chunk + size, 0, BLOCK); /* fill up the last block */
    /* There are four independent chains, so that a processor can compute them in parallel. */
    u64 a = hashing->hash, b = 2, c = 3, d = 4;
#pragma nounroll
    for (u64 at = 0; at < CHUNK && at < ((volatile struct hashing *)hashing)->size; at += BLOCK) {
        const u64 *words = (const u64 *)((const u8 *)hashing->chunk + at);

        a = mix(a, words[0]);
        b = mix(b, words[1]);
        c = mix(c, words[2]);
        d = mix(d, words[3]);
    }
    hashing->hash = mix(mix(mix(mix(5, a), b), c), d);
    hashing->at += size;
    return 0;
}

/* At the end of a GSO packet's datagram, store its digest and begin the next datagram. */
GLOBAL int next_segment(struct hashing *hashing)
{
    if (!hashing || hashing->at < hashing->end)
        return 0;
    struct digests *set = set_of(hashing->hash);
    if (set)
        remember_in(current_epoch(), set, hashing->hash, hashing->arrival, 0);
    u32 end = hashing->at + hashing->gso_size;
    begin_datagram(hashing, end < hashing->packet_end ? end : hashing->packet_end);
    return 0;
}

/* Load and hash the next chunk. Returns 0 if there is none. */
INLINE int read_chunk(struct __sk_buff *skb, struct hashing *hashing)
{
    if (load_some(skb, hashing->at, hashing->chunk, (u32)next_chunk(hashing), CHUNK))
        return 0;
    hash_chunk(hashing);
    return 1;
}

/* Return a valid packet's digest. `header` is the size of its headers. */
APART u64 digest(struct __sk_buff *skb, const struct ip *ip, u32 header)
{
    struct hashing *hashing = hash_headers(skb, ip);

    if (!hashing)
        return 0;
    begin_datagram(hashing, ETH + packet_size(ip));
#pragma nounroll
    for (int step = 0; step < MAX_CHUNKS; step++) {
        if (!read_chunk(skb, hashing))
            break;
    }
    return hashing->hash;
}

/* Store a digest for each datagram of a GSO packet, which has more than one. */
APART int remember_segments(struct __sk_buff *skb, const struct ip *ip)
{
    struct hashing *hashing = hash_headers(skb, ip);

    if (!hashing)
        return 0;
    hashing->packet_end = ETH + packet_size(ip);
    hashing->gso_size = skb->gso_size;
    hashing->arrival = skb->ifindex;
    begin_datagram(hashing, hashing->at + skb->gso_size);
#pragma nounroll
    for (int step = 0; step < MAX_SEGMENTS + MAX_CHUNKS; step++) {
        if (!read_chunk(skb, hashing))
            break;
        next_segment(hashing);
    }
    return 0;
}
