"""Builds the tc filters of the ipmr plane.

A filter is a list of conditions and a list of actions. The conditions are compiled into a classic
BPF program, because a user namespace may load such a program and may not load eBPF.
"""

import socket
import struct
from collections.abc import Collection, Sequence
from functools import cache
from typing import NamedTuple

from pyroute2.netlink import rtnl

from pimd.forwarding import netlink, tc
from pimd.forwarding.links import ETH_P_IP
from pimd.wire.address import Address

ETH_P_ALL = 3
INGRESS, EGRESS = 0xFFFFFFF2, 0xFFFFFFF3

# Filter priorities. Filters that redirect arriving packets come last, so that the user's own
# filters see those packets first.
FIRST = range(0x7700, 0x7740)
MOVES = range(0xFDC0, 0xFE00)  # one for each moving flow
DIVERSIONS = range(0xFE00, 0xFE40)
SEGMENTATION = 0xFE40

MAX_ALTERNATIVES = 200  # addresses in one condition, because a jump spans at most 255 instructions

Instruction = tuple[int, int, int, int]  # opcode, jump if true, jump if false, operand

_TCM_IFINDEX = 20  # the offset of the interface index in a tc message
_CLSACT = 0xFFFFFFF1
# These are opcodes of classic BPF. X is its index register.
_WORD, _HALF, _BYTE, _HALF_AT_X, _HEADER_SIZE_TO_X = 0x20, 0x28, 0x30, 0x48, 0xB1
_ADD, _ADD_X, _SUBTRACT_X, _MULTIPLY_X, _AND, _MODULO = 0x04, 0x0C, 0x1C, 0x2C, 0x54, 0x94
_STORE, _STORED_TO_X, _TO_X, _EQUAL, _ABOVE, _RETURN = 0x02, 0x61, 0x07, 0x15, 0x25, 0x06
_CONSTANT, _JUMP = 0x00, 0x05
_IP = 2**32 - 0x100000  # SKF_NET_OFF: offsets from here are in the IP header
# Loads from these offsets read the packet's metadata (SKF_AD_* in Linux).
_PROTOCOL, _PACKET_TYPE, _MARK, _TAG, _TAGGED = (2**32 - 0x1000 + n for n in (0, 4, 20, 44, 48))
_ALL = 0xFFFFFFFF
# These are the results of a tc action (TC_ACT_* in Linux).
_SHOT, _PIPE, _STOLEN, _CONTINUE = 2, 3, 4, -1


class Condition(NamedTuple):
    """A condition on a packet.

    Its instructions compute a number, which is compared with `value`.
    """

    instructions: Sequence[Instruction]
    value: int
    holds: bool = True
    comparison: int = _EQUAL

    def negated(self) -> "Condition":
        return self._replace(holds=not self.holds)


def _instruction(code: int, operand: int = 0) -> Instruction:
    return code, 0, 0, operand


def _field(size: int, offset: int, value: int, mask: int = _ALL) -> Condition:
    """The field at this offset, after masking, has this value."""
    return Condition([_instruction(size, offset), _instruction(_AND, mask)], value)


def marked(bits: int) -> Condition:
    """All these bits are set in the packet mark."""
    return _field(_WORD, _MARK, bits, bits)


def mark_is(value: int, mask: int) -> Condition:
    """The packet mark, after masking, has this value."""
    return _field(_WORD, _MARK, value, mask)


def source(address: Address) -> Condition:
    return _field(_WORD, _IP + 12, address)


def group(address: Address) -> Condition:
    return _field(_WORD, _IP + 16, address)


def source_among(addresses: Collection[Address]) -> Condition:
    return _among(_IP + 12, addresses)


def _among(offset: int, values: Collection[int]) -> Condition:
    """The word at this offset has one of these values."""
    # A comparison that matches jumps to the instruction that loads 1.
    jumps = [(_EQUAL, len(values) - number + 1, 0, each) for number, each in enumerate(values)]
    instructions = [
        _instruction(_WORD, offset),
        *jumps,
        _instruction(_CONSTANT),
        _instruction(_JUMP, 1),
        _instruction(_CONSTANT, 1),
    ]
    return Condition(instructions, 1)


def same_datagram(packet: bytes) -> Condition:
    """The packet has the same IP length and identification as this one."""
    return _field(_WORD, _IP + 2, int.from_bytes(packet[2:6]))


def sender(number: int) -> Condition:
    """The Ethernet source address of an outgoing frame ends in this number."""
    return _field(_WORD, 8, number)


