"""Multicast routes as rtnetlink messages, in the family that pyroute2 has no class for."""

import struct
from functools import lru_cache
from typing import Any, NamedTuple

from pyroute2.netlink import nlmsg
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from pimd.forwarding import netlink
from pimd.wire.address import Address

FAMILY = 128  # RTNL_FAMILY_IPMR

_MULTICAST = 5
_BY_DAEMON = 17  # RTPROT_MROUTED: the route goes when the multicast routing socket closes
_NEXT_HOP = struct.Struct("=HBBi")  # length, flags, TTL threshold, interface
_FLOW = struct.Struct("!I4sI")  # the source, the next attribute's header, and the group
_FLOW_AT = 32  # past the two headers and the first attribute's own


class _Message(nlmsg):  # type: ignore[misc]
    prefix = "RTA_"
    fields = rtmsg.fields
    nla_map = (
        (1, "RTA_DST", "be32"),
        (2, "RTA_SRC", "be32"),
        (3, "RTA_IIF", "uint32"),
        (9, "RTA_MULTIPATH", "cdata"),
        (15, "RTA_TABLE", "uint32"),
    )


class Route(NamedTuple):
    table: int
    source: Address
    group: Address
    iif: int
    oifs: frozenset[int]  # interfaces, not VIFs


def add(table: int, source: Address, group: Address, iif: int, vifs: frozenset[int]) -> bytes:
    return _filled(_template(RTM_NEWROUTE, table, iif, vifs), source, group)


def remove(table: int, source: Address, group: Address) -> bytes:
    return _filled(_template(RTM_DELROUTE, table, 0, frozenset()), source, group)


def read_all(kernel: netlink.Netlink) -> list[Route]:
    """The resolved routes of every table."""
    request = _Message()
    request["family"] = FAMILY
    routes = []
    for answer in kernel.dump(netlink.encoded(request, RTM_GETROUTE, netlink.DUMP)):
        message = _Message(answer)
        message.decode()
        found: dict[str, Any] = {each[0]: each[1] for each in message["attrs"]}
        if message["family"] == FAMILY and "RTA_IIF" in found:
            oifs = frozenset(
                hop[3] for hop in _NEXT_HOP.iter_unpack(found.get("RTA_MULTIPATH", b""))
            )
            keys = "RTA_TABLE", "RTA_SRC", "RTA_DST", "RTA_IIF"
            table, source, group, iif = (found[key] for key in keys)
            routes.append(Route(table, source, group, iif, oifs))
    return routes


def _filled(template: bytes, source: Address, group: Address) -> bytes:
    flow = _FLOW.pack(source, template[_FLOW_AT + 4 : _FLOW_AT + 8], group)
    return template[:_FLOW_AT] + flow + template[_FLOW_AT + _FLOW.size :]


@lru_cache(maxsize=4096)
def _template(kind: int, table: int, iif: int, vifs: frozenset[int]) -> bytes:
    """The message for any (S,G). The kernel takes next hops by position, one for each VIF."""
    message = _Message()
    message.update(family=FAMILY, dst_len=32, src_len=32, proto=_BY_DAEMON, type=_MULTICAST)
    message["attrs"] = [("RTA_SRC", 0), ("RTA_DST", 0), ("RTA_TABLE", table)]
    if iif:
        message["attrs"].append(("RTA_IIF", iif))
    if vifs:
        hops = (_NEXT_HOP.pack(_NEXT_HOP.size, 0, vif in vifs, 0) for vif in range(max(vifs) + 1))
        message["attrs"].append(("RTA_MULTIPATH", b"".join(hops)))
    return netlink.encoded(message, kind)
