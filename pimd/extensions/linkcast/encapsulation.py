"""Linkcast's data header, and its three ways to encode a tree (Bag-Mohammadi et al., section 3.1).

The encoded tree is called the tree code, and the method is its coding. The codings are the paper's
Sparse Branching Mode (SBM) and Dense Branching Mode (DBM), and a preorder coding without pointers.
docs/protocol.md draws them.

In each coding, a link is one byte with two flags and the ID that its upstream router has given it.
An ID of 63 or more follows in a second byte. The pointer P1 is an offset into the code. It points
at the link that the packet is crossing.

A member here is a router that has receivers. A station number identifies a router on one link (see
`links`).

The header is the same in IPv4 and IPv6. It follows the fixed part of the IP header, so IPv4's
options and IPv6's extension headers come after it.
"""

import struct
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import NamedTuple

from pimd.wire import checksum, ip
from pimd.wire.address import IPV6, is_unicast
from pimd.wire.errors import DecodeError

PROTOCOL = 253  # the IP protocol number, which RFC 3692 reserves for experiments
HEADER_SIZE = 8
MAX_CODE_SIZE = 255  # a pointer has one byte
MAX_LINKS = 255  # a link ID has one byte, and 0 is not an ID
FIRST = 255  # In DBM, P1 has this value on the first link, which is not part of the code.

# The fields: a byte of flags, protocol, P1, size of the code, sender, receiver and fragment.
_HEADER = struct.Struct("!BBBBBBH")
# The first byte has the coding in its top two bits. The other bits hold the fields `member`,
# `has_origin` and `words` of `Header`.
_MEMBER_BIT, _ORIGIN_BIT, _WORDS_MASK = 0x20, 0x10, 0x0F
_CHECKSUM_OFFSET = 10  # in an IPv4 header
_NEXT_HEADER_OFFSET, _HOP_LIMIT_OFFSET = 6, 7  # in an IPv6 header
_MIN_WORDS = 5  # the length of an IPv4 header without options, in 32-bit words
# In SBM, a branching router has one extra byte. Its top bit says whether the router is a member,
# and its other bits hold the number of the router's branches.
_SBM_MEMBER_BIT, _SBM_COUNT_MASK = 0x80, 0x7F
_ESCAPE = 63  # In a link's first byte, this ID means that the real ID is in the next byte.
_LEAF, _RELAY, _BRANCHING, _MEMBER_RELAY = range(4)  # SBM's flags: the router at the link's end
_MEMBER = 1  # DBM's first flag: the link ends at a member
_INNER = 1  # the preorder code's first flag: more links follow beyond this one
_LAST = 2  # the second flag in DBM and preorder: this is the last link of its router


class Coding(IntEnum):
    """The kind of tree code, as numbered in the header."""

    SBM = 0
    DBM = 1
    PREORDER = 2


class Branch(NamedTuple):
    """A link of the tree, with the router at its end and the subtree below that router."""

    link: int
    member: bool
    children: tuple["Branch", ...] = ()


class Header(NamedTuple):
    """The Linkcast header, which follows the IP header of a data packet."""

    coding: Coding
    code: bytes
    pointer: int  # P1
    member: bool = False  # only in DBM: whether the first link ends at a member
    sender: int = 0  # The sender's and the receiver's station numbers identify the virtual link.
    receiver: int = 0
    protocol: int = 0  # this field and the following ones are those of the original packet
    fragment: int = 0  # its flags and fragment offset; always 0 in IPv6
    # The length of the original IPv4 header, in 32-bit words. That header's options follow the
    # code. The value is always 5 in IPv6.
    words: int = 5
    has_origin: bool = False  # whether `code` has one more byte at its end, which is the origin

    @property
    def origin(self) -> int | None:
        """The station number of the source's router on the source's link, if the header has it.

        It is sent when that link has several Linkcast routers, so that members can drop duplicates.
        """
        return self.code[-1] if self.has_origin and self.code else None

    def encode(self) -> bytes:
        first = self.coding << 6 | self.member << 5 | self.has_origin << 4 | self.words
        fields = self.protocol, self.pointer, len(self.code), self.sender, self.receiver
        return _HEADER.pack(first, *fields, self.fragment) + self.code


