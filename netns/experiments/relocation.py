"""Measures the tree cost that RP relocation saves (Lin, Hsu and Hwang, RPIM-SM, section 5).

Five sources and some members are placed at random on a Waxman graph of 100 routers. Tree costs are
read from the forwarding tables: first with the RP that PIM's hash function chooses, and then after
an RP selection with each cost function. The best RP among the candidates, and the best among all
routers, are computed from the unicast routes, independently of the daemons.

docs/relocation.md cites the paper. The cost functions are the values of `relocation.cost`: `paper`
estimates a candidate's cost from its distances to the sources, and `tree` adds up the costs of the
links that its tree would use.
"""

from random import Random
from typing import Any

from netns.experiments.model import Case, Experiment, Figure, Row
from netns.lab import Lab
from netns.results.trees import NetworkState
from netns.topology import generators
from netns.topology.plan import Link, Node
from netns.topology.router_graph import GROUP
from netns.topology.routing import weight
from pimd.wire.address import Address, parse_address

SOURCES = 5
# The parameter alpha of the Waxman graph, as in section 5.1. A larger value gives more long links.
ALPHA = 0.25
# An interval between RP selections that is longer than any run.
NEVER = "18000s"
EVENT_PERIOD = 10.0  # seconds between membership changes; sources change a fifth as often
# The number of membership changes in a run, which then lasts 20 minutes.
EVENTS = 120
BASE = {"routers": 100, "metric": "hops", "members": 10, "candidates": 20, "interval": None}


def tree_links(net: Lab, group: str) -> set[Link]:
    """Return the links between routers that carry traffic from any of the group's sources."""
    network, address = NetworkState(net.backend), parse_address(group)
    trees = (network.source_tree(source, address) for source in network.sources(address))
    links = {link for tree in trees for link in tree.links}
    return {link for link in links if sum(port.node.is_router for port in link.ports) > 1}


def trial(case: Case, seed: int) -> list[Row]:
    rng = Random(f"relocation {seed}")
    topology = generators.waxman(case["routers"], 4, alpha=ALPHA, seed=seed)
    senders, members, candidates = (rng.sample(topology.routers, case["routers"]) for _ in range(3))
    # In a case with an `interval` between RP selections, the members and sources keep changing.
    changing = case["interval"] is not None
    # The name of a source's host begins with "s", and that of a member's host with "m".
    hosts = {f"s-{router}": router for router in senders[: 2 * SOURCES if changing else SOURCES]}
    hosts |= {f"m-{router}": router for router in members[: None if changing else case["members"]]}
    relocation = {"enabled": True, "interval": NEVER}
    relocation["metric"] = "hops" if case["metric"] == "hops" else "route"
    config = {
        "spt": {"policy": "never"},
        "rp": [{"address": router} for router in candidates[: case["candidates"]]],
        "relocation": relocation,
        # With short timers, the state of a source expires soon after it stops.
        "timers": {"keepalive_period": "10s", "register_suppression_time": "4s"}
        | {"register_probe_time": "1s"},
    }
    metric = "hops" if case["metric"] == "hops" else "delay"
    lab = topology.network() | {"hosts": hosts, "config": config, "routing": {"metric": metric}}
    rows = []
    for function in "paper", "tree":
        with Lab(lab, sim=True, seed=seed, record=True) as net:
            for router in members[: case["members"]]:
                net.join(f"m-{router}", GROUP)
            for router in senders[:SOURCES]:
                net.send(f"s-{router}", GROUP, pps=0.5)
            net.run("7s")
            measure = _changing_group if changing else _fixed_group
            rows += measure(net, case, function, Random(f"events {seed}"))
    return rows


def _configure(net: Lab, **settings: Any) -> None:
    for router in net.plan.routers:
        net.configure(router.name, relocation=settings)


def _fixed_group(net: Lab, case: Case, function: str, _: Random) -> list[Row]:
    """Let the RP relocate for a fixed group, and compare the tree's cost before and after."""
    computed = _ComputedTrees(net)
    costs = {router.address: computed.cost(router) for router in net.plan.routers}
    best = min(costs[rp.address] for rp in net.plan.routers[0].config.rp)
    hashed = _cost_of(net, tree_links(net, GROUP))
    net.configure(
        str(net.rp(GROUP)), relocation={"interval": "1s", "threshold": "0%", "cost": function}
    )
    net.run("20s")
    moved = _cost_of(net, tree_links(net, GROUP))
    # Each `over_` column is the tree's cost divided by the cost with another RP: the best of all
    # routers (`optimal`), the best candidate (`best`), or the hashed RP. This function runs for
    # both cost functions, so only the run for `paper` returns the hashed RP's row.
    return [
        {"rp": name, "over_optimal": cost / min(costs.values()), "over_best": cost / best}
        | {"over_hashed": cost / hashed}
        for name, cost in [("hashed", hashed)] * (function == "paper") + [(function, moved)]
    ]


