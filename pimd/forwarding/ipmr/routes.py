"""Builds and reads the rtnetlink messages for multicast routes (RTNL_FAMILY_IPMR).

pyroute2 has no class for this family. Encoding is slow, so a message is encoded once for each set
of interfaces, and the source and group are then written into a copy.
"""

import socket
import struct
import sys
from functools import lru_cache
from typing import NamedTuple

from pyroute2.netlink import nlmsg
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from pimd.forwarding import netlink
from pimd.wire.address import Address

FAMILY = 128  # RTNL_FAMILY_IPMR

_MULTICAST = 5
_BY_DAEMON = 17  # RTPROT_MROUTED: closing the multicast routing socket removes the route
_NEXT_HOP = struct.Struct("=HBBi")  # length, flags, TTL threshold, interface
_FLOW = struct.Struct("!I4sI")  # the source, the next attribute's header, and the group
_LOCAL = 1 << 31  # RTCF_LOCAL
_FAMILY_AT, _FLAGS_AT, _ATTRIBUTES_AT = 16, 24, 28
_DST, _SRC, _IIF, _OIF, _MULTIPATH, _TABLE = 1, 2, 3, 4, 9, 15
_FLOW_AT = 32  # the offset after the netlink header, the route header and one attribute header


class _Message(nlmsg):  # type: ignore[misc]
    """A route message with only the attributes that multicast routes use."""

    prefix = "RTA_"
    fields = rtmsg.fields
    nla_map = (
        (_DST, "RTA_DST", "be32"),
        (_SRC, "RTA_SRC", "be32"),
        (_IIF, "RTA_IIF", "uint32"),
        (_MULTIPATH, "RTA_MULTIPATH", "cdata"),
        (_TABLE, "RTA_TABLE", "uint32"),
    )


class Route(NamedTuple):
    """A multicast route, as read from the kernel."""

    table: int
    source: Address
    group: Address
    iif: int
    oifs: frozenset[int]  # interface indexes, not VIF numbers


def add(table: int, source: Address, group: Address, iif: int, vifs: frozenset[int]) -> bytes:
    """Return the request that adds or replaces a route. `iif` is an interface index."""
    return _filled(_template(RTM_NEWROUTE, table, iif, vifs), source, group)


def remove(table: int, source: Address, group: Address) -> bytes:
    """Return the request that removes a route."""
    return _filled(_template(RTM_DELROUTE, table, 0, frozenset()), source, group)


def read(kernel: netlink.Netlink, source: Address, group: Address) -> Route | None:
    """Read one route of the default table."""
    question = _filled(_template(RTM_GETROUTE, 0, 0, frozenset()), source, group)
    return next(filter(None, map(_decoded, kernel.dump(question))), None)


def read_all(kernel: netlink.Netlink) -> list[Route]:
    """Read the resolved routes of every table."""
    request = _Message()
    request["family"] = FAMILY
    answers = kernel.dump(netlink.encoded(request, RTM_GETROUTE, netlink.DUMP))
    return list(filter(None, map(_decoded, answers)))


def unicast_interface(kernel: netlink.Netlink, address: Address) -> int:
    """Return the interface of the unicast route to an address, or 0 if there is none."""
    body = struct.pack("=BB10x", socket.AF_INET, 32) + netlink.attribute(_DST, address.to_bytes(4))
    for answer in kernel.dump(netlink.request(RTM_GETROUTE, 0, body)):
        return int.from_bytes(
            netlink.attributes(answer, _ATTRIBUTES_AT).get(_OIF, b""), sys.byteorder
        )
    return 0


def loops_back(kernel: netlink.Netlink, group: Address, interface: int) -> bool:
    """Whether local sockets get a copy of what the kernel forwards to a group on an interface."""
    body = struct.pack("=BB10x", socket.AF_INET, 32) + netlink.attribute(_DST, group.to_bytes(4))
    body += netlink.attribute(_OIF, struct.pack("=I", interface))
    answers = kernel.dump(netlink.request(RTM_GETROUTE, 0, body))
    return all(struct.unpack_from("=I", answer, _FLAGS_AT)[0] & _LOCAL for answer in answers)


def _decoded(answer: bytes) -> Route | None:
    found = netlink.attributes(answer, _ATTRIBUTES_AT)
    if answer[_FAMILY_AT] != FAMILY or _IIF not in found:
        return None
    table, iif = (int.from_bytes(found[kind], sys.byteorder) for kind in (_TABLE, _IIF))
    oifs = frozenset(hop[3] for hop in _NEXT_HOP.iter_unpack(found.get(_MULTIPATH, b"")))
    return Route(table, int.from_bytes(found[_SRC]), int.from_bytes(found[_DST]), iif, oifs)


def _filled(template: bytes, source: Address, group: Address) -> bytes:
    """Return a template with this source and group written into it."""
    flow = _FLOW.pack(source, template[_FLOW_AT + 4 : _FLOW_AT + 8], group)
    return template[:_FLOW_AT] + flow + template[_FLOW_AT + _FLOW.size :]


@lru_cache(maxsize=4096)
def _template(kind: int, table: int, iif: int, vifs: frozenset[int]) -> bytes:
    """Encode a message whose source and group are zero.

    The kernel takes the next hops by position, one for each VIF.
    """
    message = _Message()
    message.update(family=FAMILY, dst_len=32, src_len=32, proto=_BY_DAEMON, type=_MULTICAST)
    message["attrs"] = [("RTA_SRC", 0), ("RTA_DST", 0), ("RTA_TABLE", table)]
    if iif:
        message["attrs"].append(("RTA_IIF", iif))
    if vifs:
        hops = (_NEXT_HOP.pack(_NEXT_HOP.size, 0, vif in vifs, 0) for vif in range(max(vifs) + 1))
        message["attrs"].append(("RTA_MULTIPATH", b"".join(hops)))
    return netlink.encoded(message, kind)
