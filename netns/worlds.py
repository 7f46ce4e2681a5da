"""Finds the two backends. Each is imported only when asked for: one of them needs Linux."""

import sys

from netns.backend import Backend, Options, Registry, Start
from netns.errors import LabError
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
    """The live labs of this machine."""
    _require_linux()
    from netns.live import backend

    return backend


def _require_linux() -> None:
    if sys.platform != "linux":
        raise LabError("a live lab needs Linux; `pimlab run --sim` works here")
