/* Linkcast on tc ingress: encapsulation, transit and decapsulation.
 *
 * The program runs before either forwarding plane. After it has sent the Linkcast copies of a
 * source's packet, it restores that packet and passes it on to the plane. A Linkcast packet is
 * consumed here. forwarder.py does the same in Python, encapsulation.py describes the tree codes,
 * and plane.py has the same structures as this file. The macro IPV6 selects the address family.
 *
 * A tree code is the encoded tree in a packet's header, and P1 is the current offset in it. A member
 * is a router with receivers. A station number identifies a router on one link.
 */

#include "../../../forwarding/ebpf/common.h"
#pragma clang diagnostic push
#pragma clang diagnostic ignored "-Wunused-function" /* Only a part of this file is needed here. */
#include "../../../forwarding/ebpf/digest.h"
#pragma clang diagnostic pop

static long (*const adjust_room)(void *, int, u32, u64) = (void *)50; /* bpf_skb_adjust_room */

#define MAX_OIFS 240
#define MAX_CODES 1024 /* the most headers that one flow can have */
#define ESCAPE 63 /* in place of a link's ID: the ID is in the next byte */
#define FIRST 255 /* in DBM, P1 on the first link, which is not part of the code */
#define HAS_ORIGIN 16 /* in the header's first byte: the code ends with the first router's station */
#define NO_OPTIONS 5 /* the words of an IPv4 header without options */
enum { SBM, DBM, PREORDER };
/* A link's two flag bits. SBM uses the first four values, DBM uses MEMBER and LAST, and the preorder
 * code uses INNER and LAST. */
enum { LEAF, RELAY, BRANCHING, MEMBER_RELAY, MEMBER = 1, INNER = 1, LAST = 2 };
enum fault {
    BAD_HEADER = 1, TRUNCATED, BAD_POINTER, LOOP, UNKNOWN_LINK, NOT_A_NEIGHBOR, TTL, TOO_BIG,
    NO_MEMBER, FAULTS
};

/* The Linkcast header. From the top, `first` has the coding (2 bits), DBM's member flag (32),
 * HAS_ORIGIN, and the length in words of the original IP header (4 bits). In IPv6, that length is
 * always NO_OPTIONS and `fragment` is 0, because the extension headers count as payload. */
struct header {
    u8 first, protocol, pointer, size, sender, receiver;
    u16 fragment;
};

struct link {
    u32 ifindex, mtu;
    u8 mac[6], local_station, remote_station;
};

/* The key of `stations`. Its value is the ID of the link to that remote station. The key with
 * remote_station 256 holds our own station number on the interface instead. */
struct station {
    u32 ifindex, remote_station;
};

struct source {
    u64 packets;
    u32 iif, room; /* a packet of more than `room` bytes cannot be sent whole */
    u32 first, count; /* its keys in the map `codes` */
};

struct code {
    u32 link;
    struct header header;
    u8 bytes[256];
};

struct members {
    u64 packets;
    u32 count, unused;
    u8 ports[MAX_OIFS]; /* keys of the map `ports` */
};

/* The frame's headers, which hold everything that differs between copies. Only the source's router
 * uses `code`. */
struct frame_headers {
    u8 unused[2], to[6], from[6];
    u16 type;
    u32 ip[IP_HEADER / 4];
    struct header header;
    u8 code[256];
};

/* The working state for one packet. Loop variables are kept in this map value, as in forward.c,
 * because the verifier does not track its contents and so has fewer states to explore. */
struct job {
    u32 size; /* of the code; when encapsulating, the bytes inserted into the packet so far */
    u32 here; /* P1 as it arrived */
    u32 at; /* the offset of the link to read; when encapsulating, the original packet's length */
    u32 after; /* the offset behind the link that was read */
    u32 flags; /* of that link; when encapsulating, the words of the original IP header */
    u32 link; /* that link's ID */
    u32 left, member, count, next; /* `count` is that of `links`; `left` and `next` control loops */
    u32 arrival; /* the ID of the link on which the packet arrived */
    u32 length; /* of the next copy's IP packet */
    u32 tag, tc_index; /* the source packet's VLAN tag and tc_index, to be restored */
    int growth; /* the bytes to insert for the next copy */
    u64 named[4]; /* one bit for each ID in `links` */
    u8 code[256], links[256], pointers[256]; /* the links that get a copy, and P1 for each */
    struct ip ip;
    struct header header;
    struct frame_headers frame; /* of the next copy */
    u32 small_mtu; /* in IPv6, the smallest MTU of a members' link that the packet exceeds, or 0 */
};

