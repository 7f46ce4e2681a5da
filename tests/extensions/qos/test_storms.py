"""Random joins, leaves, failures and lost messages. `QOS_SEEDS=500` runs more."""

import os
from itertools import pairwise
from random import Random

import networkx as nx
import pytest

from netns.topology import generators
from tests.chaos import checks
from tests.extensions.qos.labs import booked, network, path, request

GROUPS = [f"232.1.1.{n}" for n in range(1, 5)]


@pytest.mark.parametrize("seed", range(int(os.environ.get("QOS_SEEDS", "8"))))
def test_no_link_is_ever_overbooked_and_all_bandwidth_returns(sim, seed):
    rng = Random(seed)
    sketch = generators.waxman(8, 3.5, seed=seed)
    links = {
        f"{edge.one}-{edge.other}": {
            "rate": [f"{rng.randint(2, 10)}mbit" for _ in "ab"],
            "delay": rng.choice(["0ms", "5ms", "40ms"]),
            "cost": [rng.randint(1, 3) for _ in "ab"],
        }
        for edge in sketch.edges
    }
    hosts = {f"at{router}": router for router in sketch.routers}
    sources = {group: rng.choice(list(hosts)) for group in GROUPS}
    net = sim(network(links, hosts), seed=seed, record=False)
    loss = rng.choice([0, 0.1, 0.3])
    lossy = net.backend.drop(on="receive", when=lambda _: rng.random() < loss)
    members, down = {}, set()
    for _ in range(60):
        fault, group, host = rng.random(), rng.choice(GROUPS), rng.choice(list(hosts))
        if fault < 0.55 and host != sources[group]:
            members[host, group] = rng.randint(1, 6)
            net.join(host, group, sources[group], reserve=f"{members[host, group]}mbit")
        elif fault < 0.7 and members:
            del members[leaver := rng.choice(list(members))]
            net.leave(*leaver)
        elif fault < 0.85:
            link = (
                rng.choice(sorted(down) or list(links)) if fault < 0.77 else rng.choice(list(links))
            )
            down ^= {link}
            net.link(*link.split("-"), state="down" if link in down else "up")
        elif fault < 0.92:
            net.link(*rng.choice(list(links)).split("-"), rate=f"{rng.randint(2, 10)}mbit")
        else:
            net.kill(hosts[host])
            net.restart(hosts[host])
        for pause in 0, rng.choice([0.004, 0.05, 1, 12]) * rng.random():
            net.run(pause)
            assert checks.overbooked(net) == []

    lossy.close()
    for link in sorted(down):
        net.link(*link.split("-"), state="up")
    net.run("300s")
    for group, source in sources.items():
        net.send(source, group, pps=2)
    since = net.now
    net.run("5s")
    assert checks.overbooked(net) == []
    assert checks.loops(net) == []
    for (host, group), rate in members.items():
        flow, row = net.flow(host, group, since=since), request(net, hosts[host], group)
        assert (flow.lost, flow.duplicates) == (0, 0)
        if row["state"] == "reserved":  # then the data really takes links that really are booked
            assert flow.path == path(net, row)
            held = booked(net, group)
            assert all(held[f"{a}>{b}"] >= rate for a, b in pairwise(flow.path))
    for group in GROUPS:
        tree = nx.DiGraph(link.split(">") for link in booked(net, group))
        assert not tree or nx.is_arborescence(tree)

    for member in members:
        net.leave(*member)
    net.run("60s")
    assert booked(net) == {}
    for router in sketch.routers:
        assert net.show(router, "reservations") == []
        assert all(row["available"] == row["reservable"] for row in net.show(router, "link-state"))
