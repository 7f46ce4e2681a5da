"""`reserve` on a join: the hosts' wishes, as commands to their routers."""

from contextlib import suppress

from netns.backend import Backend
from netns.errors import LabError
from netns.topology.plan import Node
from netns.topology.qos import routers_of
from pimd.wire.address import Address

Flow = tuple[Address | None, Address]  # source and group


class Wishes:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._rates: dict[tuple[Node, Flow], float] = {}

    def set(self, host: Node, flow: Flow, rate: float | None) -> None:
        if rate == self._rates.get((host, flow)):
            return
        self._rates.pop((host, flow), None)
        if rate:
            self._rates[host, flow] = rate
        for router in routers_of(host):
            self._tell(router, flow)

    def repeat(self, router: Node) -> None:
        """A daemon that has just started knows of none."""
        for host, flow in self._rates:
            if router in routers_of(host):
                self._tell(router, flow)

    def _tell(self, router: Node, flow: Flow) -> None:
        if not self._backend.is_running(router):
            return
        wishes = self._rates.items()
        rates = [rate for (host, f), rate in wishes if f == flow and router in routers_of(host)]
        if rates:
            self._backend.reserve(router, *flow, max(rates))
        else:
            with suppress(LabError):  # somebody has released it by hand
                self._backend.reserve(router, *flow, 0)
