"""The reasons for which a bandwidth reservation is refused.

A Join-NACK is the message that refuses a Join. Both PIM and BGMP have one, with these reasons.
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
    # Another border router has a better route. The message names that router in place of a link.
    OTHER_BORDER = 7
