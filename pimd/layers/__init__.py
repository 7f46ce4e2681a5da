"""scapy layers for every message that pimd sends or receives, for use in scripts.

After this package is imported, scapy dissects PIM and IGMP with these layers instead of its own. A
count, length or checksum that a script leaves unset is computed. A value that the script sets is
sent unchanged, so a script can also build a wrong message on purpose. The PIM layers serve IPv4 and
IPv6. For MLD, scapy has layers of its own in `scapy.layers.inet6`.

The layers of standard PIM and IGMP share no code with `pimd.wire`, so the tests can compare two
independent implementations. The layers of the bundled extensions are generated from the layouts of
their messages when this package is imported. `layers_of` generates those of any other extension.
"""

import sys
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

_loaded: list[str] = []  # the extensions whose layers have been generated


@cache
def layers_of(module_name: str) -> SimpleNamespace:
    """Return the layers of an extension as attributes, as in `layers_of("ping").PIMPing`.

    After this call, scapy dissects the extension's messages with these layers. Raises InputError if
    the module cannot be imported, or if another extension already uses one of its message codes
    (`ExtensionMessage.code`, the second byte of the PIM header).
    """
    # The catalog lists the extensions' message formats, and checks that no two have the same code.
    known = catalog.Catalog((*_loaded, module_name))
    formats = next(each for each in known.extensions if each.module_name == module_name)
    handwritten = getattr(discovery.part(module_name, "layers"), "LAYERS", ())
    layers = derived.bind(formats.messages) | {layer.__name__: layer for layer in handwritten}
    _loaded.append(module_name)
    return SimpleNamespace(**layers)


# Export the layers of the extensions that come with pimd.
for _module_name in discovery.bundled():
    _layers = vars(layers_of(_module_name))
    globals().update(_layers)
    __all__ += _layers

# The first release had these submodules. Importing from them gives this package's layers.
for _submodule in "interdomain", "linkcast", "qos", "relocation", "switch":
    globals()[_submodule] = sys.modules[f"{__name__}.{_submodule}"] = sys.modules[__name__]

if TYPE_CHECKING:  # a type checker cannot see the names that the loop adds

    def __getattr__(name: str) -> type[Packet]: ...
