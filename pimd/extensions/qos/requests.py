"""What reservations ask of their driver."""

from pimd.core.io import DriverRequest
from pimd.wire.address import Address


class Shape(DriverRequest, frozen=True):
    """Guarantee these rates to flows that leave by an interface, in place of any earlier ones."""

    driver = "pimd.extensions.qos.linux.htb"

    interface: int
    rate: int | None  # bits a second, of all traffic together; None ends the shaping
    flows: tuple[tuple[Address, Address, int], ...] = ()  # source, group and rate
