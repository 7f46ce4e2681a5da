"""Selects the live or simulated backend.

A backend is imported only when it is used, because the live backend needs Linux.
"""

import sys

from netns.errors import LabError
from netns.run.backend import Backend, Options, Registry, Start
from netns.topology.plan import Plan


def start(plan: Plan, options: Options, *, sim: bool) -> Backend:
    """Build the plan's network: in the simulator if `sim` is true, otherwise in namespaces."""
    start_backend: Start
    if sim:
        from netns.sim.backend import start as start_backend
    else:
        _require_linux()
        from netns.live.backend import start as start_backend
    return start_backend(plan, options)


def registry() -> Registry:
    """Return the module that lists this user's live labs, attaches to them and removes them."""
    _require_linux()
    from netns.live import backend

    return backend


def _require_linux() -> None:
    if sys.platform != "linux":
        raise LabError("a live lab needs Linux; `pimlab run --sim` works here")
