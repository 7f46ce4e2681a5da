"""scapy layers for every message that pimd speaks, for use in scripts.

Importing this package makes scapy dissect PIM and IGMP with these layers, ahead of any of its own.
Counts, lengths and checksums that are left unset are filled in, and those that are set are sent as
they are, so a script can also make a message that is wrong on purpose.

The layers of standard PIM and IGMP share no code with `pimd.wire`, so each checks the other. Those
of the bundled extensions are made from the layouts of their messages when this package is imported.
`layers_of` does the same for any other extension.
"""

from functools import cache
from types import SimpleNamespace
from typing import TYPE_CHECKING

from scapy.packet import Packet

from pimd.config import discovery
from pimd.extensions import catalog
from pimd.layers import derived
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
    "PIMJoinPrune",
    "PIMLANPruneDelay",
    "PIMOption",
    "PIMRegister",
    "PIMRegisterStop",
    "PIMSource",
    "layers_of",
]

_bound: list[str] = []  # the extensions whose layers have been made


@cache
def layers_of(module_name: str) -> SimpleNamespace:
    """The layers of an extension, as attributes: `layers_of("ping").PIMPing`.

    From then on, scapy dissects the extension's messages with them. Raises InputError if the module
    cannot be imported, or uses a code that another extension's layers have.
    """
    known = catalog.Catalog((*_bound, module_name))
    formats = next(each for each in known.extensions if each.module_name == module_name)
    handwritten = getattr(discovery.part(module_name, "layers"), "LAYERS", ())
    layers = derived.bind(formats.messages) | {layer.__name__: layer for layer in handwritten}
    _bound.append(module_name)
    return SimpleNamespace(**layers)


for _module_name in discovery.bundled():
    _layers = vars(layers_of(_module_name))
    globals().update(_layers)
    __all__ += _layers

if TYPE_CHECKING:  # a type checker cannot see the names that the loop adds

    def __getattr__(name: str) -> type[Packet]: ...
