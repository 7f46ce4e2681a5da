"""Measures what the receivers get in the experiment `switching`, and defines when one is harmed.

A receiver's requirement has up to two bounds: a highest delay and a lowest rate. The receiver is
unsatisfied if its delay or its rate violates the bound, whatever the cause. It is harmed if that
delay or rate is also measurably worse than before, whether or not its path has changed.
"""

from math import inf
from typing import NamedTuple

from netns.lab import Lab
from netns.topology.router_graph import GROUP

PPS, PACKET_BYTES = 25, 500
STREAM_BPS = PPS * PACKET_BYTES * 8
# The differences between two measurements that do not count as harm: 4% of the stream (two packets
# in 2 s), and 5% of the delay if the path is congested, which means that it loses packets.
RATE_TOLERANCE, DELAY_TOLERANCE = 2 / (PPS * 2.0), 0.05
# The limit of harm is the worst delay or rate that does not yet count as harm. A measurement of T
# seconds is in doubt if it differs from that limit by less than DOUBT / T times the tolerance.
# On the harmless side, the difference must also be under half a tolerance. This keeps an unchanged
# value out of doubt, because it is at least a whole tolerance better than the limit.
DOUBT = 48.0
# The seconds to wait for the end of the Registers. A lost Join is repeated after 60 s.
REGISTERS_TIMEOUT = 300


class Quality(NamedTuple):
    """The delay and throughput that a receiver gets, or that it requires."""

    delay: float  # ms
    share: float  # the fraction of the stream that arrives
    path: tuple[str, ...] = ()  # the routers, from the source to the receiver

    def meets(self, need: "Quality") -> bool:
        return self.delay <= need.delay and self.share >= need.share - RATE_TOLERANCE

    def harms(self, before: "Quality", need: "Quality") -> bool:
        """Whether the delay or the rate violates its bound and is measurably worse than before."""
        return not self.meets(before._tolerated(need))

    def in_doubt(self, before: "Quality", need: "Quality", seconds: float) -> bool:
        """Whether measuring for more than `seconds` might change the result of `harms`.

        Only the values of a congested path vary, so a path without loss is never in doubt.
        """
        if self.share == before.share == 1:
            return False
        limit = before._tolerated(need)
        # By how many tolerances each value is worse than the limit of harm.
        excess = (limit.share - self.share) / RATE_TOLERANCE - 1 if limit.share else -inf
        if limit.delay < inf:
            excess = max(excess, (self.delay / limit.delay - 1) / DELAY_TOLERANCE)
        return -min(0.5, DOUBT / seconds) < excess < DOUBT / seconds

    def _tolerated(self, need: "Quality") -> "Quality":
        """The requirement that a receiver with this quality must still meet, to be unharmed."""
        congested = self.share < 1
        max_unchanged_delay = self.delay * (1 + DELAY_TOLERANCE) if congested else self.delay
        return Quality(max(need.delay, max_unchanged_delay), min(need.share, self.share))


Qualities = dict[str, Quality]  # by the receiver's router


class Measurement:
    """A measurement at the receivers' sockets. It begins when it is made, and can be extended."""

    def __init__(self, net: Lab) -> None:
        self._net, self._start = net, net.now
        self._last: Qualities = {}
        self._seconds = 0.0

    def extend_to(self, seconds: float) -> Qualities:
        """Measure for `seconds` in total. Return each receiver's median delay, share and path.

        The first quarter of the time does not count, because queues may still be filling.
        """
        net = self._net
        if seconds > self._seconds:
            net.run(max(0.0, self._start + seconds - net.now))
            self._seconds = seconds
            self._last = {
                flow.receiver.removeprefix("at-"): Quality(
                    inf if flow.delay_ms is None else flow.delay_ms,
                    flow.received / flow.sent,
                    tuple(flow.path),
                )
                for flow in net.flows(GROUP, since=self._start + seconds / 4)
            }
        return self._last


def start_stream(net: Lab, source: str, receivers: list[str], pps: int) -> None:
    """Join the receivers, start the source, and wait until the RP no longer gets Registers."""
    # A router sends probes, the messages that measure its path, only if its members have a
    # requirement. Set a very loose requirement now, so that the probes' load on slow links is part
    # of the first measurement too.
    for router in receivers:
        net.join(f"at-{router}", GROUP, max_delay="100s")
    net.run("200ms")
    net.send(f"at-{source}", GROUP, pps=pps, size=PACKET_BYTES)
    received = None
    for _ in range(REGISTERS_TIMEOUT // 10):
        for _ in range(20):
            sent = net.sent(source, "register")
            net.run("500ms")
            if net.sent(source, "register") == sent:
                return
        # The native packets can take every free place in a full queue. Then no Register reaches the
        # RP, so it sends no Register-Stop. After 10 s, that counts as a steady state too.
        counters = [net.show(router.name, "counters") for router in net.plan.routers]
        earlier, received = received, sum(each["received"]["register"] for each in counters)
        if received == earlier:
            return
    # The opposite is steady too: the Registers take every free place, so no native packet arrives.
