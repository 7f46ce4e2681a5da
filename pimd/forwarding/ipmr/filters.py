"""The plane's tc filters. Each is a classic BPF program, which a user namespace may load."""

import socket
import struct
from collections.abc import Collection, Sequence
from typing import NamedTuple

from pyroute2.netlink import rtnl

from pimd.forwarding import netlink, tc
from pimd.forwarding.links import ETH_P_IP
from pimd.wire.address import Address

ETH_P_ALL = 3
INGRESS, EGRESS = 0xFFFFFFF2, 0xFFFFFFF3

# Priorities. Those that take packets away come last, so that the machine's own filters see them.
FIRST = range(0x7700, 0x7740)
DIVERSIONS = range(0xFE00, 0xFE40)
SEGMENTATION = 0xFE40

MOST_ALTERNATIVES = 200  # addresses in one test, because a jump spans at most 255 steps

Step = tuple[int, int, int, int]  # its code, how far to jump if true and if false, its operand

_CLSACT = 0xFFFFFFF1
_WORD, _HALF, _BYTE, _HALF_AT_X, _HEADER_SIZE_TO_X = 0x20, 0x28, 0x30, 0x48, 0xB1
_ADD, _ADD_X, _SUBTRACT_X, _MULTIPLY_X, _AND, _MODULO = 0x04, 0x0C, 0x1C, 0x2C, 0x54, 0x94
_STORE, _STORED_TO_X, _TO_X, _EQUAL, _ABOVE, _RETURN = 0x02, 0x61, 0x07, 0x15, 0x25, 0x06
_CONSTANT, _JUMP = 0x00, 0x05
_IP = 2**32 - 0x100000  # SKF_NET_OFF: offsets from here are in the IP header
_PROTOCOL, _PACKET_TYPE, _MARK, _TAG, _TAGGED = (2**32 - 0x1000 + n for n in (0, 4, 20, 44, 48))
_ALL = 0xFFFFFFFF
_SHOT, _PIPE, _STOLEN, _CONTINUE = 2, 3, 4, -1


class Test(NamedTuple):
    """A condition on a packet: some steps leave a number, which is compared with a value."""

    steps: Sequence[Step]
    value: int
    holds: bool = True
    comparison: int = _EQUAL

    def negated(self) -> "Test":
        return self._replace(holds=not self.holds)


def _step(code: int, operand: int = 0) -> Step:
    return code, 0, 0, operand


def _field(size: int, offset: int, value: int, mask: int = _ALL) -> Test:
    return Test([_step(size, offset), _step(_AND, mask)], value)


def marked(bits: int) -> Test:
    return _field(_WORD, _MARK, bits, bits)


def source(address: Address) -> Test:
    return _field(_WORD, _IP + 12, address)


def group(address: Address) -> Test:
    return _field(_WORD, _IP + 16, address)


def source_among(addresses: Collection[Address]) -> Test:
    return _among(_IP + 12, addresses)


def _among(offset: int, values: Collection[int]) -> Test:
    """The word at this offset has one of these values. A match jumps to the step that loads 1."""
    jumps = [(_EQUAL, len(values) - number + 1, 0, each) for number, each in enumerate(values)]
    steps = [_step(_WORD, offset), *jumps, _step(_CONSTANT), _step(_JUMP, 1), _step(_CONSTANT, 1)]
    return Test(steps, 1)


def same_datagram(packet: bytes) -> Test:
    """The packet has this one's length and identification."""
    return _field(_WORD, _IP + 2, int.from_bytes(packet[2:6]))


def sender(number: int) -> Test:
    """The Ethernet source address of an outgoing frame ends in this number."""
    return _field(_WORD, 8, number)


def port(number: int) -> Test:
    return Test([_step(_HEADER_SIZE_TO_X, _IP), _step(_HALF_AT_X, _IP + 2)], number)


def longer(size: int) -> Test:
    return Test([_step(_HALF, _IP + 2)], size, comparison=_ABOVE)


def _offloaded() -> Test:
    """The UDP checksum is the sum of the pseudo-header alone, as in every GSO packet."""
    steps = [_step(_HEADER_SIZE_TO_X, _IP), _step(_HALF_AT_X, _IP + 6), _step(_STORE)]
    steps += [_step(_HALF_AT_X, _IP + 4), _step(_ADD, socket.IPPROTO_UDP + 0xFFFF)]
    for offset in 12, 14, 16, 18:
        steps += [_step(_TO_X), _step(_HALF, _IP + offset), _step(_ADD_X)]
    return Test([*steps, _step(_STORED_TO_X), _step(_SUBTRACT_X), _step(_MODULO, 0xFFFF)], 0)


_VLAN = [_step(_WORD, _TAGGED), _step(_TO_X), _step(_WORD, _TAG), _step(_MULTIPLY_X)]
ROUTABLE = (  # IPv4 in no VLAN, to a group outside 224.0.0.0/24
    _field(_WORD, _PROTOCOL, ETH_P_IP),
    Test([*_VLAN, _step(_AND, 0xFFF)], 0),
    _field(_BYTE, _IP + 16, 0xE0, 0xF0),
    _field(_WORD, _IP + 16, 0xE0000000, 0xFFFFFF00).negated(),
)
WHOLE_UDP = _field(_BYTE, _IP + 9, socket.IPPROTO_UDP), _field(_HALF, _IP + 6, 0, 0x3FFF)
IGMP = _field(_BYTE, _IP + 9, socket.IPPROTO_IGMP)
TTL_ABOVE_1 = Test([_step(_BYTE, _IP + 8)], 1, comparison=_ABOVE)
OFFLOADED = _offloaded()
UNICAST_FRAME = _field(_WORD, _PACKET_TYPE, socket.PACKET_HOST)  # or made by this machine
LOOPED = _field(_WORD, _PACKET_TYPE, socket.PACKET_LOOPBACK)


