"""The inputs and outputs of the router core, as plain data.

The daemon translates them from and to Linux, and the simulator from and to its model of a network.
An interface is identified by its index (ifindex), which is greater than 0. "The plane" is the
forwarding plane, which forwards the data packets. An "entry" is one of its forwarding entries.
"""

from collections.abc import Callable
from enum import Enum
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

from msgspec import Struct

from pimd.wire.address import ANY, IPV6, Address, Prefix

# The IP type-of-service byte of routing protocols: precedence 6, Internetwork Control (RFC 791).
CONTROL_TOS = 0xC0

# Inputs


class LinkAddress(NamedTuple):
    """One IP address of a network device."""

    address: Address
    subnet: Prefix  # on a point-to-point link, this is the prefix of the other end


class Link(Struct, frozen=True):
    """A network device of the machine.

    The core also learns of devices that are not configured for PIM, because any address of the
    machine can be an RP address.
    """

    index: int
    name: str
    up: bool  # it is enabled and has carrier
    mtu: int
    # The addresses in the router's address family. The primary address, which in IPv6 is
    # link-local, comes first. Addresses that are still in duplicate address detection are left out.
    addresses: tuple[LinkAddress, ...]
    parent: int = 0  # for a macvlan or ipvlan, the index of the device whose link it shares


class NextHop(NamedTuple):
    """One next hop of a unicast route."""

    interface: int
    gateway: Address | None  # None if the destination is directly connected


class Route(Struct, frozen=True):
    """The best unicast route to an address. Asserts carry its preference and its metric."""

    next_hops: tuple[NextHop, ...]
    preference: int = 0  # the administrative distance
    metric: int = 0
    prefix_length: int = IPV6.bits  # of the route's prefix; the default is the longest possible


class Reason(Enum):
    """Why the forwarding plane reports a data packet to the core."""

    # The flow has no entry. The plane queues its first packets until an entry is installed.
    MISS = "miss"
    # The packet failed the RPF check and was dropped. These reports are rate-limited.
    WRONG_INTERFACE = "wrong-interface"
    PUNT = "punt"  # An entry with `punt` set accepted the packet. Every such packet is reported.
    # The packet had TTL 1 and was dropped. These reports are rate-limited, and not every plane can
    # make them.
    LOW_TTL = "low-ttl"


class Upcall(Struct, frozen=True):
    """A report from the forwarding plane about a data packet."""

    reason: Reason
    source: Address
    group: Address
    interface: int  # the interface on which the packet arrived
    # The packet as it arrived. It is always present for PUNT, and for WRONG_INTERFACE if the plane
    # can provide it.
    packet: bytes = b""


class FlowCount(NamedTuple):
    """The counters of a forwarding entry since it was created. Replacing the entry keeps them."""

    packets: int = 0  # accepted on an incoming interface
    octets: int = 0  # the sum of the IP lengths of those packets
    # The packets that were dropped because they failed the RPF check.
    wrong_interface: int = 0


# The core calls the next three functions, which must never block. A `Clock` returns the time in
# seconds.
Clock: TypeAlias = Callable[[], float]
# A `Rib` (routing information base) returns the unicast route to an address.
Rib: TypeAlias = Callable[[Address], Route | None]
# A `Meter` takes a source and a group, and returns the counters of their forwarding entry, or None
# if there is no entry. It only reads counters, and limits no rate.
Meter: TypeAlias = Callable[[Address, Address], FlowCount | None]

# Outputs


class Send(Struct, frozen=True):
    """A control message to send.

    A multicast message leaves by `interface`. A unicast message is routed, and fragmented if
    needed.
    """

    protocol: int  # the IP protocol number
    destination: Address
    payload: bytes
    interface: int = 0
    source: Address = ANY  # ANY, only in IPv4, means the address of the outgoing interface
    ttl: int = 1
    tos: int = CONTROL_TOS
    router_alert: bool = False


class Inject(Struct, frozen=True):
    """A data packet that the plane must send unchanged. Its TTL is already decremented."""

    packet: bytes
    interfaces: frozenset[int]
    iif: int = 0  # the incoming interface, for the firewall; 0 if the packet came in a Register
    # One of `interfaces` on which only this machine's own sockets need the packet, or 0.
    local_only: int = 0


class Overlap(Struct, frozen=True):
    """The previous incoming interface of a flow that is changing to a new one.

    Packets that arrive on the previous interface are still accepted, and are forwarded to `oifs`.
    They are never passed to the core.
    """

    iif: int
    oifs: frozenset[int]
    # If true, the overlap ends when the first packet arrives on the entry's own `iif`.
    until_new: bool = False


class Entry(Struct, frozen=True):
    """The forwarding entry of one (S,G): accept packets on `iif`, and send them out of `oifs`.

    `old` adds a second incoming interface, so a packet can arrive twice. With `once`, the plane
    drops such duplicates. It remembers a digest (a hash) of each packet that it accepts. The second
    copy of a packet is sent only to the outgoing interfaces that the first copy did not reach. It
    is never sent to the interface on which the first copy arrived.

    A source may also send identical packets on purpose. So at most one later packet with a stored
    digest is treated as a copy, and none is if the digest has been seen twice on one interface.
    Identical packets may therefore be duplicated, but they are not lost.
    """

    iif: int
    oifs: frozenset[int]
    punt: bool = False  # also pass a copy of each packet that is accepted on `iif` to the core
    old: Overlap | None = None
    once: bool = False


class Forward(Struct, frozen=True):
    """Install or replace a forwarding entry, or remove it if `entry` is None."""

    source: Address
    group: Address
    entry: Entry | None


class Attach(Struct, frozen=True):
    """Start to use an interface: receive control messages on it, and forward data through it."""

    interface: int
    name: str


class Detach(Struct, frozen=True):
    """Undo `Attach`. No entry uses the interface any more. The device may already be deleted."""

    interface: int


class DriverRequest(Struct, frozen=True):
    """The base class of what extensions ask of their drivers; see pimd/extensions/driver.py."""

    driver: ClassVar[str]  # the name of the module that executes the request on Linux


class Event(Struct, frozen=True):
    """A change of state, for the log and for `pimd events`. The fields are JSON values."""

    time: float
    name: str
    fields: dict[str, Any]
    level: Literal["debug", "info", "warning"] = "debug"


Output: TypeAlias = Send | Inject | Forward | Attach | Detach | DriverRequest | Event
