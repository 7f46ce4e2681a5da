"""What crosses the core's boundary. An interface is named by its index, which is above 0."""

from collections.abc import Callable
from enum import Enum
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

from msgspec import Struct

from pimd.wire.address import ANY, BITS, Address, Prefix

if TYPE_CHECKING:
    from pimd.extensions.linkcast.encapsulation import Header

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


class Wish(Struct, frozen=True):
    """A command: reserve for a group's members, from one source or from ANY. Rate 0 releases."""

    source: Address
    group: Address
    rate: int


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


class Shape(Struct, frozen=True):
    """Guarantee these rates of what leaves an interface, in place of any earlier ones."""

    interface: int
    rate: int | None  # bits a second, of all together; None ends the shaping
    flows: tuple[tuple[Address, Address, int], ...] = ()  # source, group and rate


class Opaque(Struct, frozen=True):
    """An opaque LSA: ours, for OSPF to flood, or as a command one that OSPF has brought."""

    origin: Address  # the OSPF router ID; ANY for ours
    number: int
    body: bytes  # empty: it is withdrawn


class VirtualLink(NamedTuple):
    number: int  # its ID in a tree's code
    interface: int
    near: int  # our station
    far: int
    mtu: int


class VirtualLinks(Struct, frozen=True):
    """All of Linkcast's, in place of the earlier ones. None ends its forwarding."""

    links: tuple[VirtualLink, ...] | None


class Encapsulate(Struct, frozen=True):
    """Send a copy of a source's packets under each Linkcast header. Without `iif`, no longer."""

    source: Address
    group: Address
    iif: int = 0
    headers: tuple[tuple[int, "Header"], ...] = ()  # each with its first link
    room: int = 0  # a larger packet is fragmented first


class Decapsulate(Struct, frozen=True):
    """Where a flow goes when its Linkcast header makes this router a member."""

    source: Address
    group: Address
    oifs: frozenset[int]


class Act(Enum):
    LISTEN = "listen"
    IGNORE = "ignore"  # a port from now on
    OPEN = "open"
    DATA = "data"
    CLOSE = "close"


class Stream(Struct, frozen=True):
    """What to do with a TCP connection; or as a command, what has happened to one.

    The core numbers those that it opens from 1 up, and the host those that it accepts from -1 down.
    """

    act: Act
    number: int
    address: Address = ANY  # the other end's
    port: int = 0  # the one that listens
    local: Address = ANY
    data: bytes = b""  # or why it was closed


class Event(Struct, frozen=True):
    """A change of state, for logs and `pimd events`. The fields are ready for JSON."""

    time: float
    name: str
    fields: dict[str, Any]
    level: Literal["debug", "info", "warning"] = "debug"


LinkcastChange: TypeAlias = VirtualLinks | Encapsulate | Decapsulate
Output: TypeAlias = (
    Send | Inject | Forward | Attach | Detach | Shape | Opaque | Stream | LinkcastChange | Event
)