MAP(links, ARRAY, u32, struct link, 256, 0);
MAP(stations, HASH, struct station, u32, 1024, 0);
MAP(sources, HASH, struct flow, struct source, 1, NO_PREALLOC); /* plane.py sets these three sizes */
MAP(codes, HASH, u32, struct code, 1, NO_PREALLOC);
MAP(members, HASH, struct flow, struct members, 1, NO_PREALLOC);
MAP(ports, ARRAY, u32, struct port, 256, 0);
MAP(jobs, PERCPU_ARRAY, u32, struct job, 1, 0);
MAP(state, ARRAY, u32, struct state, 1, 0);
MAP(faults, ARRAY, u32, u64, FAULTS, 0);
RING(upcalls, 1 << 21);

typedef volatile struct job Job;

/* The verifier checks every iteration of a loop, but checks a global function only once. The body of
 * each loop is therefore a global function, which makes the program load several times faster. Such
 * a function must test its pointers, and on a kernel without BTF it cannot take the skb. */

INLINE int count_fault(u32 fault)
{
    u64 *count = lookup(&faults, &fault);

    if (count)
        __sync_fetch_and_add(count, 1);
    return SHOT;
}

/* The changes to the IP header differ between the families. */
#ifdef IPV6
#include "header6.h"
#else
#include "header4.h"
#endif

/* Reading the tree code. Each of these functions returns a fault, or 0 for success. A function that
 * reads one link in a loop returns DONE after the router's last link. */

#define DONE FAULTS

/* Read the link at offset `at`, and set `flags`, `link` and `after`. */
INLINE int read_link(Job *job)
{
    u32 at = job->at;

    if (at >= job->size)
        return TRUNCATED;
    u32 byte = job->code[at & 255];
    job->flags = byte >> 6;
    job->link = byte & 63;
    job->after = at + 1;
    if ((byte & 63) != ESCAPE)
        return 0;
    if (at + 1 >= job->size)
        return TRUNCATED;
    job->link = job->code[(at + 1) & 255];
    job->after = at + 2;
    return 0;
}

/* Set `at` to the target of the pointer at this offset. The pointer must lead forward. */
INLINE int follow(Job *job, u32 offset)
{
    if (offset >= job->size)
        return TRUNCATED;
    u32 target = job->code[offset & 255];
    if (target >= job->size)
        return BAD_POINTER;
    if (target <= job->here)
        return LOOP;
    job->at = target;
    return 0;
}

/* Add the link that was just read to those that get a copy. No link may appear twice. */
INLINE int add_next_link(Job *job)
{
    u32 link = job->link & 255, count = job->count & 255;
    u64 named = job->named[link >> 6 & 3], bit = 1ULL << (link & 63);

    if (named & bit || link == job->arrival)
        return LOOP;
    job->named[link >> 6 & 3] = named | bit;
    job->links[count] = link;
    job->pointers[count] = job->at;
    job->count = count + 1;
    return 0;
}

#define TRY(call)                                                                                  \
    do {                                                                                           \
        int fault = (call);                                                                        \
        if (fault)                                                                                 \
            return fault;                                                                          \
    } while (0)

GLOBAL int step_sbm(Job *job)
{
    if (!job || !job->left)
        return DONE;
    job->left--;
    TRY(follow(job, ++job->next));
    TRY(read_link(job));
    return add_next_link(job);
}

GLOBAL int step_dbm(Job *job)
{
    if (!job)
        return DONE;
    TRY(read_link(job));
    TRY(add_next_link(job));
    job->at = job->after + 1;
    return job->flags & LAST ? DONE : 0;
}

GLOBAL int step_preorder(Job *job)
{
    if (!job)
        return DONE;
    TRY(read_link(job));
    if (job->left == 1) {
        if (job->at == job->next && !job->link)
            job->member = 1;
        else
            TRY(add_next_link(job));
        if (job->flags & LAST)
            return DONE;
    }
    job->left += (job->flags & INNER) - (job->flags >> 1);
    job->at = job->after;
    return 0;
}

INLINE int walk_sbm(Job *job)
{
    u32 flags = job->flags;

    job->member = flags == LEAF || flags == MEMBER_RELAY;
    job->at = job->next = job->after;
    if (flags == LEAF)
        return 0;
    if (flags != BRANCHING) {
        TRY(read_link(job));
        return add_next_link(job);
    }
    if (job->next >= job->size)
        return TRUNCATED;
    job->left = job->code[job->next & 255] & 127;
    job->member = job->code[job->next & 255] >> 7;
#pragma nounroll
    for (int step = 0; step < 127; step++)
        TRY(step_sbm(job));
    return 0;
}

