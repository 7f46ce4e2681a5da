"""What admission control (`admission`) and the shaping driver (`linux.htb`) send to each other."""

from msgspec import Struct

from pimd.core.io import DriverRequest
from pimd.wire.address import Address


class Shape(DriverRequest, frozen=True):
    """Guarantees rates to flows that leave by an interface.

    It replaces the interface's previous `Shape` of the same address family. One qdisc enforces the
    rates of both IPv4 and IPv6.
    """

    driver = "pimd.extensions.qos.linux.htb"

    interface: int  # its index
    rate: int | None  # the limit for all traffic, in bits a second; None ends the shaping
    flows: tuple[tuple[Address, Address, int], ...] = ()  # source, group and bit/s


class Enforcement(Struct, frozen=True):
    """The driver's report that shaping on an interface has failed, or that it works again."""

    interface: int  # its index
    problem: str | None  # the cause, as a sentence for the operator; None if shaping works
