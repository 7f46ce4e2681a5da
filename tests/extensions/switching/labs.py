"""Networks for coordinated switching, and ways to look at them."""

from tests.extensions.qos.labs import example

GROUP = "239.1.1.1"
SHARED, SHORT = ["first", "rp", "sp"], ["first", "sp"]


def shortcut(policy="coordinated", spt=None, **changes):
    """The `thin-shortcut` example, with other settings for its thin link."""
    lab = example("thin-shortcut", steps=[], expect=[])
    lab["links"][2] |= changes
    lab["config"]["spt"] = {"policy": policy} | (spt or {})
    return lab


def good(**spt):
    return shortcut(spt=spt, rate="100mbit", queue=100)


def extend(lab, *links, **hosts):
    """With more links, each a list of ends, and hosts at routers."""
    for ends in links:
        lab["routers"] += [end for end in ends if end not in lab["routers"]]
        lab["links"].append({"between": list(ends), "delay": "1ms"})
    lab["hosts"] |= hosts
    return lab


def watch(net, rate="400kbit", **receivers):
    """Hosts join with what they require, and the camera starts."""
    for host, required in receivers.items():
        net.join(host, GROUP, **required)
    net.wait(lambda: not receivers or net.show("rp", "routes"))
    net.run("100ms")
    net.send("camera", GROUP, rate=rate, size=500)


def answer(net, router, number=1, timeout="20s"):
    """The answer to a router's request of that number."""
    return net.wait(lambda: net.events(router, "switch-answer")[number - 1 :], timeout)[0]


def outcome(net, router, number=1, timeout="20s"):
    """The tree that was granted, or why none was."""
    got = answer(net, router, number, timeout)
    return got["tree"] if got["granted"] else got["reason"]


def state(net, router):
    return next(iter(net.show(router, "switching")), {})


def settles_on(net, receiver, way):
    net.wait(lambda: net.flow(receiver).path[: len(way)] == way, "40s")
