"""The PIM message of inter-domain routing. docs/protocol.md shows its format."""

from pimd.extensions.nack import NackReason
from pimd.wire.address import Address
from pimd.wire.pim import ExtensionMessage
from pimd.wire.pim.fields import (
    Boolean,
    EncodedGroup,
    EncodedUnicast,
    Enumerated,
    Integer,
    Padding,
)

# Names for Wireshark; see pimd/extensions/catalog.py.
TITLE, FILTER_PREFIX = "Join Via", "pimd"
CAPABILITY = 1 << 3  # the bit with which a router's Hellos say that it runs this extension
# A Wireshark field that dissector.lua needs for BGMP's Join-NACK.
DISSECTOR_FIELDS = (Enumerated("reason", codes=NackReason),)


class JoinVia(ExtensionMessage, frozen=True):
    """Names the border router toward which a Join for a source in another domain must go."""

    name, code = "join-via", 0x82

    group: Address
    source: Address
    border: Address  # ANY withdraws an earlier message
    branch: bool  # True: for a path to the source's domain. False: for the group's shared tree.
    holdtime: int  # in seconds

    layout = (
        Integer("holdtime", 2, default=210, label="Holdtime (s)"),
        Boolean("branch", label="For a source-specific branch"),
        Padding(),
        EncodedGroup("group"),
        EncodedUnicast("source"),
        EncodedUnicast("border", label="Border router"),
    )
    summary = "border", "branch"


MESSAGES = (JoinVia,)