def encode(coding: Coding, branch: Branch, origin: int | None = None) -> Header | None:
    """The header for one branch of the source's router, or None if its code would be too long."""
    code = bytearray()
    if origin is not None and coding is Coding.DBM and not branch.children:
        coding = Coding.SBM  # DBM's code would be empty, and the origin would be read as a link.
    writers: dict[Coding, Callable[[bytearray, Branch], None]] = {
        Coding.SBM: _write_sbm,
        Coding.DBM: _write_dbm,
        Coding.PREORDER: _write_preorder,
    }
    try:
        writers[coding](code, branch)
    except ValueError:  # a pointer does not fit in a byte
        return None
    if origin is not None:
        code.append(origin)
    if len(code) > MAX_CODE_SIZE:
        return None
    dense = coding is Coding.DBM
    member = dense and branch.member
    pointer = FIRST if dense else 0
    return Header(coding, bytes(code), pointer, member, has_origin=origin is not None)


def step(header: Header) -> tuple[bool, Iterator[tuple[int, int]]]:
    """Read the code at P1: whether this router is a member, and the links to forward on.

    Each link comes with the P1 for its copy of the packet. An ID of 0 is not a link. Both this
    function and the iterator that it returns can raise DecodeError.
    """
    code, here = header.code, header.pointer
    if header.coding is Coding.DBM and here == FIRST:
        return header.member, _dbm_links(code, 0) if code else iter(())
    if here >= len(code):
        raise DecodeError("bad-pointer", f"P1 is {here}, in a code of {len(code)} bytes")
    flags, _, after = _read_link(code, here)
    match header.coding:
        case Coding.SBM if flags == _LEAF:
            return True, iter(())
        case Coding.SBM if flags == _BRANCHING:
            byte = _byte(code, after)
            member, count = bool(byte & _SBM_MEMBER_BIT), byte & _SBM_COUNT_MASK
            offsets = (_follow_pointer(code, here, after + 1 + n) for n in range(count))
            return member, ((_link_id(code, offset), offset) for offset in offsets)
        case Coding.SBM:
            return flags == _MEMBER_RELAY, iter([(_link_id(code, after), after)])
        case Coding.DBM:  # A pointer of 0 means that the router has no outgoing links.
            links = (
                _dbm_links(code, _follow_pointer(code, here, after))
                if _byte(code, after)
                else iter(())
            )
            return bool(flags & _MEMBER), links
    # The preorder code. A leaf is always a member. A member that is not a leaf is marked by a first
    # child with ID 0.
    if not flags & _INNER:
        return True, iter(())
    member = _link_id(code, after) == 0
    return member, (
        (link, at) for link, at in _preorder_links(code, after) if not (member and at == after)
    )


