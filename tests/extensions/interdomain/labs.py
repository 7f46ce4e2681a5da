"""Networks of several domains."""

from random import Random

from tests.extensions.qos.labs import example

GROUP, CHANNEL = "239.1.1.1", "232.1.1.1"
BY_ROOT = ["rs1", "Rs", "R33", "R31", "root", "R23", "R21", "Rr", "rr2", "rr1"]
BY_D1 = ["rs1", "Rs", "R15", "R11", "Rr", "rr2", "rr1"]
BY_D2_AND_D3 = [router for router in BY_ROOT if router != "root"]


def figure_1(inner="1mbit", **rates):
    """The `domains` example. `inner` is the rate of D1's link, and R11_Rr=... sets another's."""
    lab = example("domains", steps=[], expect=[])
    for link in lab["links"]:
        if rate := ({"R15_R11": inner} | rates).get("_".join(link["between"])):
            link["rate"] = rate
    return lab


def start_flow(net, pps=50):
    """Start a receiver and a source, and wait until the packets take the shared tree."""
    net.join("member", GROUP)
    net.wait(lambda: net.show("root", "bgmp"))
    net.send("sender", GROUP, pps=pps)
    wait_for_path(net, BY_ROOT)
    return net


def wait_for_path(net, path, receiver="member", timeout="20s"):
    """Wait until the receiver's packets take this path."""
    net.wait(lambda: net.flow(receiver).path == path, timeout)


def sessions(net, router):
    return {(row["address"], row["protocol"]): row for row in net.show(router, "peers")}


def random_domains(seed, **config):
    """Three to six domains of up to four routers, linked at random, with hosts anywhere."""
    rng, routers, links = Random(seed), {}, []
    members = [[f"d{d}r{n}" for n in range(rng.randint(1, 4))] for d in range(rng.randint(3, 6))]
    for domain, names in enumerate(members):
        for n, name in enumerate(names):
            policy = {"spt": {"policy": rng.choice(["never", "immediate"])}}
            routers[name] = {"domain": domain + 1, "config": policy}
            links += [[name, other] for other in rng.sample(names[:n], min(n, rng.randint(1, 2)))]
        others = rng.choices(members[:domain], k=rng.randint(1, 2)) if domain else []
        links += [[rng.choice(names), rng.choice(other)] for other in others]
    shapes = [
        {"delay": f"{rng.randint(1, 5)}ms", "rate": f"{rng.choice([3, 10, 10])}mbit"} for _ in links
    ]
    return {
        "routers": routers,
        "hosts": {f"h{n}": rng.choice(list(routers)) for n in range(6)},
        "links": [{"between": ends, "name": f"l{n}"} | shapes[n] for n, ends in enumerate(links)],
        "rp": [rng.choice(names) for names in members],
        "roots": {"239.0.0.0/8": rng.randint(1, len(members))},
        "config": config,
    }


def shortcut(root, delay="0ms", **config):
    """Four domains in a row, and a link from the first to the last that is down at first.

    The new link ends at other border routers than the old path does. `root` is the root domain.
    """
    domains = {"a1": 1, "a2": 1, "b": 2, "c": 3, "d1": 4, "d2": 4}
    slow = [{"between": ends, "delay": "15ms"} for ends in (["a1", "b"], ["b", "c"], ["c", "d1"])]
    new = {"between": ["a2", "d2"], "delay": delay, "state": "down"}
    return {
        "routers": {name: {"domain": domain} for name, domain in domains.items()},
        "hosts": {"sender": "a1", "member": "d1"},
        "links": [["a1", "a2"], ["d1", "d2"], *slow, new],
        "rp": ["a1", "d1"],
        "roots": {"239.0.0.0/8": root},
        "config": config,
    }
