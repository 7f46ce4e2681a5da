/* Detects duplicates while a flow arrives on two interfaces. forward.c includes this file.
 *
 * A digest is a hash of a packet. The digest of each accepted packet is stored in a table, with the
 * interface on which it arrived. A packet is a duplicate if its digest is there with the other
 * interface. The digest selects one set of the table. A set has DIGEST_WAYS places (ways), and a
 * new digest replaces the oldest.
 *
 * A digest also expires, at the end of the epoch after its own. Otherwise a packet that has come on
 * only one interface could be mistaken for a later one with the same payload and Identification. */

#define DIGEST_SETS 8192
#define DIGEST_WAYS 7
#define EPOCH_SHIFT 32   /* an epoch lasts 2^32 ns, which is 4.3 s */
#define ALL_WAYS ((1 << DIGEST_WAYS) - 1)
#define MAX_SEGMENTS 128 /* the kernel's UDP_MAX_SEGMENTS */

struct digests {
    struct bpf_spin_lock lock;
    u8 next;               /* the way that the next new digest replaces */
    u8 older;              /* a bit for each way that was last written before `epoch` */
    u16 epoch;             /* in which the set was last used */
    u64 seen[DIGEST_WAYS]; /* 47 bits of digest, REPEATED, and 16 bits of the interface's index */
};
/* REPEATED marks a digest that came again but not as a duplicate, for example on the same
 * interface. The sender repeats identical packets, so none of them is treated as a duplicate. */
#define REPEATED 0x10000ULL
#define TAG_SHIFT 17 /* the position of the digest's 47 bits, which are called its tag */

MAP(digests, ARRAY, u32, struct digests, DIGEST_SETS, 0);

/* Add a word to a hash. The factor is 2^64 divided by the golden ratio. */
INLINE u64 mix(u64 hash, u64 word)
{
    hash = (hash ^ word) * 0x9e3779b97f4a7c15ULL;
    return hash ^ hash >> 29;
}

INLINE u16 current_epoch(void)
{
    return coarse_ns() >> EPOCH_SHIFT;
}

/* Delete a set's digests from before the previous epoch. */
INLINE void expire(struct digests *set, u16 epoch)
{
    u16 passed = epoch - set->epoch;

    if ((u16)(passed + 1) <= 1) /* another processor can already be in the next epoch */
        return;
    u64 expired = passed == 1 ? set->older : ALL_WAYS;
#pragma unroll
    for (int way = 0; way < DIGEST_WAYS; way++) {
        u64 bit = expired >> way & 1;

        OPAQUE(bit); /* a branch for each way would multiply the verifier's work */
        set->seen[way] &= bit - 1;
    }
    set->older = ALL_WAYS;
    set->epoch = epoch;
}

/* Store a packet's digest. `arrival` is its interface, and `other` is the flow's other incoming
 * interface or 0. Returns 1 if the packet has come exactly once before, on `other`. */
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
    set->older &= ~(1 << way);
    set->next = way + 1;
    return 0;
}

/* The same as `remember`, but without regard to digests that have expired by this epoch. */
INLINE int remember_in(u16 epoch, struct digests *set, u64 hash, u16 arrival, u16 other)
{
    expire(set, epoch);
    return remember(set, hash, arrival, other);
}

INLINE struct digests *set_of(u64 hash)
{
    u32 index = hash % DIGEST_SETS;

    return lookup(&digests, &index);
}

APART int is_duplicate(u64 hash, u32 arrival, u32 other)
{
    struct digests *set = set_of(hash);
    u16 epoch = current_epoch(); /* no helper may be called under the lock */
    int copy;

    if (!set)
        return 0;
    spin_lock(&set->lock); /* two copies can be on two processors at once */
    copy = remember_in(epoch, set, hash, arrival, other);
    spin_unlock(&set->lock);
    return copy;
}

/* These files define `hash_flow`, `digest` and `remember_segments`. */
#ifdef IPV6
#include "digest6.h"
#else
#include "digest4.h"
#endif
