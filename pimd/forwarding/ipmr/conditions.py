"""Conditions on packets, and their compilation into classic BPF for tc filters and sockets.

The plane uses classic BPF because a user namespace may load it, and may not load eBPF.
"""

import socket
from collections.abc import Collection, Sequence
from functools import cache
from typing import NamedTuple

from pimd.forwarding.links import ETHERTYPES
from pimd.wire.address import IPV4, IPV6, LINK_LOCAL_SCOPE, Address, Family, family_of

# The most addresses in one condition. An IPv4 condition has a jump over all of them, and a jump
# spans at most 255 instructions. An IPv6 address takes 9 instructions, and a program has at most
# 4096.
MAX_ALTERNATIVES = {IPV4: 200, IPV6: 400}
ALL = 0xFFFFFFFF

Instruction = tuple[int, int, int, int]  # opcode, jump if true, jump if false, operand

# These are opcodes of classic BPF. X is its index register.
_WORD, _HALF, _BYTE, _HALF_AT_X, _HEADER_SIZE_TO_X = 0x20, 0x28, 0x30, 0x48, 0xB1
_ADD, _ADD_X, _SUBTRACT_X, _MULTIPLY_X, _AND, _MODULO = 0x04, 0x0C, 0x1C, 0x2C, 0x54, 0x94
_STORE, _STORED_TO_X, _TO_X, _EQUAL, _ABOVE, _RETURN = 0x02, 0x61, 0x07, 0x15, 0x25, 0x06
_CONSTANT, _CONSTANT_TO_X, _STORED, _JUMP = 0x00, 0x01, 0x60, 0x05
_LONGEST_JUMP = 255  # of a comparison; the instruction _JUMP has no such limit
_IP = 2**32 - 0x100000  # SKF_NET_OFF: offsets from here are in the IP header
# Loads from these offsets read the packet's metadata (SKF_AD_* in Linux).
_PROTOCOL, _PACKET_TYPE, _MARK, _TAG, _TAGGED = (2**32 - 0x1000 + n for n in (0, 4, 20, 44, 48))
# The offsets of fields in the IP header. In IPv6, the protocol is the first Next Header.
_IP_PROTOCOL = {IPV4: _IP + 9, IPV6: _IP + 6}
_TTL = {IPV4: _IP + 8, IPV6: _IP + 7}
_SOURCE = {IPV4: _IP + 12, IPV6: _IP + 8}
_GROUP = {IPV4: _IP + 16, IPV6: _IP + 24}


class Condition(NamedTuple):
    """A condition on a packet.

    Its instructions compute a number, which is compared with `value`. If `holds` is False, the
    condition is met when that comparison fails.
    """

    instructions: Sequence[Instruction]
    value: int
    holds: bool = True
    comparison: int = _EQUAL

    def negated(self) -> "Condition":
        return self._replace(holds=not self.holds)


def _instruction(code: int, operand: int = 0) -> Instruction:
    return code, 0, 0, operand


def _field(size: int, offset: int, value: int, mask: int = ALL) -> Condition:
    """The field at this offset, after masking, has this value."""
    return Condition([_instruction(size, offset), _instruction(_AND, mask)], value)


UNICAST_FRAME = _field(_WORD, _PACKET_TYPE, socket.PACKET_HOST)  # or a local packet
LOOPED = _field(_WORD, _PACKET_TYPE, socket.PACKET_LOOPBACK)


def marked(bits: int) -> Condition:
    """All these bits are set in the packet mark."""
    return _field(_WORD, _MARK, bits, bits)


def mark_is(value: int, mask: int) -> Condition:
    """The packet mark, after masking, has this value."""
    return _field(_WORD, _MARK, value, mask)


def sender(number: int) -> Condition:
    """The Ethernet source address of an outgoing frame ends in this number."""
    return _field(_WORD, 8, number)


@cache
def routable(family: Family) -> tuple[Condition, ...]:
    """The packet is of this family, has no VLAN ID, and goes to a group that routers forward."""
    vlan_id = [
        _instruction(_WORD, _TAGGED),
        _instruction(_TO_X),
        _instruction(_WORD, _TAG),
        _instruction(_MULTIPLY_X),
        _instruction(_AND, 0xFFF),
    ]
    frame = _field(_WORD, _PROTOCOL, ETHERTYPES[family]), Condition(vlan_id, 0)
    at = _GROUP[family]
    if family is IPV4:
        local_block = _field(_WORD, at, 0xE0000000, 0xFFFFFF00)  # 224.0.0.0/24
        return *frame, _field(_BYTE, at, 0xE0, 0xF0), local_block.negated()
    scope = _field(_BYTE, at + 1, LINK_LOCAL_SCOPE, 0xF)
    return *frame, _field(_BYTE, at, 0xFF), scope._replace(comparison=_ABOVE)


def not_igmp(family: Family) -> tuple[Condition, ...]:
    """The packet is not IGMP. MLD needs no such condition: it never has the source of a flow."""
    igmp = _field(_BYTE, _IP_PROTOCOL[IPV4], socket.IPPROTO_IGMP)
    return (igmp.negated(),) if family is IPV4 else ()


def whole_udp(family: Family) -> tuple[Condition, ...]:
    """The packet is UDP, and not a fragment. An IPv6 packet must have no extension header."""
    udp = _field(_BYTE, _IP_PROTOCOL[family], socket.IPPROTO_UDP)
    return (udp, _field(_HALF, _IP + 6, 0, 0x3FFF)) if family is IPV4 else (udp,)