def _changing_group(net: Lab, case: Case, function: str, rng: Random) -> list[Row]:
    """Let members and sources come and go, and count the RP's selections and moves.

    A selection is one comparison of the candidates; the column `computations` counts them. The
    probability that a change adds a host is the paper's equation 5, which keeps the numbers of
    members and of sources near their initial values.
    """
    _configure(net, interval=f"{case['interval']}s", cost=function)
    senders, members = ([h.name for h in net.plan.hosts if h.name[0] == kind] for kind in "sm")
    sending, joined = senders[:SOURCES], members[: case["members"]]

    def change(active: list[str], everyone: list[str], initial_size: int) -> tuple[str, bool]:
        """Add a host to `active` or remove one. Return that host, and whether it was added."""
        gamma, n, k = initial_size / len(everyone), len(everyone), len(active)
        if k == 1 or rng.random() < gamma * (n - k) / (gamma * (n - k) + (1 - gamma) * k):
            active.append(rng.choice([host for host in everyone if host not in active]))
            return active[-1], True
        return active.pop(rng.randrange(k)), False

    for _ in range(EVENTS):
        net.run(EVENT_PERIOD)
        host, arrives = change(joined, members, case["members"])
        (net.join if arrives else net.leave)(host, GROUP)
        if rng.random() < 0.2:
            host, arrives = change(sending, senders, SOURCES)
            net.send(host, GROUP, pps=0.5) if arrives else net.stop(host)
    selections = [e for router in net.plan.routers for e in net.events(router.name, "rp-selection")]
    moves = sum(event["moves"] for event in selections)
    ratio = len(selections) / moves if moves else None
    return [{"rp": function, "computations": len(selections), "moves": moves, "per_move": ratio}]


def _cost_of(net: Lab, links: set[Link]) -> int:
    return sum(weight(link.ports[0].impairment, net.plan.unicast.metric) for link in links)


class _ComputedTrees:
    """Computes the cost of the tree that PIM-SM would build with any given router as the RP."""

    def __init__(self, net: Lab) -> None:
        self._net = net
        self._sources = [host.address for host in net.plan.hosts if host.name[0] == "s"]
        self._members = [h.ports[0].peers[0].node for h in net.plan.hosts if h.name[0] == "m"]

    def cost(self, rp: Node) -> int:
        links: set[Link] = set()
        paths_to_rp = [self._unicast_path(member, rp.address) for member in self._members]
        for source in self._sources:
            rp_to_source = dict(self._unicast_path(rp, source))
            for path in paths_to_rp:
                # Follow the shared tree up to the first router on the source's tree, and then
                # follow the source's tree.
                for router, link in path:
                    if router in rp_to_source:
                        links.update(
                            filter(None, dict(self._unicast_path(router, source)).values())
                        )
                        break
                    links.update([link] if link else [])
        return _cost_of(self._net, links)

    def _unicast_path(self, start: Node, address: Address) -> list[tuple[Node, Link | None]]:
        """Return each router on the unicast path to an address, with its link to the next one."""
        plan, ports = self._net.plan, []
        routers = [start]
        while (hop := self._net.backend.next_hop(routers[-1], address)) not in (None, address):
            port = plan.port_at(hop or 0)
            assert port
            routers.append(port.node)
            ports.append(port.link)
        return list(zip(routers, [*ports, None], strict=True))


_X_LABELS = {
    "members": "members",
    "candidates": "candidate RPs",
    "interval": "interval between selections (s)",
}


def _figure(name: str, title: str, x: str, y: str = "over_optimal", **where: Any) -> Figure:
    fixed = {key: value for key, value in (BASE | where).items() if key not in (x, "routers")}
    labels = {"over_optimal": "cost / optimal core-based tree", "per_move": "selections / moves"}
    label = labels.get(y, f"{y} in 20 minutes")
    return Figure(
        name=name,
        title=title,
        x=x,
        y=y,
        series="rp",
        x_label=_X_LABELS[x],
        y_label=label,
        where=fixed,
        log_x=True,
    )


_CHANGING = {"interval": 30, "candidates": 10}

EXPERIMENT = Experiment(
    name="relocation",
    summary="tree cost at the hashed RP and at a relocated one, and computations for each move",
    trial=trial,
    measures=("over_optimal", "over_best", "over_hashed", "computations", "moves", "per_move"),
    cases=[
        *(
            BASE | {"metric": m, "members": n}
            for m in ("hops", "distance")
            for n in (2, 5, 10, 20, 50)
        ),
        *(BASE | {"candidates": count} for count in (5, 50, 100)),
        *(BASE | _CHANGING | {"interval": seconds} for seconds in (30, 75, 150, 300)),
    ],
    seeds=20,
    quick_cases=[BASE | {"routers": 25, "members": count} for count in (2, 10)],
    quick_seeds=2,
    figures=(
        _figure("hops", "Tree cost in hops, with 20 candidates", "members"),
        _figure(
            "distance", "Tree cost in distance, with 20 candidates", "members", metric="distance"
        ),
        _figure("candidates", "Tree cost in hops, with 10 members", "candidates"),
        _figure(
            "computations",
            "Selections, by interval in seconds",
            "interval",
            "computations",
            **_CHANGING,
        ),
        _figure("moves", "Moves, by interval in seconds", "interval", "moves", **_CHANGING),
        _figure(
            "per-move",
            "Selections for each move, by interval in seconds",
            "interval",
            "per_move",
            **_CHANGING,
        ),
    ),
)
