"""The lab: whole networks of pimd on one machine, in namespaces or simulated."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from netns.errors import LabError
    from netns.lab import Lab
    from netns.result import Flow, Result

__all__ = ["Flow", "Lab", "LabError", "Result"]

# Imported on first use: pytest loads this package's plugin in every run, whatever it tests.
_MODULES = {"Flow": "result", "Lab": "lab", "LabError": "errors", "Result": "result"}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
