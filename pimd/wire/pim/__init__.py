"""PIM version 2 messages (RFC 7761 4.9, RFC 5059 4).

- `messages` has a class for each standard message.
- `codec` converts messages to bytes and back. `encoded` does that for the addresses in them.
- `packing` splits a long message into several that fit an MTU.
- `extension` and `fields` let an extension define its own messages.
"""

from pimd.wire.pim.codec import decode, encode
from pimd.wire.pim.extension import CAPABILITIES, ExtensionMessage, HelloOption
from pimd.wire.pim.messages import (
    FOREVER,
    NAMES,
    PROTOCOL,
    Assert,
    Bootstrap,
    BootstrapGroup,
    BootstrapRp,
    CandidateRp,
    GroupRange,
    GroupSet,
    Hello,
    JoinPrune,
    LanPruneDelay,
    Message,
    Register,
    RegisterStop,
    Source,
    Unknown,
)
from pimd.wire.pim.packing import bootstraps, candidate_rps, join_prunes

__all__ = [
    "CAPABILITIES",
    "FOREVER",
    "NAMES",
    "PROTOCOL",
    "Assert",
    "Bootstrap",
    "BootstrapGroup",
    "BootstrapRp",
    "CandidateRp",
    "ExtensionMessage",
    "GroupRange",
    "GroupSet",
    "Hello",
    "HelloOption",
    "JoinPrune",
    "LanPruneDelay",
    "Message",
    "Register",
    "RegisterStop",
    "Source",
    "Unknown",
    "bootstraps",
    "candidate_rps",
    "decode",
    "encode",
    "join_prunes",
]
