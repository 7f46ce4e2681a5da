"""The lab, which runs whole networks of pimd on one machine, in namespaces or in a simulator.

Scripts start at `Lab` (lab.py). The folders are the stages of a run: `topology` reads the lab file,
`run` carries out its steps on one of the backends `live` and `sim`, `results` measures what
happened, and `report` presents it. `experiments` and `cli` are built on `Lab`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from netns.errors import LabError
    from netns.lab import Lab
    from netns.results.result import Flow, Result

__all__ = ["Flow", "Lab", "LabError", "Result"]

# These are imported on first use, because pytest loads this package's plugin in every project.
_MODULES = {
    "Flow": "results.result",
    "Lab": "lab",
    "LabError": "errors",
    "Result": "results.result",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
