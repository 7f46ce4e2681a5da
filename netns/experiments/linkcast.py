"""Measures Linkcast's header and state (Bag-Mohammadi, Samadian-Barzoki and Yazdani, section 4).

Linkcast puts the distribution tree into each packet's header, so that transit routers need no state
for a group. A coding is a method to encode the tree, and the tree code is the resulting bytes.
docs/linkcast.md describes the mechanism of the paper, and docs/protocol.md the codings.

Every router of the graph is simulated. The receivers join one Linkcast group and one ordinary SSM
group. For each coding, the source sends one packet, which every receiver must get exactly once. The
tree code's size is read from a capture on the links of the source's router. State is read from the
forwarding table of every router.

A branch is the subtree behind one link of the source's router. Linkcast uses one header for each
branch, and the largest branch is reported, as in the paper. A branch that is too large for one
header is divided into parts, and the data is sent once with each. The column `packets` counts them.

A router's source record lists the neighbours from which it has received Joins for one source. It
serves only to react to a route change. It names no group and forwarding does not use it, so it is
counted separately from the state.

Xcast+ and Bcast are two other schemes that put the destinations in the packet's header. pimd runs
neither, so their rows come from a formula, as the column `method` says. Xcast+ lists the address of
every receiver's router. Bcast lists the receivers' routers and the branching routers of one branch,
which are counted on the SSM group's tree.
"""

from collections import Counter, defaultdict
from io import BytesIO
from random import Random

from netns.errors import LabError
from netns.experiments.model import Case, Experiment, Figure, Row
from netns.lab import Lab
from netns.results.trees import NetworkState
from netns.topology import generators
from pimd.cli.decode.capture import frames
from pimd.extensions.linkcast import encapsulation
from pimd.wire import ip
from pimd.wire.address import parse_address

LINKCAST_GROUP, SSM_GROUP = "232.1.1.1", "232.2.2.2"
CODINGS = "sbm", "dbm", "preorder", "auto"  # `auto` takes the shortest of the other three
ADDRESS_BYTES = 4
ETHERNET_HEADER_BYTES = 14
ROUND_TRIP = "200ms"  # more than the longest round trip; every link has a delay of 1 ms

# The paper's graphs: section 4.1 has the small ones, and section 4.2 the large one.
SMALL_MEAN_DEGREE = 3.5
LARGE_ROUTERS = 1204
LARGE_LINKS_PER_NEW_ROUTER = 2  # This gives the paper's mean degree of 4.
GROUP_SIZES = 10, 20, 50, 100, 200, 500


def trial(case: Case, seed: int) -> list[Row]:
    """Let the group grow to the case's `receivers`, and measure at each of GROUP_SIZES on the way.

    All sizes share one network, because starting its routers takes most of the time.
    """
    if case["graph"] == "waxman":
        topology = generators.waxman(case["routers"], SMALL_MEAN_DEGREE, seed=seed)
    else:
        topology = generators.barabasi_albert(
            case["routers"], LARGE_LINKS_PER_NEW_ROUTER, seed=seed
        )
    max_receivers = case["receivers"]
    first_hop, *last_hops = Random(f"hosts {seed}").sample(topology.routers, max_receivers + 1)
    lab = topology.network() | {
        "hosts": {"src": first_hop} | {f"at-{router}": router for router in last_hops},
        # The routes stay the same during the run, so the Joins need no refresh. A long refresh
        # period makes the simulation faster.
        "config": {"linkcast": {"groups": [f"{LINKCAST_GROUP}/32"], "refresh": "1000s"}},
    }
    rows: list[Row] = []
    with Lab(lab, sim=True, seed=seed) as net:
        capture = BytesIO()
        net.backend.capture([port.link for port in net.plan.nodes[first_hop].ports], capture)
        joined = 0
        for size in (*(size for size in GROUP_SIZES if size < max_receivers), max_receivers):
            for router in last_hops[joined:size]:
                net.join(f"at-{router}", LINKCAST_GROUP, "src")
                net.join(f"at-{router}", SSM_GROUP, "src")
            joined = size
            net.run(ROUND_TRIP)
            simulated = _simulated_rows(net, first_hop, capture, size)
            rows += (
                {"receivers": size, "method": method, **dict.fromkeys(EXPERIMENT.measures), **row}
                for method, measured in (
                    ("formula", _formula_rows(net, last_hops[:size])),
                    ("simulated", simulated),
                )
                for row in measured
            )
    return rows


