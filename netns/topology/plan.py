"""The plan: a network's nodes, links, addresses and daemon settings, with every value decided.

A backend builds the network from a plan. The nodes and links are fixed once the lab starts.

A step is a timed action of a lab file, such as a link failure (steps.py). A step can change
`Port.up`, `Port.impairment` and `Node.config`. The change is made in the plan first and then passed
to the backend. So the plan always describes the network as it should be now.

Link n has the subnet 10.0.n.0/24 (10.1.0.0/24 follows 10.0.255.0/24). Its ports get the addresses
.1, .2 and so on, in the order of the lab file. Router n has the loopback address 10.255.0.n.
The members of an Anycast-RP set also share the loopback address 10.254.0.1.
A dual-stack lab also has IPv6 addresses, which addresses.py derives from these.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import msgspec
from msgspec import Struct

from netns.topology import addresses
from pimd.config.extended import config_type, from_json
from pimd.config.model import Config
from pimd.wire.address import IPV4, IPV6, Address, Family, Prefix, family_of, parse_address

# "frr" is FRRouting, and "troglobit" is the PIM-SM daemon in C from github.com/troglobit/pimd.
Kind: TypeAlias = Literal["pimd", "frr", "troglobit", "host"]
Metric: TypeAlias = Literal["hops", "cost", "delay"]

LOOPBACK_INDEX = 1  # the interface index of `lo`
# Ports start at this interface index, because the lowest ones may be in use.
# A loaded tunnel module puts devices such as gre0 into each new namespace, at the lowest indexes.
FIRST_PORT_INDEX = 64
_FIRST_SUBNET = parse_address("10.0.0.0")
_LOOPBACK_BASE = parse_address("10.255.0.0")
ANYCAST_RP = parse_address("10.254.0.1")


class Impairment(Struct, frozen=True, kw_only=True):
    """The link properties for the packets that one port sends.

    On a LAN they are applied once per packet, not once per receiver.
    """

    delay: float = 0.0  # seconds
    # The delay varies uniformly by up to this many seconds either way. Packets stay in order.
    jitter: float = 0.0
    rate: float | None = None  # bits a second; None: unlimited
    queue: int = 100  # the length of the transmit queue, in packets
    loss: float = 0.0  # the probability that a packet is lost, from 0 to 1
    mtu: int = 1500
    cost: int = 1  # for unicast routing


class Unicast(Struct, frozen=True, kw_only=True):
    """How unicast routes are computed."""

    igp: Literal["static", "ospf"] = "static"  # static: the lab computes and installs them
    metric: Metric = "cost"
    convergence: float = 0.0  # seconds from a link change until the new static routes are installed
    ecmp: bool = False  # whether a static route has all next hops of equal cost, or only the first


@dataclass(eq=False, slots=True)
class Node:
    """A router, or a host. A host has exactly one port."""

    name: str  # any text, so it is not safe in a file path, a shell command or a device name
    number: int  # from 1, among the routers or among the hosts
    kind: Kind
    slug: str  # a short name that is safe in a path; unique even if case is ignored
    domain: int | None = None  # the AS number in an interdomain lab; otherwise None
    config: Config = field(default_factory=config_type(), repr=False)  # for routers of any kind
    ports: list[Port] = field(default_factory=list, repr=False)
    anycast_rp: bool = False  # whether it also has the address ANYCAST_RP

    @property
    def is_router(self) -> bool:
        return self.kind != "host"

    @property
    def address(self) -> Address:
        """A router's loopback address (a /32 on `lo`), or the address of a host's interface."""
        return _LOOPBACK_BASE + self.number if self.is_router else self.ports[0].address

    def address_in(self, family: Family) -> Address:
        return addresses.in_family(self.address, family)

    def address_for(self, destination: Address) -> Address:
        """Return the node's own address in the family of `destination`, which may be a group."""
        return self.address_in(family_of(destination))

    def loopback_addresses(self, family: Family) -> list[Address]:
        """Return a router's addresses on `lo`. Its own comes first."""
        shared = [addresses.in_family(ANYCAST_RP, family)] if self.anycast_rp else []
        return [self.address_in(family), *shared]

    def all_addresses(self, family: Family) -> list[Address]:
        """Return the node's own address and those of its ports, without link-local ones."""
        of_ports = (port.address_in(family) for port in self.ports)
        return list(dict.fromkeys([*self.loopback_addresses(family), *of_ports]))

    def port(self, name: str | None) -> Port | None:
        """Return the port with this device name."""
        return next((port for port in self.ports if port.name == name), None)


