"""PIMv2: its messages, their bytes, and how long ones are cut to fit a link."""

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
