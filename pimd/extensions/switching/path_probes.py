"""Single Path Probes, with which a switching point examines the tree that the flow does not use.

A probe goes hop by hop to the source's router. That router answers with a Path Echo, which returns
along the same hops.

A probe of the shared tree reaches a router twice if that router is also on the RP's path to the
source. Such a probe has "looped". It is sent back along its hops, so that its sender does not wait
for an echo.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.core.io import FlowCount
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.interface_ids import interface_id
from pimd.extensions.switching import trees
from pimd.extensions.switching.messages import CAPABILITY, PathEcho, PathProbe
from pimd.extensions.switching.monitor import Sample
from pimd.wire.address import Address

MAX_HOPS = 64
MAX_PENDING = 4096  # Beyond this number, the oldest unanswered probe is forgotten.
RECENT = 1.25  # For this many seconds, the path that an echo has reported counts as current.

Listener = Callable[[Sample | None], None]  # It gets None if the probe has looped.


class _PendingProbe(NamedTuple):
    """A probe that was sent to `upstream` at `time`, and waits for its echo.

    `origin` gets the echo: the neighbour that sent us the probe, or the local caller's callback.
    """

    time: float
    probe: PathProbe
    upstream: Peer
    origin: Peer | Listener


class PathProber:
    """Sends, forwards and answers single probes, for all flows."""

    def __init__(self, router: Router) -> None:
        self._router = router
        self._context = router.context
        self._pending: OrderedDict[int, _PendingProbe] = OrderedDict()
        # The last echo for each source, group, upstream neighbour and value of `spt`.
        self._latest: OrderedDict[tuple[Address, Address, Peer, bool], Sample] = OrderedDict()

    def recent(self, flow: Flow, upstream: Peer, spt: bool) -> Sample | None:
        """The last echo of any probe with these arguments, if it is newer than `RECENT`."""
        sample = self._latest.get((flow.source, flow.group, upstream, spt))
        return sample if sample and self._context.now() - sample.time < RECENT else None

    def probe(self, flow: Flow, upstream: Peer, spt: bool, listener: Listener) -> None:
        """Send a probe through `upstream`, and call `listener` when its echo arrives.

        With `spt`, later hops follow the source's tree, and otherwise the tree that the data uses.
        """
        token = self._context.rng.getrandbits(32)
        self._send_probe(PathProbe(token, flow.group, flow.source, spt), upstream, listener)

    def on_probe(self, peer: Peer, probe: PathProbe) -> None:
        """Answer a probe if the source is directly connected, or else forward or return it."""
        router, key = self._router, (probe.source, probe.group)
        if router.rpf.path(probe.source).connected:
            packets, octets, _ = router.tib.meter(*key) or FlowCount()
            clock = round(self._context.now() * 1e6)
            echo = PathEcho(probe.token, probe.group, probe.source, packets, octets, clock)
            self._send_echo(replace(echo, periodic=probe.periodic), peer)
        elif probe.periodic:
            return  # This router does not forward the flow.
        elif pending := self._pending.get(probe.token):
            if pending.origin != peer:  # Otherwise it is a duplicate, and has not looped.
                self._report_loop(pending)
        elif probe.hops < MAX_HOPS and (upstream := trees.next_hop(router, *key, probe.spt)):
            self._send_probe(replace(probe, hops=probe.hops + 1), upstream, peer)

    def on_echo(self, peer: Peer, echo: PathEcho) -> None:
        """Return an echo to where its probe came from."""
        pending, key = self._pending.get(echo.token), (echo.source, echo.group)
        if pending is None or pending.upstream != peer or len(echo.route) > MAX_HOPS:
            return
        del self._pending[echo.token]
        now, flow = self._context.now(), self._router.tib.find(*key)
        sample = Sample(now, now - pending.time, echo, self._router.tib.meter(*key) or FlowCount())
        self._latest[*key, peer, pending.probe.spt] = sample
        self._latest.move_to_end((*key, peer, pending.probe.spt))
        while now - next(iter(self._latest.values())).time >= RECENT:
            self._latest.popitem(last=False)
        if isinstance(pending.origin, Peer):
            moves = echo.moves_others or bool(
                pending.probe.spt and flow and trees.join_moves_receivers(flow)
            )
            self._send_echo(replace(echo, moves_others=moves), pending.origin)
        else:
            pending.origin(sample)

    def _send_probe(self, probe: PathProbe, upstream: Peer, origin: Peer | Listener) -> None:
        if upstream.offers(CAPABILITY):
            self._pending[probe.token] = _PendingProbe(self._context.now(), probe, upstream, origin)
            if len(self._pending) > MAX_PENDING:
                self._pending.popitem(last=False)
            upstream.send(probe)

    def _report_loop(self, pending: _PendingProbe) -> None:
        """Send a probe back to where it came from, or tell its listener that it has looped."""
        del self._pending[pending.probe.token]
        if isinstance(pending.origin, Peer):
            pending.origin.send(pending.probe)
        else:
            pending.origin(None)

    def _send_echo(self, echo: PathEcho, downstream: Peer) -> None:
        downstream.send(replace(echo, route=(*echo.route, interface_id(downstream.interface))))
