"""The periodic probes by which a router follows the flow that it receives.

They are merged on their way up, so a link carries the same few however many receivers lie below.
Each echo goes to every neighbour that has probed lately. Its correction makes that neighbour's
round trip come out as if the echo had answered its probe directly.
"""

from collections import deque
from typing import NamedTuple

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.core.io import FlowCount
from pimd.core.sm.flow import Flow
from pimd.extensions.switching import trees
from pimd.extensions.switching.messages import PathEcho, PathProbe
from pimd.extensions.switching.monitor import Monitor, Sample
from pimd.extensions.switching.survey import MOST_HOPS

PERIOD = 0.5
LIFETIME = 6 * PERIOD  # of a neighbour's interest


class _Probe(NamedTuple):
    peer: Peer
    token: int
    time: float


class Watch:
    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._context = flow.tib.context
        self.monitor = Monitor()
        self._sent: deque[_Probe] = deque(maxlen=8)
        self._below: dict[Peer, _Probe] = {}

    def probe(self) -> None:
        flow, now = self._flow, self._context.now()
        peer, last = trees.feeder(flow), self._sent[-1] if self._sent else None
        if peer is None or not trees.speaks(peer):
            return
        if last is None or last.peer != peer or now - last.time > 0.8 * PERIOD:
            self._sent.append(_Probe(peer, token := self._context.rng.getrandbits(32), now))
            peer.send(PathProbe(token, flow.group, flow.source, periodic=True))

    def on_probe(self, peer: Peer, probe: PathProbe) -> None:
        self._below[peer] = _Probe(peer, probe.token, self._context.now())
        self.probe()

    def on_echo(self, peer: Peer, echo: PathEcho) -> None:
        flow, now = self._flow, self._context.now()
        asked = next((each for each in self._sent if each[:2] == (peer, echo.token)), None)
        if asked is None or peer != trees.feeder(flow) or len(echo.route) > MOST_HOPS:
            return
        round_trip = max(0.0, now - asked.time + echo.correction / 1e6)
        counted = flow.tib.meter(flow.source, flow.group) or FlowCount()
        self.monitor.add(Sample(now, round_trip, echo, counted))
        self._below = {
            below: probe
            for below, probe in self._below.items()
            if now - probe.time < LIFETIME and trees.speaks(below)
        }
        for below, token, time in self._below.values():
            correction = round((round_trip - (now - time)) * 1e6)
            route = *echo.route, below.interface.address
            below.send(replace(echo, token=token, correction=correction, route=route))
