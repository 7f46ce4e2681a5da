"""Linkcast's data header, and its three codes for a tree. docs/protocol.md draws them.

In each code a link is a byte: two flags, and its ID at the router that sends on it. An ID from 63
up follows in a second byte. P1 is the place of the link that the packet is crossing.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from pimd.wire import checksum, ip
from pimd.wire.errors import DecodeError

PROTOCOL = 253
HEADER_SIZE = 8
MAX_CODE_SIZE = 255  # a pointer has one byte
MAX_LINKS = 255
FIRST = 255  # P1 in DBM, for the source's own link, which is not in that code

_HEADER = struct.Struct("!BBBBBBH")
_ESCAPE = 63
_LEAF, _RELAY, _BRANCHING, _MEMBER_RELAY = range(4)  # SBM's flags
_MEMBER = _INNER = 1  # DBM's first flag, and the preorder code's
_LAST = 2


class Coding(IntEnum):
    SBM = 0
    DBM = 1
    PREORDER = 2


class Branch(NamedTuple):
    """A link of the tree, with the router at its end and the subtree below that router."""

    link: int
    member: bool
    children: tuple["Branch", ...] = ()


class Header(NamedTuple):
    coding: Coding
    code: bytes
    pointer: int  # P1
    member: bool = False  # DBM's flag for the link FIRST
    sender: int = 0  # the two stations, which name the virtual link
    receiver: int = 0
    protocol: int = 0  # this field and the following ones are those of the original packet
    fragment: int = 0
    words: int = 5  # of its IP header; its options follow the code

    def encode(self) -> bytes:
        first = self.coding << 6 | self.member << 5 | self.words
        fields = self.protocol, self.pointer, len(self.code), self.sender, self.receiver
        return _HEADER.pack(first, *fields, self.fragment) + self.code


def encode(coding: Coding, branch: Branch) -> Header | None:
    """The header for a branch of the source; None if its code would be too long."""
    code = bytearray()
    try:
        {Coding.SBM: _sbm, Coding.DBM: _dbm, Coding.PREORDER: _preorder}[coding](code, branch)
    except ValueError:  # a pointer does not fit in a byte
        return None
    if len(code) > MAX_CODE_SIZE:
        return None
    dense = coding is Coding.DBM
    return Header(coding, bytes(code), FIRST * dense, dense and branch.member)


def step(header: Header) -> tuple[bool, Iterator[tuple[int, int]]]:
    """Whether the router at P1 is a member, and each of its links with P1 for that.

    An ID of 0 is no link. Both this and the iterator raise DecodeError.
    """
    code, here = header.code, header.pointer
    if header.coding is Coding.DBM and here == FIRST:
        return header.member, _run(code, 0) if code else iter(())
    if here >= len(code):
        raise DecodeError("bad-pointer", f"P1 is {here}, in a code of {len(code)} bytes")
    flags, _, after = _read(code, here)
    match header.coding:
        case Coding.SBM if flags == _LEAF:
            return True, iter(())
        case Coding.SBM if flags == _BRANCHING:
            count = _byte(code, after)
            places = (_target(code, here, after + 1 + n) for n in range(count & 127))
            return count > 127, ((_read(code, place)[1], place) for place in places)
        case Coding.SBM:
            return flags == _MEMBER_RELAY, iter([(_read(code, after)[1], after)])
        case Coding.DBM:
            links = _run(code, _target(code, here, after)) if _byte(code, after) else iter(())
            return bool(flags & _MEMBER), links
    if not flags & _INNER:
        return True, iter(())
    member = _read(code, after)[1] == 0
    return member, (
        (link, at) for link, at in _children(code, after) if not (member and at == after)
    )


def wrap(packet: bytes, header: Header) -> bytes:
    """A valid IP packet with the header in it, and its TTL decremented."""
    head = ip.header(packet)
    own = header._replace(protocol=head.protocol, fragment=head.fragment, words=head.size // 4)
    payload = own.encode() + packet[ip.HEADER_SIZE : head.length]
    fields = head.source, head.destination, PROTOCOL, head.ttl - 1, head.tos, payload
    return ip.encode(ip.Packet(*fields, False, head.identification, True))


def read(packet: bytes) -> tuple[ip.Header, Header]:
    """Read the IP header and the Linkcast header of a packet. Raises DecodeError."""
    try:
        head = ip.validate(packet)
    except DecodeError as error:
        raise DecodeError("bad-header", str(error)) from None
    if head.size != ip.HEADER_SIZE or head.is_fragment:
        raise DecodeError("bad-header", "Linkcast with IP options, or in fragments")
    return head, decode(packet[head.size : head.length])


def decode(data: bytes) -> Header:
    """Read the Linkcast header from what follows the IP header. Raises DecodeError."""
    if len(data) < HEADER_SIZE:
        raise DecodeError("truncated", "a packet that ends in its Linkcast header")
    first, protocol, pointer, size, sender, receiver, fragment = _HEADER.unpack_from(data)
    coding, words = first >> 6, first & 15
    if coding > Coding.PREORDER or words < 5:
        raise DecodeError("bad-header", f"a Linkcast header that begins with {first:#x}")
    if len(data) < HEADER_SIZE + size + 4 * (words - 5):
        raise DecodeError("truncated", "a packet that ends in its tree's code")
    code, rest = data[HEADER_SIZE:][:size], (sender, receiver, protocol, fragment, words)
    return Header(Coding(coding), code, pointer, bool(first & 32), *rest)


def passed_on(packet: bytes, head: ip.Header, pointer: int, sender: int, receiver: int) -> bytes:
    """The packet as it is forwarded: with a new P1, new stations and its TTL decremented."""
    outer = packet[:8] + bytes([head.ttl - 1, PROTOCOL, 0, 0]) + packet[12:20]
    rewritten = packet[20:22] + bytes([pointer, packet[23], sender, receiver])
    return checksum.fill(outer, 10) + rewritten + packet[26 : head.length]


def unwrap(packet: bytes, head: ip.Header, header: Header) -> bytes:
    """The packet as it was sent, with the TTL for the members' link."""
    rest = packet[ip.HEADER_SIZE + HEADER_SIZE + len(header.code) : head.length]
    options, length = 4 * (header.words - 5), ip.HEADER_SIZE + len(rest)
    fields = length, head.identification, header.fragment, head.ttl - 1, header.protocol, 0
    inner = struct.pack("!BBHHHBBH", 0x40 | header.words, head.tos, *fields) + packet[12:20]
    return checksum.fill(inner + rest[:options], 10) + rest[options:]