def _simulated_rows(net: Lab, first_hop: str, capture: BytesIO, receivers: int) -> list[Row]:
    """Send a packet to the SSM group and one with each coding, and read the routers' state."""
    since = net.now
    branches = {}
    for coding in CODINGS:
        net.configure(first_hop, linkcast={"coding": coding})
        net.run("1ms")
        start = net.backend.now()
        net.send("src", LINKCAST_GROUP, count=1)
        net.run(ROUND_TRIP)
        branches[coding] = max(_code_sizes(capture, start), key=sum)
    net.send("src", SSM_GROUP, count=1)
    net.run(ROUND_TRIP)
    for group, sent in (LINKCAST_GROUP, len(CODINGS)), (SSM_GROUP, 1):
        flows = net.flows(group, since=since)
        if [(flow.received, flow.duplicates) for flow in flows] != [(sent, 0)] * receivers:
            raise LabError(f"not every receiver of {group} got each packet exactly once")
    routers = [router.name for router in net.plan.routers]
    with_state = Counter(
        group for router in routers for group in {row["group"] for row in net.forwarding(router)}
    )
    state = {
        "routers_with_state": with_state[LINKCAST_GROUP],
        "routers_with_source_record": sum(bool(net.show(r, "linkcast-sources")) for r in routers),
    }
    return [
        {"scheme": "PIM-SSM", "routers_with_state": with_state[SSM_GROUP]},
        *(
            {"scheme": coding, "bytes": sum(sizes), "packets": len(sizes), **state}
            for coding, sizes in branches.items()
        ),
    ]


def _code_sizes(capture: BytesIO, since: float) -> list[list[int]]:
    """For each captured link, the size of the tree code in each Linkcast packet since that time."""
    sizes: defaultdict[int, list[int]] = defaultdict(list)
    for frame in frames(BytesIO(capture.getvalue())):
        packet = frame.data[ETHERNET_HEADER_BYTES:]
        if (frame.time or 0) >= since and ip.header(packet).protocol == encapsulation.PROTOCOL:
            sizes[frame.tap.number].append(len(encapsulation.read(packet)[1].code))
    return list(sizes.values())


def _formula_rows(net: Lab, last_hops: list[str]) -> list[Row]:
    """Compute the header sizes of Xcast+ and Bcast for the tree that the SSM group has."""
    nodes = net.plan.nodes
    tree = NetworkState(net.backend).source_tree(nodes["src"].address, parse_address(SSM_GROUP))
    children = Counter(each.parent.name for each in tree.routers.values() if each.parent)
    listed: defaultdict[str, set[str]] = defaultdict(set)  # by the first router of the branch
    for last_hop in last_hops:
        _, *path = tree.path(nodes[f"at-{last_hop}"])
        listed[path[0]] |= {last_hop, *(router for router in path if children[router] > 1)}
    return [
        {"scheme": "Xcast+", "bytes": ADDRESS_BYTES * len(last_hops)},
        {"scheme": "Bcast", "bytes": ADDRESS_BYTES * max(map(len, listed.values()))},
    ]


def _figure(name: str, title: str, graph: str, x: str, y: str = "bytes") -> Figure:
    label = "bytes of tree in the largest branch" if y == "bytes" else "routers with group state"
    where = {"graph": graph}
    return Figure(
        name=name, title=title, x=x, y=y, series="scheme", x_label=x, y_label=label, where=where
    )


_LARGE = {"graph": "barabasi-albert", "routers": LARGE_ROUTERS, "receivers": 500}

EXPERIMENT = Experiment(
    name="linkcast",
    summary="the size of Linkcast's codes beside Xcast+ and Bcast, and its state beside PIM-SSM",
    trial=trial,
    measures=("bytes", "packets", "routers_with_state", "routers_with_source_record"),
    cases=[
        *({"graph": "waxman", "routers": n, "receivers": 10} for n in (20, 50, 100, 150, 200)),
        _LARGE,
    ],
    seeds=20,
    quick_cases=[
        *({"graph": "waxman", "routers": n, "receivers": 10} for n in (20, 50)),
        _LARGE | {"routers": 100, "receivers": 50},
    ],
    quick_seeds=3,
    figures=(
        _figure("small", "Header size in Waxman graphs, with ten receivers", "waxman", "routers"),
        _figure("large", "Header size in a Barabási-Albert graph", "barabasi-albert", "receivers"),
        _figure(
            "state",
            "State in a Barabási-Albert graph",
            "barabasi-albert",
            "receivers",
            "routers_with_state",
        ),
    ),
)
