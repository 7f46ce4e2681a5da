"""Networks in which the RP can be relocated, and helpers that inspect them."""

from random import Random

from netns.experiments.relocation import tree_links
from netns.topology import generators
from tests.extensions.qos.labs import example

GROUP = "239.1.1.1"
HOLDTIME = 3.5 * 5  # the default holdtime of a lease, in seconds


def ring(**settings):
    """The `relocation` example. The hash gives `far`, and `near` is better for alice."""
    lab = example("relocation", steps=[], expect=[])
    lab["config"]["relocation"] |= settings
    lab["routers"] = {name: {} for name in lab["routers"]}
    return lab


def relocate(net, pps=50):
    """Start a receiver and a source, and wait until the RP has moved to `near`."""
    net.join("alice", GROUP)
    net.wait(lambda: net.show("far", "routes"))
    net.send("camera", GROUP, pps=pps)
    wait_for_rp(net, "near")
    return net


def rps_in_use(net):
    """The RP that each pimd router uses, if it has (*,G) state or sends Registers."""
    names = {net.address(router.name): router.name for router in net.plan.routers}
    return {
        router.name: names.get(row["rp"])
        for router in net.plan.routers
        if router.kind == "pimd" and net.backend.is_running(router)
        for row in net.show(router.name, "routes", GROUP)
        if row["register"] or (row["source"] == "*" and row["oifs"])
    }


def wait_for_rp(net, rp, timeout="30s"):
    """Wait until all those routers use this RP."""
    net.wait(lambda: set(rps_in_use(net).values()) == {rp}, timeout)


def served(net, seconds=2):
    """Whether every flow arrives without loss or duplicates in the next seconds."""
    since = net.now
    net.run(seconds)
    flows = [flow for flow in net.flows(GROUP, since=since) if flow.sent]
    return bool(flows) and not any(flow.lost or flow.duplicates for flow in flows)


def tree_size(net):
    """The number of links in the group's tree."""
    return len(tree_links(net, GROUP))


def random_network(seed, routers=16, **settings):
    """A random graph with LANs, asymmetric costs, two sources, four receivers, six candidates."""
    rng = Random(seed)
    sketch = generators.waxman(routers, 3, seed=seed, delay=0.003)
    lab, names = sketch.network(), sketch.routers
    for link in lab["links"]:
        link["cost"] = [rng.randint(1, 3), rng.randint(1, 3)]
    if settings.pop("lan", False):
        lab["links"].append({"between": rng.sample(names, 3), "delay": "1ms"})
    hosts = {host: rng.choice(names) for host in ("s1", "s2", "h1", "h2", "h3", "h4")}
    relocation = {"enabled": True, "interval": "10s", "threshold": "0%"} | settings
    static = [{"address": name} for name in rng.sample(names, 6)]
    config = {"spt": {"policy": "never"}, "relocation": relocation, "rp": static}
    return lab | {"hosts": hosts, "config": config}
