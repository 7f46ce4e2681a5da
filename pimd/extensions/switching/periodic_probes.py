"""The periodic Path Probes with which a router measures a flow that it receives.

Probes are merged on their way upstream, so their number on a link does not depend on the number of
receivers. Each echo is copied to every downstream neighbour that has probed recently. The echo's
`correction` lets that neighbour compute the round trip as if the echo had answered its own probe.
"""

from collections import deque
from typing import NamedTuple

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.core.io import FlowCount
from pimd.core.sm.flow import Flow
from pimd.extensions.switching import trees
from pimd.extensions.switching.messages import CAPABILITY, PathEcho, PathProbe
from pimd.extensions.switching.monitor import Monitor, Sample
from pimd.extensions.switching.path_probes import MAX_HOPS

PERIOD = 0.5
LIFETIME = 6 * PERIOD  # A neighbour gets echoes for this long after its last probe.


class _Probe(NamedTuple):
    """A probe that was sent to a neighbour, or received from one."""

    peer: Peer
    token: int
    time: float


class PeriodicProber:
    """Sends and merges one flow's periodic probes, and gives their echoes to its `monitor`."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._context = flow.tib.context
        self.monitor = Monitor()
        self._sent: deque[_Probe] = deque(maxlen=8)
        self._downstream: dict[Peer, _Probe] = {}

    def probe(self) -> None:
        """Send a probe upstream, unless one has recently gone to the same neighbour."""
        flow, now = self._flow, self._context.now()
        peer, last = trees.current_upstream(flow), self._sent[-1] if self._sent else None
        if peer is None or not peer.offers(CAPABILITY):
            return
        if last is None or last.peer != peer or now - last.time > 0.8 * PERIOD:
            self._sent.append(_Probe(peer, token := self._context.rng.getrandbits(32), now))
            peer.send(PathProbe(token, flow.group, flow.source, periodic=True))

    def on_probe(self, peer: Peer, probe: PathProbe) -> None:
        self._downstream[peer] = _Probe(peer, probe.token, self._context.now())
        self.probe()

    def on_echo(self, peer: Peer, echo: PathEcho) -> None:
        """Take a sample from an echo, and copy the echo to the downstream neighbours."""
        flow, now = self._flow, self._context.now()
        sent = next((each for each in self._sent if each[:2] == (peer, echo.token)), None)
        if sent is None or peer != trees.current_upstream(flow) or len(echo.route) > MAX_HOPS:
            return
        round_trip = max(0.0, now - sent.time + echo.correction / 1e6)
        counted = flow.tib.meter(flow.source, flow.group) or FlowCount()
        self.monitor.add(Sample(now, round_trip, echo, counted))
        self._downstream = {
            neighbor: probe
            for neighbor, probe in self._downstream.items()
            if now - probe.time < LIFETIME and neighbor.offers(CAPABILITY)
        }
        for neighbor, token, time in self._downstream.values():
            correction = round((round_trip - (now - time)) * 1e6)
            route = *echo.route, neighbor.interface.address
            neighbor.send(replace(echo, token=token, correction=correction, route=route))
