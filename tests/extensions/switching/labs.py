"""Lab files for the tests of coordinated switching, and helpers that read their state."""

from tests.extensions.qos.labs import example

GROUP = "239.1.1.1"
SHARED, SHORT = ["first", "rp", "sp"], ["first", "sp"]


def shortcut(policy="coordinated", spt=None, **changes):
    """The `thin-shortcut` example, with other settings for its thin link."""
    lab = example("thin-shortcut", steps=[], expect=[])
    lab["links"][2] |= changes
    lab["config"]["spt"] = {"policy": policy} | (spt or {})
    return lab


def wide_shortcut(**spt):
    """The same example, with a shortcut that has enough bandwidth for every receiver."""
    return shortcut(spt=spt, rate="100mbit", queue=100)


def extend(lab, *links, **hosts):
    """Add links, each given as a list of its ends, and hosts, each given with its router."""
    for ends in links:
        lab["routers"] += [end for end in ends if end not in lab["routers"]]
        lab["links"].append({"between": list(ends), "delay": "1ms"})
    lab["hosts"] |= hosts
    return lab


def join_and_send(net, rate="400kbit", **receivers):
    """Join each host with its requirement, and then start the source."""
    for host, required in receivers.items():
        net.join(host, GROUP, **required)
    net.wait(lambda: not receivers or net.show("rp", "routes"))
    net.run("100ms")
    net.send("camera", GROUP, rate=rate, size=500)


def answer(net, router, number=1, timeout="20s"):
    """Wait for the answer to a router's first, second or later request, and return its event."""
    return net.wait(lambda: net.events(router, "switch-answer")[number - 1 :], timeout)[0]


def outcome(net, router, number=1, timeout="20s"):
    """The tree that was granted, or the reason for the refusal."""
    got = answer(net, router, number, timeout)
    return got["tree"] if got["granted"] else got["reason"]


def state(net, router):
    """The router's first row in `show switching`."""
    return next(iter(net.show(router, "switching")), {})


def wait_for_path(net, receiver, path):
    net.wait(lambda: net.flow(receiver).path[: len(path)] == path, "40s")
