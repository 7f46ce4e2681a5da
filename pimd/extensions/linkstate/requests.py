"""The request that passes opaque LSAs between the `ospf` carrier and its driver."""

from pimd.core.io import DriverRequest
from pimd.wire.address import Address


class OpaqueLsa(DriverRequest, frozen=True):
    """An opaque LSA.

    The router sends it to the driver for OSPF to flood. The driver passes it to `Router.command`
    when OSPF has received it.
    """

    driver = "pimd.extensions.linkstate.linux.driver"

    origin: Address  # the OSPF router ID; ANY for ours
    number: int
    body: bytes  # empty if the LSA is withdrawn
