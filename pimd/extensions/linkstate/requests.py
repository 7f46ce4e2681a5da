"""What the link state asks of its driver."""

from pimd.core.io import DriverRequest
from pimd.wire.address import Address


class OpaqueLsa(DriverRequest, frozen=True):
    """An opaque LSA of ours for OSPF to flood. Given to `command`, one that OSPF has received."""

    driver = "pimd.extensions.linkstate.linux.driver"

    origin: Address  # the OSPF router ID; ANY for ours
    number: int
    body: bytes  # empty if the LSA is withdrawn
