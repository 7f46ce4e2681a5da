"""The networks of the tests and the benchmark of nonstop forwarding."""

GROUP, CHANNEL, GROUP6 = "239.1.1.1", "232.1.1.1", "ff0e::1"
ROLES = "first", "rp", "transit", "last"


def line(plane="auto", *, enabled=True, shortcut=False, **config):
    """A source, four routers and a receiver. `other` is a second host at the last hop.

    With `shortcut`, the source tree leaves out the RP.
    """
    links = [["first", "rp"], ["rp", "transit"], ["transit", "last"]]
    return {
        "routers": dict.fromkeys(ROLES),
        "hosts": {"src": "first", "rcv": "last", "other": "last"},
        "links": links + [["first", "transit"]] * shortcut,
        "rp": "rp",
        "routing": {"convergence": "500ms"},
        "config": {"forwarding": plane, "nonstop": {"enabled": enabled}, **config},
    }


def oifs(net, router, group=GROUP):
    return {oif for row in net.forwarding(router) if row["group"] == group for oif in row["oifs"]}


def has_relearnt(net, router):
    return all(row["state"] == "ready" for row in net.show(router, "nonstop"))


def faults(net, since, group=GROUP, receiver="rcv"):
    """Return the lost and the duplicate packets."""
    flow = net.flow(receiver, group, since=since)
    assert flow.sent
    return flow.lost, flow.duplicates