INLINE int walk_dbm(Job *job)
{
#pragma nounroll
    for (int step = 0; step < 130; step++) /* a code has at most 128 links with their pointers */
        TRY(step_dbm(job));
    return TRUNCATED;
}

INLINE int walk_preorder(Job *job)
{
    job->member = !(job->flags & INNER);
    if (job->member)
        return 0;
    job->at = job->next = job->after;
    job->left = 1; /* the number of routers whose last link is still to come */
#pragma nounroll
    for (int step = 0; step < 256; step++)
        TRY(step_preorder(job));
    return TRUNCATED;
}

/* Read the code at P1: whether this router is a member, and the links to forward on.
 * It returns 0 or DONE for success. */
GLOBAL int walk(Job *job)
{
    if (!job)
        return BAD_HEADER;
    u32 coding = job->header.first >> 6;
    job->count = job->named[0] = job->named[1] = job->named[2] = job->named[3] = 0;
    job->at = job->here = job->header.pointer;
    if (coding == DBM && job->here == FIRST) {
        job->member = job->header.first & 32;
        job->at = 0;
        if (!job->size)
            return 0;
    } else {
        if (job->here >= job->size)
            return BAD_POINTER;
        TRY(read_link(job));
        if (coding == SBM)
            return walk_sbm(job);
        if (coding == PREORDER)
            return walk_preorder(job);
        job->member = job->flags & MEMBER;
        if (job->after < job->size && !job->code[job->after & 255])
            return 0;
        TRY(follow(job, job->after));
    }
    return walk_dbm(job);
}

/* Sending. SHOT, CONTINUE and the helpers without a definition here come from common.h. */

/* Write the frame's headers for a copy on the link with this ID, with P1 set to `pointer`. Returns
 * the link's interface, or 0 if the copy must be dropped. */
INLINE int address_copy(Job *job, u32 number, u32 pointer)
{
    const struct link *link = lookup(&links, &number);

    if (!link || !link->ifindex) {
        count_fault(UNKNOWN_LINK);
        return 0;
    }
    if (job->length > link->mtu) {
        count_fault(TOO_BIG);
        return 0;
    }
    struct frame_headers *frame = &((struct job *)job)->frame;
    const u8 all_pim_routers[6] = ALL_PIM_ROUTERS_MAC;
    __builtin_memcpy(frame->to, all_pim_routers, 6);
    __builtin_memcpy(frame->from, link->mac, 6);
    frame->type = HOST16(ETHERTYPE);
    __builtin_memcpy(frame->ip, &((struct job *)job)->ip, IP_HEADER);
    frame->header = ((struct job *)job)->header;
    frame->header.pointer = pointer;
    frame->header.sender = link->local_station;
    frame->header.receiver = link->remote_station;
    return link->ifindex;
}

/* Send a copy with the first `size` bytes of the job's frame headers. An interface of 0 gets none. */
INLINE void send_copy(struct __sk_buff *skb, Job *job, u32 ifindex, u32 size)
{
    if (ifindex && !store_bytes(skb, 0, (const u8 *)job->frame.to, size, 0))
        clone_redirect(skb, ifindex, 0);
}
#define ALL_HEADERS (ETH + IP_HEADER + sizeof(struct header))

/* Address the copy for the next link that `walk` has found. */
GLOBAL int address_next_link(Job *job)
{
    if (!job)
        return 0;
    u32 offset = job->next++ & 255;
    return address_copy(job, job->links[offset], job->pointers[offset]);
}

/* Send a copy on each link that `walk` has found. */
APART int forward_copies(struct __sk_buff *skb, Job *job)
{
    job->next = 0;
#pragma nounroll
    for (int step = 0; step < 256 && job->next < job->count; step++)
        send_copy(skb, job, address_next_link(job), ALL_HEADERS);
    return 0;
}

/* Store a packet's digest, and return whether it is a duplicate. That is so if it has come before,
 * but only from another origin. The origin is the router that has encapsulated it. */
GLOBAL int is_copy(u64 hash, u32 origin)
{
    struct digests *set = set_of(hash);
    u16 own = origin + 1, other = 0; /* To `remember`, 0 means none. */

    if (!set)
        return 0;
    spin_lock(&set->lock);
#pragma unroll
    for (int way = 0; way < DIGEST_WAYS; way++) {
        if (!((set->seen[way] ^ hash) >> TAG_SHIFT)) {
            other = set->seen[way];
            break;
        }
    }
    int copy = remember(set, hash, own, other == own ? 0 : other);
    spin_unlock(&set->lock);
    return copy;
}