def has_hop_by_hop_header() -> Condition:
    """An IPv6 packet begins with a Hop-by-Hop Options header, as every MLD message does."""
    return _field(_BYTE, _IP_PROTOCOL[IPV6], socket.IPPROTO_HOPOPTS)


def ttl_above(ttl: int, family: Family) -> Condition:
    return Condition([_instruction(_BYTE, _TTL[family])], ttl, comparison=_ABOVE)


def source(address: Address) -> Condition:
    return _address(_SOURCE[family_of(address)], address)


def group(address: Address) -> Condition:
    return _address(_GROUP[family_of(address)], address)


def source_among(addresses: Collection[Address], family: Family) -> Condition:
    return (_among_ipv4 if family is IPV4 else _among_ipv6)(_SOURCE[family], addresses)


def _address(offset: int, address: Address) -> Condition:
    if family_of(address) is IPV4:
        return _field(_WORD, offset, address)
    return _among_ipv6(offset, [address])


_NO_MATCH_OR_MATCH = _instruction(_CONSTANT), _instruction(_JUMP, 1), _instruction(_CONSTANT, 1)


def _among_ipv4(offset: int, addresses: Collection[Address]) -> Condition:
    """The IPv4 address at this offset is one of these."""
    # A comparison that matches jumps to the instruction that loads 1.
    count = len(addresses)
    jumps = [(_EQUAL, count - number + 1, 0, each) for number, each in enumerate(addresses)]
    return Condition([_instruction(_WORD, offset), *jumps, *_NO_MATCH_OR_MATCH], 1)


def _among_ipv6(offset: int, addresses: Collection[Address]) -> Condition:
    """The IPv6 address at this offset is one of these."""
    # The address's four words are stored, with its last word in cell 0.
    loads = []
    for cell in range(4):
        loads += [_instruction(_WORD, offset + 12 - 4 * cell), _instruction(_STORE, cell)]
    backward = list(reversed(_NO_MATCH_OR_MATCH))  # the rest, from its last instruction
    for address in addresses:
        next_address = len(backward)
        backward.append(_instruction(_JUMP, len(backward) - 1))  # all four words are equal
        for cell in reversed(range(4)):
            backward.append((_EQUAL, 0, len(backward) - next_address, address >> 32 * cell & ALL))
            backward.append(_instruction(_STORED, cell))
    return Condition([*loads, *reversed(backward)], 1)


def same_datagram(packet: bytes) -> Condition:
    """Bytes 2 to 5 of the IP header are the same as in this packet.

    They are the length and the identification in IPv4. In IPv6, they are the end of the flow label
    and the length.
    """
    return _field(_WORD, _IP + 2, int.from_bytes(packet[2:6]))


def port(number: int, family: Family) -> Condition:
    """The UDP destination port is this number."""
    return Condition([_find_udp_header(family), _instruction(_HALF_AT_X, _IP + 2)], number)


def longer(size: int, family: Family) -> Condition:
    """The IP packet, with its header, is longer than `size` bytes."""
    if family is IPV4:
        return Condition([_instruction(_HALF, _IP + 2)], size, comparison=_ABOVE)
    payload_size = max(0, size - IPV6.header_size)
    return Condition([_instruction(_HALF, _IP + 4)], payload_size, comparison=_ABOVE)


def offloaded(family: Family) -> Condition:
    """The UDP checksum covers only the pseudo-header, as in every GSO packet."""
    instructions = [
        _find_udp_header(family),
        _instruction(_HALF_AT_X, _IP + 6),
        _instruction(_STORE),
        _instruction(_HALF_AT_X, _IP + 4),
        _instruction(_ADD, socket.IPPROTO_UDP + 0xFFFF),
    ]
    for offset in range(_SOURCE[family], _GROUP[family] + family.size, 2):
        instructions += [_instruction(_TO_X), _instruction(_HALF, offset), _instruction(_ADD_X)]
    instructions += [
        _instruction(_STORED_TO_X),
        _instruction(_SUBTRACT_X),
        _instruction(_MODULO, 0xFFFF),
    ]
    return Condition(instructions, 0)


def _find_udp_header(family: Family) -> Instruction:
    """Return the instruction that loads the size of the IP header into X."""
    if family is IPV4:
        return _instruction(_HEADER_SIZE_TO_X, _IP)
    return _instruction(_CONSTANT_TO_X, IPV6.header_size)


def program(conditions: Sequence[Condition], yes: int = ALL, no: int = 0) -> list[Instruction]:
    """Compile a program that returns `yes` if all the conditions hold, and `no` otherwise."""
    refuse = _instruction(_RETURN, no)
    instructions = [_instruction(_RETURN, yes), refuse]
    for condition in reversed(conditions):
        if len(instructions) - 1 <= _LONGEST_JUMP:
            jumps, own_end = (0, len(instructions) - 1), []
        else:
            jumps, own_end = (1, 0), [refuse]
        if_true, if_false = jumps if condition.holds else reversed(jumps)
        comparison = condition.comparison, if_true, if_false, condition.value
        instructions = [*condition.instructions, comparison, *own_end, *instructions]
    return instructions


def leaving_for(groups: Collection[Address]) -> list[Instruction]:
    """Compile a socket filter that accepts outgoing IPv4 packets to these groups.

    If the groups are too many for one program, it accepts every routable group.
    """
    outgoing = _field(_WORD, _PACKET_TYPE, socket.PACKET_OUTGOING)
    conditions = [outgoing, *routable(IPV4), *not_igmp(IPV4)]
    if len(groups) > MAX_ALTERNATIVES[IPV4]:
        return program(conditions)
    return program([*conditions, _among_ipv4(_GROUP[IPV4], groups)])
