"""Networks with two paths, for the tests and the benchmark of protected flows."""

CHANNEL, GROUP, CHANNEL6 = "232.1.1.1", "239.1.1.1", "ff3e::8000:1"
IPV4_GROUPS = ["232.0.0.0/8", "239.0.0.0/8"]


def network(links, groups=(CHANNEL,), *, receiver="last", ecmp=False, **config):
    """A lab in which `src` is at the router `first`. A link is two routers, a cost and a delay."""
    ranges = IPV4_GROUPS + ["ff3e::/16"] * (CHANNEL6 in groups)
    return {
        "routers": list(dict.fromkeys(router for link in links for router in link[:2])),
        "hosts": {"src": "first", "rcv": receiver},
        "links": [
            {"between": [a, b], "cost": cost, "delay": f"{ms}ms"} for a, b, cost, ms in links
        ],
        "rp": "first",
        "routing": {"convergence": "500ms", "ecmp": ecmp},
        "config": config | {"protect": {"groups": ranges} | config.get("protect", {})},
    }


def diamond(groups=(CHANNEL,), *, a=2, b=10, more=(), **options):
    """The path through `a` is the cheaper one, unless `ecmp` is on. `a` and `b` are delays."""
    cost = 1 if options.get("ecmp") else 2
    links = [("first", "a", 1, a), ("a", "last", 1, a), ("first", "b", cost, b)]
    return network([*links, ("b", "last", cost, b), *more], groups, **options)


def start(net, groups=(CHANNEL,), pps=200, receiver="rcv"):
    for group in groups:
        net.join(receiver, group, source=None if group == GROUP else "src")
        net.send("src", group, pps=pps)
    return net


def rows(net, router="last"):
    return net.show(router, "protect")


def wait_until_protected(net, count=1, router="last"):
    net.wait(lambda: sum(row["protected"] for row in rows(net, router)) == count, "30s")


def errors(net, since, groups=(CHANNEL,)):
    """The lost and the doubled packets of all flows."""
    flows = [flow for group in groups for flow in net.flows(group, since=since)]
    assert flows
    assert all(flow.sent for flow in flows)
    return sum(flow.lost for flow in flows), sum(flow.duplicates for flow in flows)
