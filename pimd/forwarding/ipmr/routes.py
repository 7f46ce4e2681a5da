"""Builds and reads the rtnetlink messages for multicast routes (RTNL_FAMILY_IPMR and IP6MR).

Through rtnetlink, only IPv4 routes can be written. IPv6 routes can only be read in this way, and
the module `mroute` writes them.

pyroute2 has no class for these families. Encoding is slow, so a message is encoded once for each
set of interfaces, and the source and group are then written into a copy.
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
from pimd.forwarding.plane import Vrf
from pimd.wire.address import IPV4, IPV6, Address, Family, family_of

FAMILIES = {IPV4: 128, IPV6: 129}  # RTNL_FAMILY_IPMR and RTNL_FAMILY_IP6MR

_MULTICAST = 5
_LAST_METRIC = 2**32 - 1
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
    """Return the request that adds or replaces an IPv4 route. `iif` is an interface index."""
    return _filled(_template(RTM_NEWROUTE, table, iif, vifs), source, group)


def remove(table: int, source: Address, group: Address) -> bytes:
    """Return the request that removes an IPv4 route."""
    return _filled(_template(RTM_DELROUTE, table, 0, frozenset()), source, group)


def read(kernel: netlink.Netlink, source: Address, group: Address) -> Route | None:
    """Read one IPv4 route of the default table."""
    question = _filled(_template(RTM_GETROUTE, 0, 0, frozenset()), source, group)
    return next(iter(_decode_all(kernel.dump(question), IPV4)), None)


def read_all(
    kernel: netlink.Netlink, family: Family = IPV4, without_iif: bool = False
) -> list[Route]:
    """Read the resolved routes of every table.

    With `without_iif`, also read those that have no incoming interface, as after its deletion.
    Their `iif` is 0.
    """
    request = _Message()
    request["family"] = FAMILIES[family]
    answers = kernel.dump(netlink.encoded(request, RTM_GETROUTE, netlink.DUMP))
    return _decode_all(answers, family, without_iif)


def unicast_interface(kernel: netlink.Netlink, address: Address, vrf: Vrf | None = None) -> int:
    """Return the interface of the unicast route to an address, or 0 if there is none."""
    family = family_of(address)
    body = struct.pack("=BB10x", socket.AF_INET if family is IPV4 else socket.AF_INET6, family.bits)
    body += netlink.attribute(_DST, family.pack(address))
    if vrf:
        body += netlink.attribute(_OIF, struct.pack("=I", vrf.index))
    for answer in kernel.dump(netlink.request(RTM_GETROUTE, 0, body)):
        return int.from_bytes(
            netlink.attributes(answer, _ATTRIBUTES_AT).get(_OIF, b""), sys.byteorder
        )
    return 0


def accept_ipv6_multicast(kernel: netlink.Netlink, interface: int, vrf: Vrf) -> None:
    """Give a VRF's register device the route ff00::/8, which other devices get from the kernel.

    Without it, the kernel drops the multicast that arrives on the device. The route has the worst
    metric, so that no local sender uses it.
    """
    message = rtmsg()
    message.update(family=socket.AF_INET6, dst_len=IPV6.multicast.length, type=_MULTICAST)
    message["attrs"] = [
        ("RTA_DST", IPV6.format(IPV6.multicast.address)),
        ("RTA_OIF", interface),
        ("RTA_TABLE", vrf.table),
        ("RTA_PRIORITY", _LAST_METRIC),
    ]
    kernel.do([netlink.encoded(message, RTM_NEWROUTE, netlink.CREATE)])


def loops_back(kernel: netlink.Netlink, group: Address, interface: int) -> bool:
    """Whether local sockets get a copy of what ipmr forwards to an IPv4 group on an interface."""
    body = struct.pack("=BB10x", socket.AF_INET, 32) + netlink.attribute(_DST, group.to_bytes(4))
    body += netlink.attribute(_OIF, struct.pack("=I", interface))
    answers = kernel.dump(netlink.request(RTM_GETROUTE, 0, body))
    return all(struct.unpack_from("=I", answer, _FLAGS_AT)[0] & _LOCAL for answer in answers)


def _decode_all(answers: list[bytes], family: Family, without_iif: bool = False) -> list[Route]:
    decoded = (_decoded(answer, family) for answer in answers)
    return [route for route in decoded if route and (route.iif or without_iif)]


def _decoded(answer: bytes, family: Family) -> Route | None:
    found = netlink.attributes(answer, _ATTRIBUTES_AT)
    if answer[_FAMILY_AT] != FAMILIES[family] or _SRC not in found:
        return None
    table, iif = (int.from_bytes(found.get(kind, b""), sys.byteorder) for kind in (_TABLE, _IIF))
    oifs = frozenset(hop[3] for hop in _NEXT_HOP.iter_unpack(found.get(_MULTIPATH, b"")))
    return Route(table, family.unpack(found[_SRC]), family.unpack(found[_DST]), iif, oifs)


def _filled(template: bytes, source: Address, group: Address) -> bytes:
    """Return a template with this source and group written into it."""
    flow = _FLOW.pack(source, template[_FLOW_AT + 4 : _FLOW_AT + 8], group)
    return template[:_FLOW_AT] + flow + template[_FLOW_AT + _FLOW.size :]


@lru_cache(maxsize=4096)
def _template(kind: int, table: int, iif: int, vifs: frozenset[int]) -> bytes:
    """Encode a message whose source and group are zero.

    The message has one next hop for each VIF, because the kernel takes a next hop's position in the
    list as its VIF number.
    """
    message = _Message()
    message.update(family=FAMILIES[IPV4], dst_len=32, src_len=32, proto=_BY_DAEMON, type=_MULTICAST)
    message["attrs"] = [("RTA_SRC", 0), ("RTA_DST", 0), ("RTA_TABLE", table)]
    if iif:
        message["attrs"].append(("RTA_IIF", iif))
    if vifs:
        hops = (_NEXT_HOP.pack(_NEXT_HOP.size, 0, vif in vifs, 0) for vif in range(max(vifs) + 1))
        message["attrs"].append(("RTA_MULTIPATH", b"".join(hops)))
    return netlink.encoded(message, kind)
