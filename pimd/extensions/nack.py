"""The reasons for which a bandwidth reservation is refused.

A Join-NACK is the message that refuses a Join with a rate. pimd adds this message to both PIM and
BGMP, with the same reasons. docs/protocol.md describes them.
"""

from pimd.wire.pim.fields import NamedCode


class NackReason(NamedCode):
    """The reason code of a Join-NACK."""

    NO_BANDWIDTH = 1
    NO_PATH = 2
    LOOP = 3
    NO_ANSWER = 4
    PATH_LOST = 5
    NOT_ALLOWED = 6  # a boundary or a limit forbids the flow
    # Another border router has a better route. The Join-NACK names that router, instead of the
    # link to avoid.
    OTHER_BORDER = 7
