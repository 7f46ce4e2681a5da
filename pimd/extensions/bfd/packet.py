"""The BFD Control packet (RFC 5880 4.1), and its UDP encapsulation (RFC 5881 4 and 5)."""

import struct
from enum import IntEnum
from typing import NamedTuple

from pimd.wire.errors import DecodeError

PORT = 3784
SOURCE_PORTS = range(49152, 65536)
TTL = 255
VERSION = 1

_MANDATORY = struct.Struct("!BBBBIIIII")
_AUTHENTICATION_HEADER_SIZE = 2
# Poll, Final, Control Plane Independent, Authentication Present and Demand, in `Control`'s order.
_FLAGS = 0x20, 0x10, 0x08, 0x04, 0x02
_AUTHENTICATION, _MULTIPOINT = 0x04, 0x01


class State(IntEnum):
    """The state of a session."""

    ADMIN_DOWN = 0
    DOWN = 1
    INIT = 2
    UP = 3

    @property
    def text(self) -> str:
        return self.name.lower().replace("_", "-")


class Diagnostic(IntEnum):
    """The reason for a session's last change of state."""

    NONE = 0
    CONTROL_DETECTION_TIME_EXPIRED = 1
    ECHO_FUNCTION_FAILED = 2
    NEIGHBOR_SIGNALED_SESSION_DOWN = 3
    FORWARDING_PLANE_RESET = 4
    PATH_DOWN = 5
    CONCATENATED_PATH_DOWN = 6
    ADMINISTRATIVELY_DOWN = 7
    REVERSE_CONCATENATED_PATH_DOWN = 8


def diagnostic_text(code: int) -> str | None:
    """Return the name of a diagnostic code, or None for No Diagnostic."""
    if code > max(Diagnostic):
        return f"reserved-{code}"
    return Diagnostic(code).name.lower().replace("_", "-") if code else None


class Control(NamedTuple):
    """The Mandatory Section of a Control packet. The intervals are in microseconds."""

    state: State
    diagnostic: int
    detect_mult: int
    my_discriminator: int
    your_discriminator: int
    desired_min_tx: int
    required_min_rx: int
    required_min_echo_rx: int = 0
    poll: bool = False
    final: bool = False
    control_plane_independent: bool = False
    authentication_present: bool = False
    demand: bool = False


def encode(control: Control) -> bytes:
    # control[3:8] are the two discriminators and the three intervals. control[8:] are the flags.
    flags = sum(bit for bit, is_set in zip(_FLAGS, control[8:], strict=True) if is_set)
    first, second = VERSION << 5 | control.diagnostic, control.state << 6 | flags
    return _MANDATORY.pack(first, second, control.detect_mult, _MANDATORY.size, *control[3:8])


def decode(data: bytes) -> Control:
    """Decode a packet, with those checks of RFC 5880 6.8.6 that need no session."""
    if len(data) < _MANDATORY.size:
        raise DecodeError("truncated", f"{len(data)} bytes are too few for BFD")
    first, second, detect_mult, length, mine, yours, tx, rx, echo_rx = _MANDATORY.unpack_from(data)
    if first >> 5 != VERSION:
        raise DecodeError("bad-version", f"BFD version {first >> 5}")
    least = _MANDATORY.size + (_AUTHENTICATION_HEADER_SIZE if second & _AUTHENTICATION else 0)
    if not least <= length <= len(data):
        reason = "bad-length" if length < least else "truncated"
        raise DecodeError(reason, f"the BFD Length is {length}, in {len(data)} bytes")
    state = State(second >> 6)
    if not detect_mult:
        raise DecodeError("bad-field", "Detect Mult is 0")
    if second & _MULTIPOINT:
        raise DecodeError("bad-field", "the Multipoint bit is set")
    if not mine:
        raise DecodeError("bad-field", "My Discriminator is 0")
    if not yours and state in (State.INIT, State.UP):
        raise DecodeError("bad-field", f"Your Discriminator is 0 in the state {state.text}")
    flags = (bool(second & bit) for bit in _FLAGS)
    return Control(state, first & 0x1F, detect_mult, mine, yours, tx, rx, echo_rx, *flags)
