"""Creates a network namespace for each node, with its devices and addresses.

A port is a node's network device on a link. Every port is one end of a veth pair. The other end is
in the supervisor's own network namespace, called the wiring namespace, where links.py connects and
impairs the links. So the lab puts no qdisc or filter on a node's own devices.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from socket import AF_INET, AF_INET6
from typing import Any

from pyroute2 import AsyncIPRoute

from netns.live import kernel
from netns.live.devices import MAX_MTU, Device, port_peer
from netns.topology.plan import LOOPBACK_INDEX, Node, Plan, Port
from pimd.wire.address import IPV4, IPV6, Address, family_of, format_address

_NO_IPV6 = {"ipv6/conf/all/disable_ipv6": 1, "ipv6/conf/default/disable_ipv6": 1}
# A new namespace inherits the machine's sysctls, so every relevant one is set explicitly.
_DEVICE_SYSCTLS = {
    "rp_filter": 0,
    "accept_redirects": 0,
    "send_redirects": 0,
    "force_igmp_version": 0,
    "ignore_routes_with_linkdown": 1,
}
# This table is used instead of `_DEVICE_SYSCTLS` if the lab file has `linux_defaults: true`. It has
# Linux's own values, and the loose rp_filter that systemd sets on Debian and Ubuntu. It does not
# set accept_redirects.
_LINUX_DEFAULTS = {
    "rp_filter": 2,
    "send_redirects": 1,
    "force_igmp_version": 0,
    "ignore_routes_with_linkdown": 0,
}
# The IPv6 sysctls of a dual-stack lab. The nodes have only the addresses that the lab gives them,
# and can use those at once, without Duplicate Address Detection.
_IPV6_SYSCTLS = {
    "disable_ipv6": 0,
    "addr_gen_mode": 1,  # the kernel adds no link-local address
    "accept_dad": 0,
    "accept_ra": 0,
    "keep_addr_on_down": 1,  # as in IPv4
    "force_mld_version": 0,
}
_MEMBERSHIP_LIMIT = {"ipv4/igmp_max_memberships": 4096}
_WIRING_SYSCTLS = _NO_IPV6 | {
    "ipv4/ip_forward": 0,
    "bridge/bridge-nf-call-iptables": 0,
    "bridge/bridge-nf-call-ip6tables": 0,
}
# The interface index of the device that `_add_loopback_tun` creates. It is higher than any port's.
_TUN_INDEX = 1_000_000
_NUD_PERMANENT = 0x80
_IFA_F_NODAD = 0x02
# On a LAN with more ports than this, hosts get no permanent ARP entries for other hosts.
_MAX_PORTS_WITHOUT_ARP = 32


class Namespace:
    """A network namespace, and a netlink socket in it."""

    netlink: Any

    def __init__(self, descriptor: int, wiring_descriptor: int) -> None:
        self.descriptor = descriptor
        self._wiring_descriptor = wiring_descriptor

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Enter the namespace temporarily. Sockets that are created inside stay in it."""
        kernel.setns(self.descriptor, kernel.NET)
        try:
            yield
        finally:
            kernel.setns(self._wiring_descriptor, kernel.NET)

    async def prepare(self, sysctls: dict[str, int]) -> None:
        """Set the namespace's sysctls, and open its netlink socket."""
        with self.entered():
            for name, value in sysctls.items():
                kernel.set_sysctl(name, value)
            self.netlink = AsyncIPRoute()
            await self.netlink.setup_endpoint()

    async def add_address(self, index: int, address: Address, length: int) -> None:
        flags = {"flags": _IFA_F_NODAD} if family_of(address) is IPV6 else {}
        await self.netlink.addr(
            "add", index=index, address=format_address(address), prefixlen=length, **flags
        )


