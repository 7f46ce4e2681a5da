"""What crosses the core's boundary. An interface is named by its index, which is above 0."""

from collections.abc import Callable
from enum import Enum
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

from msgspec import Struct

from pimd.wire.address import ANY, BITS, Address, Prefix

# Inputs


class LinkAddress(NamedTuple):
    address: Address
    subnet: Prefix  # the peer's, on a point-to-point link


class Link(Struct, frozen=True):
    """A network device, configured or not: any address of the machine can be an RP's."""

    index: int
    name: str
    up: bool  # enabled, and with carrier
    mtu: int
    addresses: tuple[LinkAddress, ...]  # the primary one first
    parent: int = 0  # of a macvlan or ipvlan: the device whose link it shares


class NextHop(NamedTuple):
    interface: int
    gateway: Address | None  # None: the destination is on the link


class Route(Struct, frozen=True):
    """The best unicast route to an address. Preference and metric go into Asserts."""

    next_hops: tuple[NextHop, ...]
    preference: int = 0
    metric: int = 0
    prefix_length: int = BITS


class Reason(Enum):
    MISS = "miss"  # no entry; the plane holds the flow's first packets until one is set
    WRONG_INTERFACE = "wrong-interface"  # dropped; reported at a limited rate
    PUNT = "punt"  # accepted by an entry with `punt` set; every such packet is reported
    LOW_TTL = "low-ttl"  # dropped for a TTL of 1; at a limited rate, by planes that can tell


class Upcall(Struct, frozen=True):
    """The forwarding plane's word about a data packet."""

    reason: Reason
    source: Address
    group: Address
    interface: int  # where it arrived
    packet: bytes = b""  # as it arrived: always for a PUNT, and where it can for WRONG_INTERFACE


class FlowCount(NamedTuple):
    """Totals since an entry was made. Replacing the entry keeps them."""

    packets: int = 0  # accepted on an incoming interface
    octets: int = 0  # their IP lengths
    wrong_interface: int = 0


# The core asks these three questions, and their answers never block.
Clock: TypeAlias = Callable[[], float]
Rib: TypeAlias = Callable[[Address], Route | None]
Meter: TypeAlias = Callable[[Address, Address], FlowCount | None]  # by source and group

# Outputs


class Send(Struct, frozen=True):
    """A control message. Multicast leaves `interface`; unicast is routed, and fragmented."""

    protocol: int
    destination: Address
    payload: bytes
    interface: int = 0
    source: Address = ANY  # ANY: the address of the interface that it leaves by
    ttl: int = 1
    tos: int = 0xC0
    router_alert: bool = False


class Inject(Struct, frozen=True):
    """A data packet for the plane to put on links as it is: its TTL is already decremented."""

    packet: bytes
    interfaces: frozenset[int]
    iif: int = 0  # where it arrived, for the firewall; 0 if it came in a Register


class Overlap(Struct, frozen=True):
    """A second incoming interface, accepted while a flow moves off it. It never punts."""

    iif: int
    oifs: frozenset[int]
    until_new: bool = False  # only until a packet has come by the entry's own interface


class Entry(Struct, frozen=True):
    """How the plane forwards one (S,G).

    With `once`, the plane remembers a digest of each packet that it accepts. During an overlap, a
    packet that has already come by the other interface then leaves only by those outgoing
    interfaces that the first copy did not cover, and never toward where that copy came from. A
    match uses the digest up, and a digest that one interface repeats matches nothing: a sender's
    own repetitions are doubled rather than lost.
    """

    iif: int
    oifs: frozenset[int]
    punt: bool = False  # also hand each packet that `iif` accepts to the core
    old: Overlap | None = None
    once: bool = False


class Forward(Struct, frozen=True):
    """Set a forwarding entry, or remove it."""

    source: Address
    group: Address
    entry: Entry | None


class Attach(Struct, frozen=True):
    """Start to receive control messages on an interface, and to forward through it."""

    interface: int
    name: str


class Detach(Struct, frozen=True):
    """The reverse of `Attach`. No entry names the interface any more; it may be gone already."""

    interface: int


class DriverRequest(Struct, frozen=True):
    """The base class of what extensions ask of their drivers; see pimd/extensions/driver.py."""

    driver: ClassVar[str]  # the module of the driver that carries it out on Linux


class Event(Struct, frozen=True):
    """A change of state, for logs and `pimd events`. The fields are ready for JSON."""

    time: float
    name: str
    fields: dict[str, Any]
    level: Literal["debug", "info", "warning"] = "debug"


Output: TypeAlias = Send | Inject | Forward | Attach | Detach | DriverRequest | Event