def wrap(packet: bytes, header: Header) -> bytes:
    """Insert a Linkcast header into a valid IP packet, and decrement its TTL."""
    head = ip.header(packet)
    if ip.is_ipv6(packet):
        inserted = header._replace(protocol=packet[_NEXT_HEADER_OFFSET]).encode()
        return _ipv6_onward(packet, PROTOCOL, inserted + packet[IPV6.header_size : head.length])
    header = header._replace(protocol=head.protocol, fragment=head.fragment, words=head.size // 4)
    payload = header.encode() + packet[ip.HEADER_SIZE : head.length]
    fields = head.source, head.destination, PROTOCOL, head.ttl - 1, head.tos, payload
    return ip.encode(ip.Packet(*fields, False, head.identification, True))


def read(packet: bytes) -> tuple[ip.Header, Header]:
    """Read the IP header and the Linkcast header of a packet. Raises DecodeError."""
    try:
        head = ip.validate(packet)
    except DecodeError as error:
        raise DecodeError("bad-header", str(error)) from None
    if head.size != ip.family(packet).header_size or head.is_fragment:
        raise DecodeError("bad-header", "Linkcast with IP options, or in fragments")
    if not ip.is_ipv6(packet):
        return head, decode(packet[head.size : head.length])
    if not is_unicast(head.source):
        raise DecodeError("bad-header", "Linkcast from a source that routers do not forward")
    header = decode(packet[head.size : head.length])
    if header.words != _MIN_WORDS:
        raise DecodeError("bad-header", "Linkcast over IPv6 with IPv4 options")
    return head, header


def decode(data: bytes) -> Header:
    """Read the Linkcast header from what follows the IP header. Raises DecodeError."""
    if len(data) < HEADER_SIZE:
        raise DecodeError("truncated", "a packet that ends in its Linkcast header")
    first, protocol, pointer, size, sender, receiver, fragment = _HEADER.unpack_from(data)
    coding, words = first >> 6, first & _WORDS_MASK
    if coding > Coding.PREORDER or words < _MIN_WORDS:
        raise DecodeError("bad-header", f"a Linkcast header that begins with {first:#x}")
    if len(data) < HEADER_SIZE + size + 4 * (words - _MIN_WORDS):
        raise DecodeError("truncated", "a packet that ends in its tree's code")
    code, rest = data[HEADER_SIZE:][:size], (sender, receiver, protocol, fragment, words)
    member, has_origin = bool(first & _MEMBER_BIT), bool(first & _ORIGIN_BIT)
    return Header(Coding(coding), code, pointer, member, *rest, has_origin)


def forwarded(packet: bytes, head: ip.Header, pointer: int, sender: int, receiver: int) -> bytes:
    """The packet as it is forwarded: with a new P1, new stations and its TTL decremented."""
    # Bytes 2, 4 and 5 of the Linkcast header are P1 and the two station numbers.
    old = packet[head.size : head.length]
    payload = old[:2] + bytes([pointer, old[3], sender, receiver]) + old[6:]
    if ip.is_ipv6(packet):
        return _ipv6_onward(packet, PROTOCOL, payload)
    # Bytes 8 to 11 of the IP header are the TTL, the protocol and the checksum.
    outer = packet[:8] + bytes([head.ttl - 1, PROTOCOL, 0, 0]) + packet[12:20]
    return checksum.fill(outer, _CHECKSUM_OFFSET) + payload


def unwrap(packet: bytes, head: ip.Header, header: Header) -> bytes:
    """Restore the original packet for the members' link, with its TTL decremented."""
    rest = packet[head.size + HEADER_SIZE + len(header.code) : head.length]
    if ip.is_ipv6(packet):
        return _ipv6_onward(packet, header.protocol, rest)
    options_size, length = 4 * (header.words - _MIN_WORDS), ip.HEADER_SIZE + len(rest)
    fields = length, head.identification, header.fragment, head.ttl - 1, header.protocol, 0
    # The original IP header: version 4 and its length, the fields above, and the two addresses.
    inner = struct.pack("!BBHHHBBH", 0x40 | header.words, head.tos, *fields) + packet[12:20]
    return checksum.fill(inner + rest[:options_size], _CHECKSUM_OFFSET) + rest[options_size:]


def _ipv6_onward(packet: bytes, next_header: int, payload: bytes) -> bytes:
    """Put a packet's fixed IPv6 header before another payload, and decrement its Hop Limit."""
    fields = struct.pack("!HBB", len(payload), next_header, packet[_HOP_LIMIT_OFFSET] - 1)
    return packet[:4] + fields + packet[8 : IPV6.header_size] + payload


# Encoding a tree


def _write_link(code: bytearray, flags: int, link: int) -> None:
    """Append one link to a code."""
    code += bytes([flags << 6 | _ESCAPE, link] if link >= _ESCAPE else [flags << 6 | link])


def _write_sbm(code: bytearray, branch: Branch) -> None:
    """Append a subtree in SBM.

    A relay is a router with one outgoing link. The link to it is followed by that outgoing link.
    The link to a router with several outgoing links is followed by their count, and by a pointer
    to each of them.
    """
    children = branch.children
    if not children:
        _write_link(code, _LEAF, branch.link)
    elif len(children) == 1:
        _write_link(code, _MEMBER_RELAY if branch.member else _RELAY, branch.link)
        _write_sbm(code, children[0])
    else:
        _write_link(code, _BRANCHING, branch.link)
        code.append(_SBM_MEMBER_BIT * branch.member | len(children) & _SBM_COUNT_MASK)
        first_pointer = len(code)
        code += bytes(len(children))  # room for the pointers
        for number, child in enumerate(children):
            code[first_pointer + number] = len(code)
            _write_sbm(code, child)


def _write_dbm(code: bytearray, branch: Branch) -> None:
    """Append a subtree in DBM.

    A router's outgoing links follow one another. Each has a pointer to the outgoing links of the
    router at its end.
    """
    pointers = []
    for child in branch.children:
        _write_link(
            code, _MEMBER * child.member | _LAST * (child is branch.children[-1]), child.link
        )
        pointers.append(len(code))
        code.append(0)
    for pointer, child in zip(pointers, branch.children, strict=True):
        if child.children:
            code[pointer] = len(code)
            _write_dbm(code, child)


def _write_preorder(code: bytearray, branch: Branch, last: bool = True) -> None:
    """Append a subtree in the preorder code.

    Each link is followed by its whole subtree. A first child with ID 0 marks a member.
    """
    _write_link(code, _INNER * bool(branch.children) | _LAST * last, branch.link)
    if branch.children and branch.member:
        code.append(0)
    for child in branch.children:
        _write_preorder(code, child, child is branch.children[-1])


# Decoding a tree


def _byte(code: bytes, at: int) -> int:
    if at >= len(code):
        raise DecodeError("truncated", "a tree's code that ends too soon")
    return code[at]


def _read_link(code: bytes, at: int) -> tuple[int, int, int]:
    """Read a link's flags and ID, and return them with the offset that follows it."""
    flags, link = divmod(_byte(code, at), 64)
    return (flags, _byte(code, at + 1), at + 2) if link == _ESCAPE else (flags, link, at + 1)


def _link_id(code: bytes, at: int) -> int:
    _, link, _ = _read_link(code, at)
    return link


def _follow_pointer(code: bytes, here: int, at: int) -> int:
    """Read a pointer. It must lead forward, so that no packet can loop."""
    offset = _byte(code, at)
    if offset >= len(code):
        raise DecodeError("bad-pointer", f"a pointer to {offset}, in a code of {len(code)} bytes")
    if offset <= here:
        raise DecodeError("loop", "a pointer that leads back")
    return offset


def _dbm_links(code: bytes, at: int) -> Iterator[tuple[int, int]]:
    """The ID and offset of each link of the router whose links begin at `at`."""
    flags = 0
    while not flags & _LAST:
        flags, link, after = _read_link(code, at)
        yield link, at
        at = after + 1  # skip the link's pointer


def _preorder_links(code: bytes, at: int) -> Iterator[tuple[int, int]]:
    """The ID and offset of one router's links, which begin at `at`. Their subtrees are skipped."""
    unfinished = 1  # the number of routers whose last link is still to come; 1 is only this router
    while True:
        flags, link, after = _read_link(code, at)
        if unfinished == 1:
            yield link, at
            if flags & _LAST:
                return
        unfinished += bool(flags & _INNER) - bool(flags & _LAST)
        at = after
