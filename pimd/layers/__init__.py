"""scapy layers for every message that pimd speaks, for use in scripts.

Importing this package makes scapy dissect PIM and IGMP with these layers, ahead of any of its own.
Counts, lengths and checksums that are left unset are filled in, and those that are set are sent as
they are, so a script can also make a message that is wrong on purpose.

The layers share no code with `pimd.wire`, which lets each check the other.
"""

from pimd.layers.igmp import IGMPLeave, IGMPQuery, IGMPRecord, IGMPReport, IGMPv3Query, IGMPv3Report
from pimd.layers.pim import (
    PIM,
    PIMAddress,
    PIMAddressList,
    PIMAssert,
    PIMBootstrap,
    PIMBootstrapGroup,
    PIMBootstrapRP,
    PIMCandidateRP,
    PIMDRPriority,
    PIMGenerationID,
    PIMGroup,
    PIMGroupSet,
    PIMHello,
    PIMHoldtime,
    PIMJoinPrune,
    PIMLANPruneDelay,
    PIMOption,
    PIMRegister,
    PIMRegisterStop,
    PIMSource,
)
from pimd.layers.qos import (
    PIMJoinNack,
    PIMLink,
    PIMLinkAcked,
    PIMLinkEcho,
    PIMLinkFlow,
    PIMLinkNeighbor,
    PIMLinkProbe,
    PIMLinkState,
    PIMLinkStateAck,
    PIMLinkSubnet,
    PIMQosConfirm,
    PIMQosJoin,
)
from pimd.layers.switch import PIMPathEcho, PIMPathProbe, PIMSwitch

__all__ = [
    "PIM",
    "IGMPLeave",
    "IGMPQuery",
    "IGMPRecord",
    "IGMPReport",
    "IGMPv3Query",
    "IGMPv3Report",
    "PIMAddress",
    "PIMAddressList",
    "PIMAssert",
    "PIMBootstrap",
    "PIMBootstrapGroup",
    "PIMBootstrapRP",
    "PIMCandidateRP",
    "PIMDRPriority",
    "PIMGenerationID",
    "PIMGroup",
    "PIMGroupSet",
    "PIMHello",
    "PIMHoldtime",
    "PIMJoinNack",
    "PIMJoinPrune",
    "PIMLANPruneDelay",
    "PIMLink",
    "PIMLinkAcked",
    "PIMLinkEcho",
    "PIMLinkFlow",
    "PIMLinkNeighbor",
    "PIMLinkProbe",
    "PIMLinkState",
    "PIMLinkStateAck",
    "PIMLinkSubnet",
    "PIMOption",
    "PIMPathEcho",
    "PIMPathProbe",
    "PIMQosConfirm",
    "PIMQosJoin",
    "PIMRegister",
    "PIMRegisterStop",
    "PIMSource",
    "PIMSwitch",
]
