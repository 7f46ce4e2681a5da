"""Measures a live lab's start-up time and the accuracy of its links."""

import time
from pathlib import Path

from netns import Lab
from netns.topology import generators
from netns.topology.importing import import_file
from netns.topology.router_graph import GROUP
from tests.benchmarks.figures import Figure

GEANT = Path(__file__).parents[3] / "shared" / "topologies" / "Geant2012.graphml"


def ready():
    """40 routers in namespaces, from nothing until they are neighbours and know the RP."""
    topology = import_file(GEANT) if GEANT.exists() else generators.waxman(40, degree=3)
    start = time.monotonic()
    with Lab(topology.lab(receivers=5)) as net:
        elapsed = time.monotonic() - start
        yield Figure(
            f"{topology.name}, {len(topology.edges)} links: ready in", elapsed, "s", most=20
        )
        flows = net.play().flows
        yield Figure("receivers then served", sum(f.received > 0 for f in flows), "", least=5)
        start = time.monotonic()
    yield Figure("down in", time.monotonic() - start, "s")


def link():
    """A 10 ms link and a 2 Mbit/s link in namespaces, as a receiver's socket sees them."""
    with _pair(delay="10ms") as net:
        net.send("src", GROUP, pps=500, duration="10s")
        net.run("10s")
        flow = net.flow("rcv")
    yield Figure("median delay at 500 packets/s", flow.delay_ms or 0, "ms", 8.5, 11.5)
    yield Figure("lost of 5000", flow.lost, "")
    with _pair(rate="2mbit") as net:
        net.send("src", GROUP, rate="4mbit", size=1000)
        net.run("2s")  # the queue is full from here on
        start = net.now
        net.run("10s")
        elapsed, flow = net.now - start, net.flow("rcv", since=start)
    rate = flow.received * 8000 / elapsed / 1e6
    yield Figure("delivered of 4 Mbit/s offered, in 1000-byte packets", rate, "Mbit/s", 1.8, 2.2)


def _pair(**impairment):
    net = Lab(
        {
            "routers": ["r1", "r2"],
            "hosts": {"src": "r1", "rcv": "r2"},
            "links": [{"between": ["r1", "r2"], **impairment}],
            "rp": "r1",
        }
    )
    net.join("rcv", GROUP)
    net.run("1s")
    return net
