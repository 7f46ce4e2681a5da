"""The reasons for which a reservation is refused. PIM's and BGMP's Join-NACK both carry one."""

from pimd.wire.pim.fields import NamedCode


class NackReason(NamedCode):
    """The reason code of a Join-NACK."""

    NO_BANDWIDTH = 1
    NO_PATH = 2
    LOOP = 3
    NO_ANSWER = 4
    PATH_LOST = 5
    NOT_ALLOWED = 6  # by a boundary or a limit
    OTHER_BORDER = 7  # in place of a link, the message names a border router with a better route