def port(number: int) -> Condition:
    """The UDP destination port is this number."""
    return Condition(
        [_instruction(_HEADER_SIZE_TO_X, _IP), _instruction(_HALF_AT_X, _IP + 2)], number
    )


def longer(size: int) -> Condition:
    """The IP packet is longer than this."""
    return Condition([_instruction(_HALF, _IP + 2)], size, comparison=_ABOVE)


def _offloaded() -> Condition:
    """The UDP checksum covers only the pseudo-header, as in every GSO packet."""
    instructions = [
        _instruction(_HEADER_SIZE_TO_X, _IP),
        _instruction(_HALF_AT_X, _IP + 6),
        _instruction(_STORE),
    ]
    instructions += [
        _instruction(_HALF_AT_X, _IP + 4),
        _instruction(_ADD, socket.IPPROTO_UDP + 0xFFFF),
    ]
    for offset in 12, 14, 16, 18:
        instructions += [
            _instruction(_TO_X),
            _instruction(_HALF, _IP + offset),
            _instruction(_ADD_X),
        ]
    return Condition(
        [
            *instructions,
            _instruction(_STORED_TO_X),
            _instruction(_SUBTRACT_X),
            _instruction(_MODULO, 0xFFFF),
        ],
        0,
    )


_VLAN = [
    _instruction(_WORD, _TAGGED),
    _instruction(_TO_X),
    _instruction(_WORD, _TAG),
    _instruction(_MULTIPLY_X),
]
ROUTABLE = (  # IPv4 without a VLAN ID, to a group outside 224.0.0.0/24
    _field(_WORD, _PROTOCOL, ETH_P_IP),
    Condition([*_VLAN, _instruction(_AND, 0xFFF)], 0),
    _field(_BYTE, _IP + 16, 0xE0, 0xF0),
    _field(_WORD, _IP + 16, 0xE0000000, 0xFFFFFF00).negated(),
)
WHOLE_UDP = _field(_BYTE, _IP + 9, socket.IPPROTO_UDP), _field(_HALF, _IP + 6, 0, 0x3FFF)
IGMP = _field(_BYTE, _IP + 9, socket.IPPROTO_IGMP)
TTL_ABOVE_1 = Condition([_instruction(_BYTE, _IP + 8)], 1, comparison=_ABOVE)
OFFLOADED = _offloaded()
UNICAST_FRAME = _field(_WORD, _PACKET_TYPE, socket.PACKET_HOST)  # or a local packet
LOOPED = _field(_WORD, _PACKET_TYPE, socket.PACKET_LOOPBACK)


def program(conditions: Sequence[Condition], yes: int = _ALL, no: int = 0) -> list[Instruction]:
    """Compile a program that returns `yes` if all the conditions hold, and `no` otherwise."""
    instructions = [_instruction(_RETURN, yes), _instruction(_RETURN, no)]
    for condition in reversed(conditions):
        jumps = (0, len(instructions) - 1) if condition.holds else (len(instructions) - 1, 0)
        instructions = [
            *condition.instructions,
            (condition.comparison, *jumps, condition.value),
            *instructions,
        ]
    return instructions


def leaving_for(groups: Collection[Address]) -> list[Instruction]:
    """Compile a socket filter that accepts outgoing packets to these groups.

    If the groups are too many for one program, it accepts every routable group.
    """
    conditions = [_field(_WORD, _PACKET_TYPE, socket.PACKET_OUTGOING), *ROUTABLE, IGMP.negated()]
    if len(groups) > MAX_ALTERNATIVES:
        return program(conditions)
    return program([*conditions, _among(_IP + 16, groups)])


def _action(kind: str, verdict: int, parameters: bytes, more: bytes = b"") -> bytes:
    """Encode one tc action. `verdict` says what happens to the packet afterwards."""
    options = netlink.attribute(2, struct.pack("=8xi8x", verdict) + parameters) + more
    return netlink.attribute(1, kind.encode() + b"\0") + netlink.attribute(2, options)


def to_egress(interface: int) -> bytes:
    """The action that redirects a packet to a device's egress."""
    return _action("mirred", _STOLEN, struct.pack("=iI", 1, interface))


def copy_to_egress(interface: int) -> bytes:
    """The action that mirrors a packet to a device's egress. Later filters still run."""
    return _action("mirred", _CONTINUE, struct.pack("=iI", 2, interface))


