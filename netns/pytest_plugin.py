"""The pytest fixtures `sim` and `lab`. pytest finds them as soon as this package is installed.

Each fixture is a function that takes the arguments of `netns.Lab` and returns a ready network. The
network is taken down when the test ends. Both fixtures default to `record=True`, which keeps the
routers' events (the changes of state that `pimd events` prints) for `Lab.events`.

LAB is an example's name, the path of a lab file, YAML text, or the same data as a dict.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from netns.lab import Lab
    from netns.topology.file import LabSource


@pytest.fixture
def sim() -> Iterator[Callable[..., Lab]]:
    """`sim(LAB, seed=0)` starts a simulated network."""
    with ExitStack() as stack:
        yield _factory(stack, simulated=True)


@pytest.fixture
def lab() -> Iterator[Callable[..., Lab]]:
    """`lab(LAB)` starts a network in namespaces, with a daemon in each router.

    It needs root, or user namespaces and a kernel with multicast routing (docs/live.md).
    """
    with ExitStack() as stack:
        yield _factory(stack, simulated=False)


def _factory(stack: ExitStack, *, simulated: bool) -> Callable[..., Lab]:
    from netns.lab import Lab

    def make(source: LabSource, **options: Any) -> Lab:
        options.setdefault("record", True)
        return stack.enter_context(Lab(source, sim=simulated, **options))

    return make
