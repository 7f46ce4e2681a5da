"""The periodic Path Probes with which a router measures a flow that it receives.

Probes are merged on their way upstream, so their number on a link does not depend on the number of
receivers. Each echo is copied to every downstream neighbour that has probed recently. The echo's
`correction` lets that neighbour compute the round trip as if the echo had answered its own probe.

A full queue drops most echoes, and hardly any would cross several congested links. So a router that
gets no echo repeats its probe. Its upstream neighbour then answers at once, with an estimate from
the last echo that this neighbour has received.
"""

from collections import deque
from math import inf
from typing import NamedTuple

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.core.io import FlowCount
from pimd.core.sm.flow import Flow
from pimd.extensions.interface_ids import interface_id
from pimd.extensions.switching import trees
from pimd.extensions.switching.coordination import jittered
from pimd.extensions.switching.messages import CAPABILITY, PathEcho, PathProbe
from pimd.extensions.switching.monitor import Monitor, Sample
from pimd.extensions.switching.path_probes import MAX_HOPS

# The seconds between two probes.
PERIOD = 0.5
LIFETIME = 6 * PERIOD  # A neighbour gets echoes for this long after its last probe.
# The seconds until a probe without an echo is first repeated, and between later repeats.
FIRST_REPEAT_DELAY, REPEAT_INTERVAL = 1.2 * PERIOD, 0.1
# The repeats stop after this many seconds. By then, the cause is not loss but a router on the path
# that sends no echoes.
MAX_REPEAT_TIME = 20.0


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
        self._sent: deque[_Probe] = deque(maxlen=32)
        self._downstream: dict[Peer, _Probe] = {}
        self._announced_at = -inf
        self._waiting_since: float | None = None  # the time of the oldest probe without an echo
        self.timer = self._context.timers.timer(self._repeat)

    def probe(self, announce: bool = False) -> None:
        """Send a probe upstream, unless one has recently gone to the same neighbour.

        With `announce`, the probe says that a Switch Request is about to follow, so that the
        switching point can prepare (see `SwitchingEntry.probe`).
        """
        flow, now = self._flow, self._context.now()
        peer, last = trees.current_upstream(flow), self._sent[-1] if self._sent else None
        if peer is None or not peer.offers(CAPABILITY):
            return
        # The factor 0.8 lets a probe pass that comes a little early because of jitter.
        announce = announce and now - self._announced_at > 0.8 * PERIOD
        if announce:
            self._announced_at = now
        if announce or last is None or last.peer != peer or now - last.time > 0.8 * PERIOD:
            self._send(peer, announce=announce)
            if self._waiting_since is None:
                self._waiting_since = now
                self.timer.start(FIRST_REPEAT_DELAY)

    def add_downstream(self, peer: Peer, probe: PathProbe) -> None:
        """Note a neighbour's probe, so that the next echoes are copied to it.

        A repeated probe is also answered at once.
        """
        now = self._context.now()
        self._downstream[peer] = received = _Probe(peer, probe.token, now)
        repeated = probe.hops  # A periodic probe uses this field only to mark a repeat.
        if repeated and (sample := self.monitor.extrapolated(now, self._read_counters())):
            self._forward_echo(sample.echo, sample.round_trip, received)

    def on_echo(self, peer: Peer, echo: PathEcho) -> None:
        """Take a sample from an echo, and copy the echo to the downstream neighbours."""
        flow, now = self._flow, self._context.now()
        matching = (each for each in reversed(self._sent) if each.token == echo.token)
        sent = next((each for each in matching if each.peer == peer), None)
        if sent is None or peer != trees.current_upstream(flow) or len(echo.route) > MAX_HOPS:
            return
        round_trip = max(0.0, now - sent.time + echo.correction / 1e6)
        self._waiting_since = None
        self.timer.stop()
        self.monitor.add(Sample(now, round_trip, echo, self._read_counters()))
        self._downstream = {
            neighbor: probe
            for neighbor, probe in self._downstream.items()
            if now - probe.time < LIFETIME and neighbor.offers(CAPABILITY)
        }
        for probe in self._downstream.values():
            self._forward_echo(echo, round_trip, probe)

    def _forward_echo(self, echo: PathEcho, round_trip: float, probe: _Probe) -> None:
        """Send an echo to a downstream neighbour, as the answer to its probe."""
        correction = round((round_trip - (self._context.now() - probe.time)) * 1e6)
        route = *echo.route, interface_id(probe.peer.interface)
        probe.peer.send(replace(echo, token=probe.token, correction=correction, route=route))

    def _repeat(self) -> None:
        peer, since = trees.current_upstream(self._flow), self._waiting_since or 0.0
        if peer and peer.offers(CAPABILITY) and self._context.now() < since + MAX_REPEAT_TIME:
            self._send(peer, repeated=True)
            self.timer.start(jittered(self._context, REPEAT_INTERVAL))

    def _send(self, peer: Peer, announce: bool = False, repeated: bool = False) -> None:
        flow, token = self._flow, self._context.rng.getrandbits(32)
        self._sent.append(_Probe(peer, token, self._context.now()))
        peer.send(PathProbe(token, flow.group, flow.source, announce, int(repeated), periodic=True))

    def _read_counters(self) -> FlowCount:
        return self._flow.tib.meter(self._flow.source, self._flow.group) or FlowCount()