/* Prepare the copy for the next interface with receivers. Returns that interface, or 0 to skip it. */
GLOBAL int address_next_port(Job *job, const struct members *own)
{
    if (!job || !own)
        return 0;
    u64 offset = job->next++;
    OPAQUE(offset);
    if (offset >= MAX_OIFS)
        return 0;
    u32 slot = own->ports[offset];
    const struct port *port = lookup(&ports, &slot);
    if (!port)
        return 0;
    if (job->length > port->mtu) {
        count_fault(TOO_BIG);
#ifdef IPV6
        if (port->ifindex && (!job->small_mtu || port->mtu < job->small_mtu))
            job->small_mtu = port->mtu;
#endif
        return 0;
    }
    __builtin_memcpy((u8 *)job->frame.from, port->mac, 6);
    return port->ifindex;
}

/* Remove the Linkcast header, and return whether the original packet is to be delivered. */
APART int unwrap(struct __sk_buff *skb, Job *job)
{
    struct ip ip = ((struct job *)job)->ip;
    u32 inserted = sizeof(struct header) + (job->size & 255);

    if (adjust_room(skb, -inserted, 0, 0)) {
        count_fault(TRUNCATED);
        return 0;
    }
    job->length -= inserted;
    u32 header = restore_header(skb, job, &ip);
    if (!header) {
        count_fault(BAD_HEADER);
        return 0;
    }
    if (!(job->header.first & HAS_ORIGIN) || !job->size)
        return 1;
    return !is_copy(digest(skb, &ip, header), job->code[(job->size - 1) & 255]);
}

/* Send the original packet to the local members. */
APART int deliver(struct __sk_buff *skb, Job *job)
{
    struct flow flow = ((struct job *)job)->ip.flow;
    struct members *own = lookup(&members, &flow);

    if (!own)
        return count_fault(NO_MEMBER);
    if (!unwrap(skb, job))
        return 0;
    __sync_fetch_and_add(&own->packets, 1);

    const u8 *group = (const u8 *)&flow.group;
    u8 group_mac[6] = GROUP_MAC(group);
    __builtin_memcpy((u8 *)job->frame.to, group_mac, 6);
    job->next = 0;
#pragma nounroll
    for (int step = 0; step < MAX_OIFS && job->next < own->count; step++)
        send_copy(skb, job, address_next_port(job, own), 12); /* the two MAC addresses */
#ifdef IPV6
    if (job->small_mtu)
        tell_source(skb, &flow, job->length, job->small_mtu);
    job->small_mtu = 0;
#endif
    return 0;
}

/* Prepare a copy of a source's packet with the flow's next tree code. This sets the frame's headers,
 * the code and `growth`. Returns the outgoing interface, or 0 if the copy must be dropped. */
GLOBAL int address_next_code(Job *job)
{
    if (!job)
        return 0;
    u32 number = job->next++;
    const struct code *code = lookup(&codes, &number);

    job->left--;
    if (!code)
        return 0;
    u32 size = code->header.size, needed = sizeof(struct header) + size;
    struct ip ip = ((struct job *)job)->ip;
    job->length = job->at + needed;
    job->growth = needed - job->size;
    set_packet_size(&ip, job->length);
    ((struct job *)job)->ip = ip;
    job->header.first = (code->header.first & 0xf0) | job->flags;
    job->header.size = size;
#pragma nounroll
    for (u32 word = 0; word < 64 && 4 * word < size; word++)
        ((volatile u32 *)job->frame.code)[word] = ((const u32 *)code->bytes)[word];
    return address_copy(job, code->link, code->header.pointer);
}

GLOBAL int count_too_big(void)
{
    return count_fault(TOO_BIG);
}

/* Send a source's packet with each of its headers. The job's `size` is that of the header which is
 * in the packet. */
APART int wrap(struct __sk_buff *skb, Job *job)
{
#pragma nounroll
    for (int step = 0; step < MAX_CODES && job->left; step++) {
        u32 ifindex = address_next_code(job);

        if (!ifindex)
            continue;
        if (job->growth && adjust_room(skb, job->growth, 0, 0)) {
            count_too_big();
            continue;
        }
        job->size += job->growth;
        send_copy(skb, job, ifindex, ALL_HEADERS + job->header.size);
    }
    return 0;
}