def program(tests: Sequence[Test], yes: int = _ALL, no: int = 0) -> list[Step]:
    """A program that returns `yes` if all the tests hold."""
    steps = [_step(_RETURN, yes), _step(_RETURN, no)]
    for test in reversed(tests):
        jumps = (0, len(steps) - 1) if test.holds else (len(steps) - 1, 0)
        steps = [*test.steps, (test.comparison, *jumps, test.value), *steps]
    return steps


def leaving_for(groups: Collection[Address]) -> list[Step]:
    """A packet socket's program for outgoing packets to these groups, or to any if many."""
    tests = [_field(_WORD, _PACKET_TYPE, socket.PACKET_OUTGOING), *ROUTABLE, IGMP.negated()]
    if len(groups) > MOST_ALTERNATIVES:
        return program(tests)
    return program([*tests, _among(_IP + 16, groups)])


def _action(kind: str, verdict: int, parameters: bytes, more: bytes = b"") -> bytes:
    options = netlink.attribute(2, struct.pack("=8xi8x", verdict) + parameters) + more
    return netlink.attribute(1, kind.encode() + b"\0") + netlink.attribute(2, options)


def to_egress(interface: int) -> bytes:
    return _action("mirred", _STOLEN, struct.pack("=iI", 1, interface))


def copy_to_egress(interface: int) -> bytes:
    return _action("mirred", _CONTINUE, struct.pack("=iI", 2, interface))


def to_ingress(interface: int) -> bytes:
    return _action("mirred", _STOLEN, struct.pack("=iI", 3, interface))


def copy_to_ingress(interface: int) -> bytes:
    return _action("mirred", _CONTINUE, struct.pack("=iI", 4, interface))


def unmark(bits: int) -> bytes:
    mark = netlink.attribute(5, bytes(4)) + netlink.attribute(8, struct.pack("=I", bits))
    return _action("skbedit", _PIPE, b"", mark)


def unloop() -> bytes:
    """Packet sockets ignore a looped packet, and what is forwarded of it, unless this is done."""
    return _action(
        "skbedit", _PIPE, b"", netlink.attribute(7, struct.pack("=H", socket.PACKET_HOST))
    )


class Place(NamedTuple):
    """Where a filter is. Its methods give requests for `Netlink.do`."""

    interface: int
    hook: int
    priority: int

    def add(self, tests: Sequence[Test], *actions: bytes, handle: int = 1) -> bytes:
        """Add or replace a filter. Without an action, it only hides a packet from later ones."""
        listed = b"".join(netlink.attribute(*each) for each in enumerate(actions, 1))
        return self._request(program(tests), listed and netlink.attribute(1, listed), handle)

    def drop(self, tests: Sequence[Test], *, silently: bool = False) -> bytes:
        """Add a filter that drops. If it does so silently, the sender gets no error."""
        direct_action = netlink.attribute(8, struct.pack("=I", 1))
        return self._request(program(tests, _STOLEN if silently else _SHOT, _ALL), direct_action, 1)

    def remove(self) -> bytes:
        return tc.remove_filter(*self)

    def _request(self, steps: list[Step], more: bytes, handle: int) -> bytes:
        code = b"".join(struct.pack("=HBBI", *step) for step in steps)
        options = netlink.attribute(4, struct.pack("=H", len(steps))) + netlink.attribute(5, code)
        info = self.priority << 16 | socket.htons(ETH_P_ALL)
        body = struct.pack("=4xiIII", self.interface, handle, self.hook, info)
        body += netlink.attribute(1, b"bpf\0") + netlink.attribute(2, options + more)
        return netlink.request(rtnl.RTM_NEWTFILTER, netlink.CREATE, body)


def add_clsact(interface: int) -> bytes:
    """The kernel refuses this request if the device has a qdisc of the kind `ingress`."""
    qdisc = tc.message(interface, _CLSACT, handle=0xFFFF0000, attrs=[("TCA_KIND", "clsact")])
    return netlink.encoded(qdisc, rtnl.RTM_NEWQDISC, netlink.CREATE)


def remove_all(kernel: netlink.Netlink, interface: int) -> None:
    """Remove the plane's filters from a device, also those that a killed daemon has left."""
    for hook in INGRESS, EGRESS:
        body = struct.pack("=4xiIII", interface, 0, hook, 0)
        found = kernel.dump(netlink.request(rtnl.RTM_GETTFILTER, netlink.DUMP, body))
        priorities = {struct.unpack_from("=I", answer, 32)[0] >> 16 for answer in found}
        ours = priorities.intersection([*FIRST, *DIVERSIONS, SEGMENTATION])
        kernel.do([Place(interface, hook, each).remove() for each in sorted(ours, reverse=True)])
