"""A network with two anycast RPs."""

GROUP, GROUP6 = "239.1.1.1", "ff0e::1"
SHARED = "10.254.0.1"


def square(rp=None, delay="0ms", **config):
    """r1 and r3 are nearest to r2, and r5 to r4. Each keeps a path to the other member."""
    links = [("r1", "r2", 1), ("r2", "r3", 1), ("r3", "r4", 2), ("r4", "r5", 1), ("r1", "r5", 2)]
    return {
        "routers": dict.fromkeys(["r1", "r2", "r3", "r4", "r5"]),
        "hosts": {"src": "r1", "near": "r3", "far": "r5", "local": "r2"},
        "links": [{"between": [a, b], "cost": cost, "delay": delay} for a, b, cost in links],
        "rp": rp or {"anycast": ["r2", "r4"]},
        "config": config,
    }


def sources_at(net, router, group=GROUP):
    return [row["source"] for row in net.show(router, "routes", group) if row["source"] != "*"]


def has_receivers(net, router, group=GROUP):
    return any(row["source"] == "*" and row["oifs"] for row in net.show(router, "routes", group))