def to_ingress(interface: int) -> bytes:
    """The action that redirects a packet to a device's ingress."""
    return _action("mirred", _STOLEN, struct.pack("=iI", 3, interface))


def copy_to_ingress(interface: int) -> bytes:
    """The action that mirrors a packet to a device's ingress. Later filters still run."""
    return _action("mirred", _CONTINUE, struct.pack("=iI", 4, interface))


def copy_with_mark(interface: int, bits: int) -> list[bytes]:
    """The actions of `copy_to_egress`, with these bits set in the mark of the copy only."""
    copy = _action("mirred", _PIPE, struct.pack("=iI", 2, interface))
    return [mark(bits), copy, _set_mark(0, bits, _CONTINUE)]


def mark(bits: int) -> bytes:
    """The action that sets these bits of the packet mark."""
    return _set_mark(bits, bits, _PIPE)


def unmark(bits: int) -> bytes:
    """The action that clears these bits of the packet mark."""
    return _set_mark(0, bits, _PIPE)


def _set_mark(value: int, mask: int, verdict: int) -> bytes:
    more = netlink.attribute(5, struct.pack("=I", value))
    more += netlink.attribute(8, struct.pack("=I", mask))
    return _action("skbedit", verdict, b"", more)


def unloop() -> bytes:
    """The action that changes the packet type from PACKET_LOOPBACK to PACKET_HOST.

    Without it, packet sockets ignore a looped-back packet and its forwarded copies.
    """
    return _action(
        "skbedit", _PIPE, b"", netlink.attribute(7, struct.pack("=H", socket.PACKET_HOST))
    )


class Position(NamedTuple):
    """The device, hook and priority of a filter. Its methods return requests for `Netlink.do`."""

    interface: int
    hook: int
    priority: int

    def add(self, conditions: Sequence[Condition], *actions: bytes, handle: int = 1) -> bytes:
        """Add or replace a filter. If it has no action, a match only skips the later filters."""
        listed = b"".join(netlink.attribute(*each) for each in enumerate(actions, 1))
        return self._request(program(conditions), listed and netlink.attribute(1, listed), handle)

    def drop(self, conditions: Sequence[Condition], *, silently: bool = False) -> bytes:
        """Add a filter that drops. With `silently`, a local sender gets no error."""
        direct_action = netlink.attribute(8, struct.pack("=I", 1))
        return self._request(
            program(conditions, _STOLEN if silently else _SHOT, _ALL), direct_action, 1
        )

    def remove(self) -> bytes:
        return tc.remove_filter(*self)

    def _request(self, instructions: list[Instruction], more: bytes, handle: int) -> bytes:
        code = b"".join(struct.pack("=HBBI", *instruction) for instruction in instructions)
        options = netlink.attribute(4, struct.pack("=H", len(instructions))) + netlink.attribute(
            5, code
        )
        info = self.priority << 16 | socket.htons(ETH_P_ALL)
        body = struct.pack("=4xiIII", self.interface, handle, self.hook, info)
        body += netlink.attribute(1, b"bpf\0") + netlink.attribute(2, options + more)
        return netlink.request(rtnl.RTM_NEWTFILTER, netlink.CREATE, body)


def add_clsact(interface: int) -> bytes:
    """Return the request for a clsact qdisc.

    The kernel refuses it if the device has a qdisc of the kind `ingress`.
    """
    request = bytearray(_clsact_template())
    struct.pack_into("=i", request, _TCM_IFINDEX, interface)
    return bytes(request)


@cache
def _clsact_template() -> bytes:
    """pyroute2 takes milliseconds to encode a tc message, so this one is encoded only once."""
    qdisc = tc.message(0, _CLSACT, handle=0xFFFF0000, attrs=[("TCA_KIND", "clsact")])
    return netlink.encoded(qdisc, rtnl.RTM_NEWQDISC, netlink.CREATE)


def remove_all(kernel: netlink.Netlink, interface: int) -> None:
    """Remove the plane's filters from a device, also those that a killed daemon has left."""
    for hook in INGRESS, EGRESS:
        body = struct.pack("=4xiIII", interface, 0, hook, 0)
        found = kernel.dump(netlink.request(rtnl.RTM_GETTFILTER, netlink.DUMP, body))
        priorities = {struct.unpack_from("=I", answer, 32)[0] >> 16 for answer in found}
        ours = priorities.intersection([*FIRST, *MOVES, *DIVERSIONS, SEGMENTATION])
        kernel.do([Position(interface, hook, each).remove() for each in sorted(ours, reverse=True)])