/* At the source's router: send one copy for each header, and then restore the packet. */
INLINE void encapsulate(struct __sk_buff *skb, Job *job, const struct ip *ip, struct source *source)
{
    u8 arrived[12]; /* the frame's two MAC addresses */

#ifdef IPV6
    if (packet_size(ip) > source->room && !skb->gso_size) {
        count_fault(TOO_BIG);
        tell_source(skb, &ip->flow, packet_size(ip), source->room);
        return;
    }
#endif
    /* The kernel cannot split a GSO packet once it has a Linkcast header, so the daemon does. */
    if (packet_size(ip) > source->room || skb->gso_size) {
        struct topic topic = {ip->flow, 0, skb->ifindex};

        if (tell(skb, &upcalls, &topic, packet_size(ip)))
            count_fault(TOO_BIG);
        return;
    }
    if (load_bytes(skb, 0, arrived, sizeof arrived))
        return;
    __sync_fetch_and_add(&source->packets, 1);
    make_outer_header(job, ip);
    job->at = packet_size(ip);
    job->next = source->first;
    job->left = source->count;
    job->size = 0;
    job->tag = remove_tag(skb);
    job->tc_index = skb->tc_index;
    skb->tc_index = 0; /* the mark SENT_HERE (common.h) must not cross a veth to the next router */
    wrap(skb, job);
    if (job->size)
        adjust_room(skb, -job->size, 0, 0);
    store_bytes(skb, 0, arrived, sizeof arrived, 0);
    store_bytes(skb, ETH, ip, IP_HEADER, 0);
    restore_tag(skb, job->tag);
    skb->tc_index = job->tc_index;
}

/* Check a Linkcast packet, forward it, and deliver it if this router is a member. */
INLINE int transit(struct __sk_buff *skb, Job *job, struct ip *ip)
{
    struct station station = {skb->ifindex, 256};
    const u32 *own_station = lookup(&stations, &station);
    u32 length = packet_size(ip);
    struct header header;

    if (!own_station)
        return count_fault(NOT_A_NEIGHBOR);
    if (validate(skb, ip) != IP_HEADER || is_fragment(ip))
        return count_fault(BAD_HEADER);
    if (length < IP_HEADER + sizeof header || load_bytes(skb, ETH + IP_HEADER, &header, sizeof header))
        return count_fault(TRUNCATED);
    if (header.first >> 6 > PREORDER || (header.first & 15) < NO_OPTIONS)
        return count_fault(BAD_HEADER);
    if (length < IP_HEADER + sizeof header + header.size + 4 * ((header.first & 15) - NO_OPTIONS))
        return count_fault(TRUNCATED);
#ifdef IPV6
    if ((header.first & 15) != NO_OPTIONS)
        return count_fault(BAD_HEADER);
#endif
    if (header.receiver != *own_station) /* it is for another router on the LAN */
        return SHOT;
    station.remote_station = header.sender;
    const u32 *arrival = lookup(&stations, &station);
    if (!arrival)
        return count_fault(NOT_A_NEIGHBOR);
    if (ip->ttl <= 1)
        return count_fault(TTL);
    load_some(skb, ETH + IP_HEADER + sizeof header, (void *)job->code, header.size, 255);
    ip->ttl--;
    set_packet_size(ip, length);
    ((struct job *)job)->ip = *ip;
    ((struct job *)job)->header = header;
    job->size = header.size;
    job->arrival = *arrival;
    job->length = length;

    int fault = walk(job);
    if (fault && fault != DONE)
        return count_fault(fault);
    remove_tag(skb);
    forward_copies(skb, job);
    if (job->member)
        deliver(skb, job);
    return SHOT;
}

SECTION("tc") int pimd_linkcast(struct __sk_buff *skb)
{
    struct ip ip;
    u32 zero = 0;

    if (!is_routed_multicast(skb, ETH, &ip) || skb->tc_index == FOR_SOCKETS ||
        skb->tc_index == FOR_DAEMON)
        return CONTINUE;
    const struct state *daemon = lookup(&state, &zero);
    Job *job = lookup(&jobs, &zero);
    if (!daemon || !job || coarse_ns() > daemon->alive_until)
        return CONTINUE;
    if (ip.protocol == LINKCAST)
        return transit(skb, job, &ip);
    struct source *source = lookup(&sources, &ip.flow);
    if (source && source->iif == skb->ifindex && ip.ttl > 1 && validate(skb, &ip))
        encapsulate(skb, job, &ip, source);
    return CONTINUE;
}
