"""IPv4 and IPv6 packets. Every function here accepts both families.

Packets with control messages are decoded to a `Packet`. Data packets stay as bytes.

- `model` has the types `Packet` and `Header`.
- `packets` encodes and decodes packets. `v4` and `v6` have the headers' formats.
- `data` forwards, splits and compares data packets.

`HEADER_SIZE` and `ROUTER_ALERT` are IPv4's.
"""

from pimd.wire.ip.data import (
    before_forwarding,
    datagram_identity,
    finished,
    forwarded,
    identity,
    segments,
    shortened,
)
from pimd.wire.ip.model import MAX_SIZE, Header, Packet
from pimd.wire.ip.packets import (
    addresses,
    decode,
    dummy_header,
    encode,
    family,
    fragment,
    fragment_at_source,
    header,
    is_fragment,
    is_ipv6,
    rewrite,
    tos,
    validate,
)
from pimd.wire.ip.v4 import HEADER_SIZE, ROUTER_ALERT

__all__ = [
    "HEADER_SIZE",
    "MAX_SIZE",
    "ROUTER_ALERT",
    "Header",
    "Packet",
    "addresses",
    "before_forwarding",
    "datagram_identity",
    "decode",
    "dummy_header",
    "encode",
    "family",
    "finished",
    "forwarded",
    "fragment",
    "fragment_at_source",
    "header",
    "identity",
    "is_fragment",
    "is_ipv6",
    "rewrite",
    "segments",
    "shortened",
    "tos",
    "validate",
]
