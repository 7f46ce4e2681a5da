"""Measures tree recovery when a link comes back (Čičić, Gjessing and Kure, sections IV and V).

docs/recovery.md cites the paper.

One source sends to five receivers on a graph of 30 routers that routes by hop count. A link of the
tree fails, and comes back after the tree has been repaired. The packets lost when the link returns
are counted at the receivers' sockets, under each recovery scheme in turn.

The schemes differ in how long a router accepts packets on its old incoming interface. `standard`
stops at once, `first-on-new` at the first packet on the new interface, and `timer` after
`timer_ms`. `complete` accepts both interfaces for a while, and removes the duplicates.

The rows labelled `equation 2` are not measured. They are the loss that the paper's formula predicts
for the scheme `timer` on the same paths. Equation 1 is the case in which `timer_ms` is 0.
"""

from dataclasses import dataclass
from itertools import pairwise
from random import Random
from statistics import fmean

import networkx as nx

from netns.errors import LabError
from netns.experiments.model import Case, Experiment, Figure, Row
from netns.lab import Lab
from netns.topology import generators
from pimd.extensions.recovery.settings import RecoverySettings

CHANNEL = "232.1.1.1"
ROUTERS = 30
RECEIVERS = 5
# The paper's stream is one 320-byte packet every 2 ms. Other packet sizes keep this bit rate.
STREAM_BPS = 320 * 8 / 0.002
TIMERS_MS = (0, 5, 10, 15, 20, 40)
# The seconds from a change of a link to the new routes. PIM neighbours are formed in this time.
CONVERGENCE = 1.0
# The seconds to wait after the link has failed. No data flows then, so the routers complete their
# change of path only after a timeout of 15 s.
REPAIR_WAIT = 20
# The case that the others vary. `degree` is a router's mean number of links; `size` is in bytes.
BASE = {"degree": 3, "size": 320, "link_mbit": 10, "mean_delay_ms": 3}

_MIN_DELAY, _MAX_DELAY = 0.5, 13.0  # the limits of a link's delay in ms, when the mean is 3 ms
_SCALE = 2.604  # the scale of an exponential distribution whose mean is 3 ms within those limits


@dataclass(frozen=True)
class _Setup:
    """The network of one trial, with the link that fails and the receivers that are measured."""

    net: Lab
    case: Case
    link: tuple[str, str]
    receivers: list[str]

    @property
    def pps(self) -> float:
        return float(STREAM_BPS / 8 / self.case["size"])


def trial(case: Case, seed: int) -> list[Row]:
    rng = Random(f"recovery {seed}")
    topology = generators.waxman(ROUTERS, case["degree"], seed=seed)
    first_hop, *last_hops = rng.sample(topology.routers, 1 + RECEIVERS)
    receivers = [f"at-{router}" for router in last_hops]
    scale, rate = case["mean_delay_ms"] / BASE["mean_delay_ms"], f"{case['link_mbit']}mbit"
    lab = {
        "routers": topology.routers,
        "hosts": {"src": first_hop, **dict(zip(receivers, last_hops, strict=True))},
        "links": [
            {"between": [e.one, e.other], "delay": f"{_delay(rng) * scale:.4f}ms", "rate": rate}
            for e in topology.edges
        ],
        "routing": {"metric": "hops", "convergence": f"{CONVERGENCE}s"},
    }
    with Lab(lab, sim=True, seed=seed) as net:
        for receiver in receivers:
            net.join(receiver, CHANNEL, "src")
        net.run("1s")
        paths = [_path_to_source(net, router)[::-1] for router in last_hops]
        bridges = set(map(frozenset, nx.bridges(topology.graph())))
        tree = sorted({hop for path in paths for hop in pairwise(path)})
        # A bridge is a link without which the graph is disconnected. No bridge may fail, because
        # the tree needs another path.
        avoidable = [hop for hop in tree if frozenset(hop) not in bridges]
        if not avoidable:
            return []
        setup = _Setup(net, case, rng.choice(avoidable), receivers)
        rows = [_measure(setup, scheme) for scheme in ("standard", "first-on-new", "complete")]
        rows += [_measure(setup, "timer", timer) for timer in TIMERS_MS]
        return rows + _predict_loss(setup, last_hops)


def _delay(rng: Random) -> float:
    """Draw a link's delay in ms, from an exponential distribution with a lower and upper limit."""
    while (delay := _MIN_DELAY + rng.expovariate(1 / _SCALE)) > _MAX_DELAY:
        pass
    return delay


def _path_to_source(net: Lab, router: str) -> list[str]:
    """Return the routers on the unicast path from this router to the source's router."""
    plan, path = net.plan, [router]
    while True:
        hop = net.backend.next_hop(plan.nodes[path[-1]], plan.nodes["src"].address)
        node = plan.node_at(hop or 0)
        if node is None or not node.is_router:
            return path
        path.append(node.name)