@dataclass(eq=False, slots=True)
class Port:
    """A node's network device on a link."""

    node: Node
    link: Link
    name: str  # eth0, eth1, ...
    index: int  # the interface index (ifindex)
    address: Address  # its subnet is the link's
    impairment: Impairment
    up: bool = True  # the administrative state; see also `running`

    def address_in(self, family: Family) -> Address:
        return addresses.in_family(self.address, family)

    def neighbor_address(self, family: Family) -> Address:
        """Return the address by which neighbours know this port. In IPv6 it is link-local."""
        return self.address if family is IPV4 else addresses.link_local(self.address)

    @property
    def running(self) -> bool:
        """Whether the port is up and has carrier. A point-to-point link needs both ends up."""
        return self.up and (self.link.is_lan or all(port.up for port in self.link.ports))

    @property
    def mac(self) -> bytes:
        """A locally administered Ethernet address that ends in the port's IP address."""
        return b"\x02\x00" + self.address.to_bytes(4)

    @property
    def peers(self) -> list[Port]:
        """The other ports on the link."""
        return [port for port in self.link.ports if port is not self]

    @property
    def leads_to_other_domain(self) -> bool:
        """Whether a router of another domain is on the port's link."""
        own = self.node.domain
        return own is not None and any(p.node.domain not in (None, own) for p in self.link.ports)

    @property
    def leads_to(self) -> str:
        """The name of the node at the other end, or of the LAN."""
        return self.link.name if self.link.is_lan else self.peers[0].node.name


@dataclass(eq=False, slots=True)
class Link:
    """A point-to-point link, or a LAN with three or more ports."""

    name: str  # any text, unique
    number: int  # from 1
    ports: list[Port] = field(default_factory=list, repr=False)

    @property
    def is_lan(self) -> bool:
        return len(self.ports) > 2

    @property
    def subnet(self) -> Prefix:
        return Prefix(_FIRST_SUBNET + (self.number << 8), 24)

    def subnet_in(self, family: Family) -> Prefix:
        return addresses.prefix_in_family(self.subnet, family)