class Network:
    """The namespaces of a lab: one for each node, and the wiring namespace."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        wiring_descriptor = kernel.open_namespace("net")
        self.wiring = Namespace(wiring_descriptor, wiring_descriptor)
        self.nodes: dict[Node, Namespace] = {}

    async def add_nodes(self) -> None:
        await self.wiring.prepare(_WIRING_SYSCTLS)
        for node in self.plan.nodes.values():
            kernel.unshare(kernel.NET)
            namespace = Namespace(kernel.open_namespace("net"), self.wiring.descriptor)
            self.nodes[node] = namespace
            # A pimd router keeps the kernel's default limit on a socket's group memberships,
            # because pimd must work within it on real machines too. Hosts and other daemons get a
            # higher limit. That includes ospfd, which shares the namespace of its router.
            raise_limit = node.kind != "pimd" or self.plan.unicast.igp == "ospf"
            # ip_forward is set first, because a change of it resets other sysctls.
            forwarding = {"ipv4/ip_forward": int(node.is_router)}
            if node.anycast_rp:
                # It may have to forward the Register-Stops of another Anycast-RP member. Their
                # source is the shared RP address, which this router has too, so Linux would drop
                # them without accept_local.
                forwarding["ipv4/conf/all/accept_local"] = 1
            device_sysctls = _for_all_devices("ipv4", self._device_sysctls)
            await namespace.prepare(
                forwarding
                | self._ipv6_sysctls(node)
                | device_sysctls
                | (_MEMBERSHIP_LIMIT if raise_limit else {})
            )
            await namespace.netlink.link("set", index=LOOPBACK_INDEX, state="up")
            if node.is_router:
                for family in self.plan.families:
                    for address in node.loopback_addresses(family):
                        await namespace.add_address(LOOPBACK_INDEX, address, family.bits)
                if node.kind == "troglobit":
                    await _add_loopback_tun(namespace, format_address(node.address))

    @property
    def _device_sysctls(self) -> dict[str, int]:
        return _LINUX_DEFAULTS if self.plan.linux_defaults else _DEVICE_SYSCTLS

    def _ipv6_sysctls(self, node: Node) -> dict[str, int]:
        if not self.plan.ipv6:
            return _NO_IPV6
        # Only some of IPv4's device sysctls exist in IPv6. `prepare` ignores the missing ones.
        own = {"forwarding": int(node.is_router)} | _IPV6_SYSCTLS | self._device_sysctls
        return _for_all_devices("ipv6", own)

    def veth_peer(self, device: Device) -> dict[str, Any]:
        """Describe a veth's end in the wiring namespace. pyroute2's `peer` cannot set an index."""
        attributes = {"IFNAME": device.name, "MTU": MAX_MTU, "NET_NS_FD": self.wiring.descriptor}
        return {"index": device.ifindex, "attrs": [(f"IFLA_{k}", v) for k, v in attributes.items()]}

    async def add_port(self, port: Port) -> None:
        """Create a port's veth pair. The node's end is up, but has no carrier yet."""
        namespace = self.nodes[port.node]
        await namespace.netlink.link(
            "add",
            kind="veth",
            ifname=port.name,
            index=port.index,
            address=port.mac.hex(":"),
            mtu=port.impairment.mtu,
            VETH_INFO_PEER=self.veth_peer(port_peer(port)),
        )
        if not self.plan.linux_defaults:
            with namespace.entered():
                kernel.stop_checksum_offload(port.name)
        await namespace.add_address(port.index, port.address, port.link.subnet.length)
        await namespace.netlink.link("set", index=port.index, state="up")
        for address in self._ipv6_addresses(port):
            await namespace.add_address(port.index, address, port.link.subnet_in(IPV6).length)
        if self.plan.linux_defaults:
            return
        # With permanent neighbour entries, no packet is delayed or reordered by ARP or NDP.
        for peer in port.peers:
            if (
                port.node.is_router
                or peer.node.is_router
                or len(port.link.ports) <= _MAX_PORTS_WITHOUT_ARP
            ):
                for address in peer.address, *self._ipv6_addresses(peer):
                    await namespace.netlink.neigh(
                        "add",
                        family=AF_INET if family_of(address) is IPV4 else AF_INET6,
                        ifindex=port.index,
                        dst=format_address(address),
                        lladdr=peer.mac.hex(":"),
                        state=_NUD_PERMANENT,
                    )

    def _ipv6_addresses(self, port: Port) -> list[Address]:
        """The port's own addresses: the link-local one, which neighbours use, and the global."""
        return [port.neighbor_address(IPV6), port.address_in(IPV6)] if self.plan.ipv6 else []


def _for_all_devices(protocol: str, sysctls: dict[str, int]) -> dict[str, int]:
    return {
        f"{protocol}/conf/{scope}/{name}": value
        for scope in ("all", "default")
        for name, value in sysctls.items()
    }


async def _add_loopback_tun(namespace: Namespace, address: str) -> None:
    """Add the loopback address to a tun device, for troglobit's pimd.

    That daemon ignores `lo`, and accepts a /32 only on a point-to-point device.
    """
    with namespace.entered():
        kernel.add_tun("stub", _TUN_INDEX)
    await namespace.netlink.link("set", index=_TUN_INDEX, state="up")
    await namespace.netlink.addr("add", index=_TUN_INDEX, address=address, prefixlen=32)
