"""Single path probes: sent, passed up, answered at the source's router, and passed back down."""

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.core.io import FlowCount
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.switching import trees
from pimd.extensions.switching.messages import PathEcho, PathProbe
from pimd.extensions.switching.monitor import Sample

MOST_HOPS = 64
OPEN_PROBES = 4096  # the oldest is forgotten

Listener = Callable[[Sample], None]


class _Open(NamedTuple):
    time: float
    probe: PathProbe
    upstream: Peer
    asker: Peer | Listener


class Survey:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._context = router.context
        self._open: OrderedDict[int, _Open] = OrderedDict()

    def probe(self, flow: Flow, by: Peer, spt: bool, then: Listener) -> None:
        token = self._context.rng.getrandbits(32)
        self._pass_up(PathProbe(token, flow.group, flow.source, spt), by, then)

    def on_probe(self, peer: Peer, probe: PathProbe) -> None:
        router, key = self._router, (probe.source, probe.group)
        if router.rpf.path(probe.source).connected:
            packets, octets, _ = router.tib.meter(*key) or FlowCount()
            clock = round(self._context.now() * 1e6)
            echo = PathEcho(probe.token, probe.group, probe.source, packets, octets, clock)
            self._pass_down(replace(echo, periodic=probe.periodic), peer)
        elif probe.periodic:
            return  # of a flow that does not come by here
        elif probe.hops < MOST_HOPS and (by := trees.upstream(router, *key, probe.spt)):
            self._pass_up(replace(probe, hops=probe.hops + 1), by, peer)

    def on_echo(self, peer: Peer, echo: PathEcho) -> None:
        asked, key = self._open.get(echo.token), (echo.source, echo.group)
        if asked is None or asked.upstream != peer or len(echo.route) > MOST_HOPS:
            return
        del self._open[echo.token]
        now, flow = self._context.now(), self._router.tib.find(*key)
        sample = Sample(now, now - asked.time, echo, self._router.tib.meter(*key) or FlowCount())
        if isinstance(asked.asker, Peer):
            moves = echo.moves_others or bool(
                asked.probe.spt and flow and trees.would_be_moved(flow)
            )
            self._pass_down(replace(echo, moves_others=moves), asked.asker)
        else:
            asked.asker(sample)

    def _pass_up(self, probe: PathProbe, by: Peer, asker: Peer | Listener) -> None:
        """One that comes round a second time ends there: no answer is the right answer."""
        if probe.token not in self._open and trees.speaks(by):
            self._open[probe.token] = _Open(self._context.now(), probe, by, asker)
            if len(self._open) > OPEN_PROBES:
                self._open.popitem(last=False)
            by.send(probe)

    def _pass_down(self, echo: PathEcho, to: Peer) -> None:
        to.send(replace(echo, route=(*echo.route, to.interface.address)))
