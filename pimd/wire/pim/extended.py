"""All the messages of pimd's extensions.

The codec leaves them `Unknown`, so that a router without the extension drops them as such.
"""

import struct

from pimd.wire.errors import DecodeError
from pimd.wire.pim import linkcast, qos, relocation, switch, via
from pimd.wire.pim.messages import Extended, Unknown

KINDS: tuple[type[Extended], ...] = (
    *qos.KINDS,
    *switch.KINDS,
    *relocation.KINDS,
    via.Via,
    *linkcast.KINDS,
)
NAMES = tuple(kind.name for kind in KINDS)

_BY_CODE = {(kind.type, kind.code): kind for kind in KINDS}


def kind_of(message: Unknown) -> type[Extended] | None:
    if message.type == switch.SWITCH_TYPE and not message.body.startswith(switch.MARK):
        return None
    return _BY_CODE.get((message.type, message.flags))


def decode(message: Unknown) -> Extended | None:
    """None if it is none of ours. Raises DecodeError."""
    kind = kind_of(message)
    try:
        return kind.read(message.body) if kind else None
    except struct.error:
        size = len(message.body)
        raise DecodeError("truncated", f"an extension's message of {size} bytes") from None
