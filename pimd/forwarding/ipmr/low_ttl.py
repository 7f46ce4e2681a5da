"""Reports multicast packets that arrive with TTL 1, which ipmr drops without telling the daemon."""

import socket
from collections.abc import Mapping
from contextlib import suppress

from pimd.core.io import Reason, Upcall
from pimd.forwarding.ipmr import conditions
from pimd.forwarding.links import ETHERTYPES
from pimd.forwarding.sockopts import attach_program
from pimd.wire import ip
from pimd.wire.address import IPV4, IPV6, Family

_LOAD_BYTE, _LOAD_WORD, _EQUAL, _AT_LEAST, _RETURN = 0x30, 0x20, 0x15, 0x35, 0x06
# This classic BPF program accepts the IP header of a packet if the TTL (byte 8) is 1, the protocol
# (byte 9) is not IGMP, and the destination (byte 16) is a routable group. Each instruction has an
# opcode, the number of instructions to skip if true, the number if false, and an operand.
_IPV4_PROGRAM = [
    (_LOAD_BYTE, 0, 0, 8),
    (_EQUAL, 0, 6, 1),  # the TTL
    (_LOAD_BYTE, 0, 0, 9),
    (_EQUAL, 4, 0, socket.IPPROTO_IGMP),
    (_LOAD_WORD, 0, 0, 16),
    (_AT_LEAST, 0, 2, 0xE0000100),  # the destination is from 224.0.1.0
    (_AT_LEAST, 1, 0, 0xF0000000),  # to 239.255.255.255
    (_RETURN, 0, 0, ip.HEADER_SIZE),
    (_RETURN, 0, 0, 0),
]
_IPV6_CONDITIONS = [
    conditions.ttl_above(1, IPV6).negated(),
    conditions.has_hop_by_hop_header().negated(),  # this leaves out MLD, which has that header
    *conditions.routable(IPV6),
]
_PROGRAMS = {IPV4: _IPV4_PROGRAM, IPV6: conditions.program(_IPV6_CONDITIONS, IPV6.header_size)}
_SAMPLE_SIZE = 16  # packets that are read in one second


class LowTtlMonitor:
    """A packet socket that is read once a second.

    The kernel drops what does not fit the socket's small buffer, so a fast flow costs the daemon
    little.
    """

    def __init__(self, family: Family) -> None:
        self._header_size = family.header_size
        protocol = socket.htons(ETHERTYPES[family])
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, protocol)
        self._socket.setblocking(False)
        # The size is in bytes. Only a few packets fit, and `read` takes at most `_SAMPLE_SIZE`.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
        attach_program(self._socket, _PROGRAMS[family])

    def read(self, indexes: Mapping[str, int]) -> list[Upcall]:
        """Return one upcall for each flow found.

        `indexes` maps attached interfaces' names to indexes.
        """
        found = {}
        with suppress(BlockingIOError):
            for _ in range(_SAMPLE_SIZE):
                header, (name, *_) = self._socket.recvfrom(self._header_size)
                if name in indexes and len(header) == self._header_size:
                    found[ip.addresses(header)] = indexes[name]
        return [Upcall(Reason.LOW_TTL, *flow, interface) for flow, interface in found.items()]

    def close(self) -> None:
        self._socket.close()
