"""What admission control and the traffic-shaping driver send to each other."""

from msgspec import Struct

from pimd.core.io import DriverRequest
from pimd.wire.address import Address


class Shape(DriverRequest, frozen=True):
    """Guarantees rates to flows that leave by an interface.

    It replaces the previous `Shape` of the same address family. One qdisc enforces those of both.
    """

    driver = "pimd.extensions.qos.linux.htb"

    interface: int
    rate: int | None  # the limit for all traffic, in bits a second; None ends the shaping
    flows: tuple[tuple[Address, Address, int], ...] = ()  # source, group and rate


class Enforcement(Struct, frozen=True):
    """The driver's report that shaping on an interface has failed, or that it works again."""

    interface: int
    problem: str | None  # the cause, as a sentence for the operator; None if shaping works
