"""Runs `pimd explain` on a simulated router."""

from pimd.core.explain import explain
from tests.core.bench import A


def explained(net, router, group):
    """The sentences that `pimd explain GROUP` prints on this router."""
    return explain(net.backend.router(router).core, A(group), None)