# Writing


def _write(code: bytearray, flags: int, link: int) -> None:
    code += bytes([flags << 6 | _ESCAPE, link] if link >= _ESCAPE else [flags << 6 | link])


def _sbm(code: bytearray, branch: Branch) -> None:
    """A relay's next link follows it. A branching router has a count, and a pointer for each."""
    children = branch.children
    kinds = _LEAF, _MEMBER_RELAY if branch.member else _RELAY, _BRANCHING
    _write(code, kinds[min(len(children), 2)], branch.link)
    pointers = len(code) + 1
    if len(children) > 1:
        code += bytes([branch.member << 7 | len(children) & 127, *bytes(len(children))])
    for number, child in enumerate(children):
        if len(children) > 1:
            code[pointers + number] = len(code)
        _sbm(code, child)


def _dbm(code: bytearray, branch: Branch) -> None:
    """A router's links stand together, each with a pointer to those of the router at its end."""
    pointers = []
    for child in branch.children:
        _write(code, _MEMBER * child.member | _LAST * (child is branch.children[-1]), child.link)
        pointers.append(len(code))
        code.append(0)
    for pointer, child in zip(pointers, branch.children, strict=True):
        if child.children:
            code[pointer] = len(code)
            _dbm(code, child)


def _preorder(code: bytearray, branch: Branch, last: bool = True) -> None:
    """No pointers: each link is followed by all beyond it. A first child of ID 0 marks a member."""
    _write(code, _INNER * bool(branch.children) | _LAST * last, branch.link)
    if branch.children and branch.member:
        code.append(0)
    for child in branch.children:
        _preorder(code, child, child is branch.children[-1])


# Reading


def _byte(code: bytes, at: int) -> int:
    if at >= len(code):
        raise DecodeError("truncated", "a tree's code that ends too soon")
    return code[at]


def _read(code: bytes, at: int) -> tuple[int, int, int]:
    """A link's flags and ID, and the place after it."""
    flags, link = divmod(_byte(code, at), 64)
    return (flags, _byte(code, at + 1), at + 2) if link == _ESCAPE else (flags, link, at + 1)


def _target(code: bytes, here: int, at: int) -> int:
    """Read a pointer. It must lead forward, so that no packet can loop."""
    place = _byte(code, at)
    if place >= len(code):
        raise DecodeError("bad-pointer", f"a pointer to {place}, in a code of {len(code)} bytes")
    if place <= here:
        raise DecodeError("loop", "a pointer that leads back")
    return place


def _run(code: bytes, at: int) -> Iterator[tuple[int, int]]:
    flags = 0
    while not flags & _LAST:
        flags, link, after = _read(code, at)
        yield link, at
        at = after + 1


def _children(code: bytes, at: int) -> Iterator[tuple[int, int]]:
    unfinished = 1  # lists of siblings
    while True:
        flags, link, after = _read(code, at)
        if unfinished == 1:
            yield link, at
            if flags & _LAST:
                return
        unfinished += bool(flags & _INNER) - bool(flags & _LAST)
        at = after