def _take_down(setup: _Setup) -> None:
    setup.net.link(*setup.link, state="down")
    setup.net.run(CONVERGENCE + REPAIR_WAIT)


def _measure(setup: _Setup, scheme: str, timer_ms: int = 0) -> Row:
    net = setup.net
    for router in net.plan.routers:
        net.configure(router.name, recovery={"scheme": scheme, "timer": f"{timer_ms}ms"})
    _take_down(setup)
    net.link(*setup.link, state="up")
    # `path_delay` is an upper estimate of a path's delay. The stream lasts three such periods, plus
    # the time for which the old interface is accepted. In the first period it fills the old path.
    # The routes then change, and Joins and Prunes travel in the second. The new path fills in the
    # third, and the last packet arrives in a fourth, after the source has stopped.
    path_delay = ROUTERS * setup.case["mean_delay_ms"] / 1000
    overlap_seconds = (
        RecoverySettings.of(net.plan.routers[0].config).hold
        if scheme == "complete"
        else timer_ms / 1000
    )
    net.run(CONVERGENCE - path_delay)
    start = net.now
    net.send(
        "src",
        CHANNEL,
        pps=setup.pps,
        size=setup.case["size"],
        duration=3 * path_delay + overlap_seconds,
    )
    net.run(4 * path_delay + overlap_seconds)
    flows = [net.flow(receiver, since=start) for receiver in setup.receivers]
    if not all(flow.received for flow in flows):
        raise LabError(f"a receiver got nothing under {scheme}")
    return {
        "scheme": scheme,
        "timer_ms": timer_ms,
        "lost": fmean(flow.lost for flow in flows),
        "duplicates": fmean(flow.duplicates for flow in flows),
    }


def _predict_loss(setup: _Setup, last_hops: list[str]) -> list[Row]:
    """Predict the loss by equation 2: packet rate * (delay of the pending path - timer).

    The pending path is the part of the old path that the flow leaves when the link returns. If the
    new path crosses a link of the pending path in the opposite direction, the timer saves nothing.
    """
    net = setup.net
    new_paths = {router.name: _path_to_source(net, router.name) for router in net.plan.routers}
    _take_down(setup)
    delays = {
        frozenset(port.node.name for port in link.ports): link.ports[0].impairment.delay
        for link in net.plan.links
    }
    transmission_time = setup.case["size"] * 8 / (setup.case["link_mbit"] * 1e6)
    # For each receiver: the loss by equation 1, and whether the flow changes direction on a link.
    predictions: list[tuple[float, bool]] = []
    for router in last_hops:
        hops = list(pairwise(_path_to_source(net, router)))
        while hops and new_paths[hops[0][0]][1] == hops[0][1]:
            hops.pop(0)  # start at the nearest router whose incoming interface changes
        while len(hops) > 1 and hops[-1][0] in new_paths[hops[0][0]]:
            hops.pop()  # end where its old and new paths diverge
        loss = setup.pps * sum(delays[frozenset(hop)] + transmission_time for hop in hops)
        predictions.append((loss, any(new_paths[above][1:2] == [below] for below, above in hops)))
    return [
        {
            "scheme": "equation 2",
            "timer_ms": timer,
            "lost": fmean(
                loss if reverses else max(0, loss - setup.pps * timer / 1000)
                for loss, reverses in predictions
            ),
            "duplicates": None,
        }
        for timer in TIMERS_MS
    ]


def _figure(name: str, title: str, series: str, y: str = "lost") -> Figure:
    fixed = {key: value for key, value in {**BASE, "scheme": "timer"}.items() if key != series}
    return Figure(
        name=name,
        title=title,
        x="timer_ms",
        y=y,
        series=series,
        x_label="timer (ms)",
        y_label=f"{'lost packets' if y == 'lost' else y} for each receiver",
        where=fixed,
    )


_VARIED = {
    "degree": (2.5, 4),
    "size": (160, 640),
    "link_mbit": (5, 20),
    "mean_delay_ms": (1.5, 6),
}

EXPERIMENT = Experiment(
    name="recovery",
    summary="packets lost and duplicated when a link comes back, under each recovery scheme",
    trial=trial,
    measures=("lost", "duplicates"),
    cases=[BASE, *({**BASE, key: value} for key, values in _VARIED.items() for value in values)],
    seeds=100,
    quick_cases=[BASE, BASE | {"degree": 4}],
    quick_seeds=3,
    figures=(
        _figure("loss", "Loss by scheme, at degree 3", "scheme"),
        _figure("duplicates", "Duplicates by scheme, at degree 3", "scheme", "duplicates"),
        _figure("size", "The timer scheme, by packet size in bytes", "size"),
        _figure("bandwidth", "The timer scheme, by link rate in Mbit/s", "link_mbit"),
        _figure("delay", "The timer scheme, by mean link delay in ms", "mean_delay_ms"),
        _figure("degree", "The timer scheme, by mean degree", "degree"),
    ),
)
