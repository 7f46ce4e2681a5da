"""Installs static unicast routes in the nodes. Only changes are sent, in netlink batches."""

import errno
from collections.abc import Iterable, Iterator
from socket import AF_INET, AF_INET6
from typing import Any

from pyroute2 import NetlinkError
from pyroute2.netlink import NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from netns.live.network import Network
from netns.live.tables import StaticRoute, Table
from netns.topology.plan import Node, Port
from pimd.wire.address import IPV4, Address, Prefix, format_address, parse_address

_RT_TABLE_MAIN, _RTPROT_STATIC, _RTN_UNICAST = 254, 4, 1
_BATCH = 64  # netlink requests in one write; their replies must fit in the socket's buffer
_CHANGED_BY_USER = errno.ESRCH, errno.ENETUNREACH, errno.EHOSTUNREACH, errno.ENETDOWN


class Routes:
    """The static routes that the lab has installed in each node."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._tables: dict[Node, Table] = {}

    async def replace(self, node: Node, table: Table) -> None:
        # The table may have been computed before one of its ports went down.
        running = {port.index for port in node.ports if port.running}
        new = {
            prefix: route._replace(next_hops=next_hops)
            for prefix, route in table.items()
            if (next_hops := tuple(hop for hop in route.next_hops if hop[0] in running))
        }
        old, self._tables[node] = self._tables.get(node, {}), new
        await self._send(node, list(_changes(old, new)))

    async def withdraw(self, ports: Iterable[Port]) -> None:
        """Remove the routes through any of these ports that is not running."""
        for port in ports:
            if not port.running and port.node in self._tables:
                await self.replace(port.node, self._tables[port.node])

    async def next_hop(self, node: Node, destination: Address) -> Address | None:
        netlink = self._network.nodes[node].netlink
        try:
            (route,) = await netlink.route("get", dst=format_address(destination))
        except NetlinkError:
            return None
        if route["type"] != _RTN_UNICAST:
            return None
        return parse_address(route.get("gateway")) if route.get("gateway") else destination

    async def _send(self, node: Node, messages: list[Any]) -> None:
        netlink = self._network.nodes[node].netlink
        for first in range(0, len(messages), _BATCH):
            try:
                async for _ in netlink.nlm_request_batch(messages[first : first + _BATCH]):
                    pass
            except NetlinkError:
                await self._send_singly(netlink, messages[first : first + _BATCH])

    @staticmethod
    async def _send_singly(netlink: Any, messages: list[Any]) -> None:
        """Send requests one by one.

        A user may have removed a route or an address in the node, so those errors are ignored.
        """
        for message in messages:
            try:
                async for _ in netlink.nlm_request_batch([message]):
                    pass
            except NetlinkError as error:
                if error.code not in _CHANGED_BY_USER:
                    raise


def _changes(old: Table, new: Table) -> Iterator[Any]:
    """Yield the netlink requests. Additions come first, so that a prefix always has a route."""
    for prefix, route in new.items():
        if old.get(prefix) != route:
            yield _message(RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, prefix, route)
    for prefix, route in old.items():
        # Linux keeps routes with different metrics side by side, so the old one must be deleted.
        if prefix not in new or new[prefix].metric != route.metric:
            yield _message(RTM_DELROUTE, 0, prefix, route)


def _message(kind: int, flags: int, prefix: Prefix, route: StaticRoute) -> Any:
    message = rtmsg()
    message["header"].update(type=kind, flags=NLM_F_REQUEST | NLM_F_ACK | flags)
    message.update(
        family=AF_INET if prefix.family is IPV4 else AF_INET6,
        dst_len=prefix.length,
        table=_RT_TABLE_MAIN,
        proto=_RTPROT_STATIC,
        type=_RTN_UNICAST,
    )
    attributes: list[tuple[str, object]] = [
        ("RTA_DST", format_address(prefix.address)),
        ("RTA_PRIORITY", route.metric),
    ]
    gateways = [(index, ("RTA_GATEWAY", format_address(each))) for index, each in route.next_hops]
    if len(gateways) == 1:
        ((index, gateway),) = gateways
        attributes += gateway, ("RTA_OIF", index)
    else:
        hops = [{"oif": index, "attrs": [gateway]} for index, gateway in gateways]
        attributes.append(("RTA_MULTIPATH", hops))
    message["attrs"] = attributes
    return message