class Plan:
    """The nodes and links of a lab, with look-ups by address."""

    def __init__(self, name: str, unicast: Unicast | None = None) -> None:
        self.name = name  # any text
        self.unicast = unicast or Unicast()
        # If true, live nodes keep Linux's defaults for checksum offload, ARP and rp_filter.
        # Otherwise the lab turns offload and rp_filter off, and adds permanent ARP entries.
        self.linux_defaults = False
        self.ipv6 = False  # whether the nodes also have IPv6 addresses and routes
        self.nodes: dict[str, Node] = {}
        self.routers: list[Node] = []
        self.hosts: list[Node] = []
        self.links: list[Link] = []
        self._slugs: set[str] = set()

    def add_node(self, name: str, kind: Kind, domain: int | None = None) -> Node:
        slug = stem = slugify(name)
        serial = len(self.nodes)
        while slug.lower() in self._slugs:
            serial += 1
            slug = f"{stem}-{serial}"
        self._slugs.add(slug.lower())
        same_role = self.hosts if kind == "host" else self.routers
        node = self.nodes[name] = Node(name, len(same_role) + 1, kind, slug, domain)
        same_role.append(node)
        return node

    def add_link(self, name: str, ends: Sequence[tuple[Node, Impairment]]) -> Link:
        link = Link(name, len(self.links) + 1)
        self.links.append(link)
        for address, (node, impairment) in enumerate(ends, link.subnet.address + 1):
            count = len(node.ports)
            port = Port(node, link, f"eth{count}", FIRST_PORT_INDEX + count, address, impairment)
            node.ports.append(port)
            link.ports.append(port)
        return link

    @property
    def families(self) -> tuple[Family, ...]:
        return (IPV4, IPV6) if self.ipv6 else (IPV4,)

    @property
    def extensions(self) -> list[str]:
        """The modules that any router lists under its setting `extensions`."""
        return list(dict.fromkeys(name for r in self.routers for name in r.config.extensions))

    @property
    def anycast_rps(self) -> list[Node]:
        """The members of the Anycast-RP set."""
        return [router for router in self.routers if router.anycast_rp]

    def link_at(self, address: Address) -> Link | None:
        """Return the link whose subnet contains an address."""
        in_ipv4 = addresses.subnet_to_ipv4(address) if self.ipv6 else address
        number = ((in_ipv4 or 0) - _FIRST_SUBNET) >> 8
        return self.links[number - 1] if 0 < number <= len(self.links) else None

    def port_at(self, address: Address) -> Port | None:
        """Return the port that has an address, which may be link-local."""
        address = self._to_ipv4(address)
        link, number = self.link_at(address), address & 255
        return link.ports[number - 1] if link and 0 < number <= len(link.ports) else None

    def node_at(self, address: Address) -> Node | None:
        """Return the node that has an address, on a port or as its own loopback."""
        number = self._to_ipv4(address) - _LOOPBACK_BASE
        if 0 < number <= len(self.routers):
            return self.routers[number - 1]
        port = self.port_at(address)
        return port.node if port else None

    def nodes_at(self, address: Address) -> list[Node]:
        """Like `node_at`, but also for the address that the members of an Anycast-RP set share."""
        if self._to_ipv4(address) == ANYCAST_RP:
            return self.anycast_rps
        node = self.node_at(address)
        return [node] if node else []

    def _to_ipv4(self, address: Address) -> Address:
        """Return the IPv4 address from which an IPv6 address is derived, or 0 if there is none.

        An IPv4 address is returned unchanged.
        """
        return (addresses.to_ipv4(address) or 0) if self.ipv6 else address

    def to_json(self) -> bytes:
        """Serialise the current plan, for `from_json` in another process."""
        nodes = [(n.name, n.kind, n.domain, _raw(n.config)) for n in self.nodes.values()]
        links = [
            (link.name, [(port.node.name, port.impairment, port.up) for port in link.ports])
            for link in self.links
        ]
        anycast_rps = [router.name for router in self.anycast_rps]
        record = _SerializedPlan(
            self.name, self.unicast, nodes, links, self.linux_defaults, self.ipv6, anycast_rps
        )
        return msgspec.json.encode(record)

    @staticmethod
    def from_json(data: bytes) -> Plan:
        record = msgspec.json.decode(data, type=_SerializedPlan)
        plan = Plan(record.name, record.unicast)
        plan.linux_defaults, plan.ipv6 = record.linux_defaults, record.ipv6
        for name, kind, domain, config in record.nodes:
            plan.add_node(name, kind, domain).config = from_json(bytes(config))
        for name in record.anycast_rps:
            plan.nodes[name].anycast_rp = True
        for name, ends in record.links:
            link = plan.add_link(
                name, [(plan.nodes[node], impairment) for node, impairment, _ in ends]
            )
            for port, (_, _, up) in zip(link.ports, ends, strict=True):
                port.up = up
        return plan

    def __reduce__(self) -> tuple[Callable[[bytes], Plan], tuple[bytes]]:
        # Default pickling would recurse from node to node and overflow the stack.
        return Plan.from_json, (self.to_json(),)


class _SerializedPlan(Struct):
    """The form in which a plan is encoded as JSON."""

    name: str
    unicast: Unicast
    nodes: list[tuple[str, Kind, int | None, msgspec.Raw]]  # name, kind, domain, configuration
    # Each link's name, and the node, impairment and `up` of each of its ports.
    links: list[tuple[str, list[tuple[str, Impairment, bool]]]]
    linux_defaults: bool = False
    ipv6: bool = False
    anycast_rps: list[str] = []


def _raw(config: Config) -> msgspec.Raw:
    """Encode a configuration as raw JSON, so that it can later be decoded separately.

    Each configuration needs its own class for decoding, which depends on its extensions.
    """
    return msgspec.Raw(msgspec.json.encode(config))


def slugify(name: str) -> str:
    """Return a short form of a name in [A-Za-z0-9_-]. Two names can have the same slug."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9_]+", "-", plain).strip("-")[:24] or "unnamed"
