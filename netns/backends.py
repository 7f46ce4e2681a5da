"""Selects the live or simulated backend.

Each is imported on demand, as the live one needs Linux.
"""

import sys

from netns.errors import LabError
from netns.run.backend import Backend, Options, Registry, Start
from netns.topology.plan import Plan


def start(plan: Plan, options: Options, *, sim: bool) -> Backend:
    begin: Start
    if sim:
        from netns.sim.backend import start as begin
    else:
        _require_linux()
        from netns.live.backend import start as begin
    return begin(plan, options)


def registry() -> Registry:
    """Return the registry of this machine's live labs."""
    _require_linux()
    from netns.live import backend

    return backend


def _require_linux() -> None:
    if sys.platform != "linux":
        raise LabError("a live lab needs Linux; `pimlab run --sim` works here")
