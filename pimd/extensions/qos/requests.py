"""The request that admission control sends to the traffic-shaping driver."""

from pimd.core.io import DriverRequest
from pimd.wire.address import Address


class Shape(DriverRequest, frozen=True):
    """Guarantees rates to flows that leave by an interface. It replaces the previous `Shape`."""

    driver = "pimd.extensions.qos.linux.htb"

    interface: int
    rate: int | None  # the limit for all traffic, in bits a second; None ends the shaping
    flows: tuple[tuple[Address, Address, int], ...] = ()  # source, group and rate
