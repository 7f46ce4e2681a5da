"""The request that passes opaque LSAs between the module `opaque` and the driver for ospfd."""

from pimd.core.io import DriverRequest
from pimd.wire.address import Address


class OpaqueLsa(DriverRequest, frozen=True):
    """An opaque LSA (RFC 5250): an OSPF advertisement whose contents OSPF does not read.

    The router sends its own LSAs to the driver, for OSPF to flood. The driver passes each LSA that
    OSPF has received to `Router.command`.
    """

    driver = "pimd.extensions.linkstate.linux.driver"

    origin: Address  # the OSPF router ID of its originator; ANY (address 0) for our own LSAs
    number: int  # the opaque ID, which distinguishes the LSAs of one router
    body: bytes  # empty if the LSA is withdrawn
