"""Lab files for the tests of reservations, and helpers that read their state."""

import yaml

from netns.topology.file import EXAMPLES
from pimd.core import explain as core_explain
from pimd.wire.address import parse_address

A, B, C = "232.1.1.1", "232.2.2.2", "232.3.3.3"
MBIT = 1_000_000


def example(name, **changes):
    """A bundled example's lab file, with some top-level keys replaced."""
    return yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text()) | changes


def network(links, hosts, **more):
    """A lab with QoS. `links` maps names such as "a-b" to a rate in Mbit/s, or to link settings."""
    listed = [
        {"between": name.split("-")} | (link if isinstance(link, dict) else {"rate": f"{link}mbit"})
        for name, link in links.items()
    ]
    routers = list(dict.fromkeys(router for link in listed for router in link["between"]))
    config = {"qos": {"enabled": True} | more.pop("qos", {})} | more.pop("config", {})
    return {"routers": routers, "hosts": hosts, "links": listed, "config": config, **more}


def race(**more):
    """Two last-hop routers, so far from `mid` that each joins before the link state has changed."""
    far = {"rate": "10mbit", "delay": "300ms"}
    links = {"first-mid": 5, "first-side": 10, "side-mid": 10, "mid-one": far, "mid-two": far}
    return network(links, {"src": "first", "h1": "one", "h2": "two"}, **more)


def booked(net, group=None):
    """The reserved Mbit/s of each link, with keys of the form "from>to"."""
    total = {}
    for row in net.result().reservations:
        if group in (None, row["group"]):
            link = f"{row['from']}>{row['to']}"
            total[link] = total.get(link, 0) + row["bits_per_s"] / MBIT
    return total


def request(net, router, group=A):
    """The router's row of kind `request` for a group."""
    rows = net.show(router, "reservations")
    return next((row for row in rows if (row["kind"], row["group"]) == ("request", group)), {})


def until(net, state, router, group=A, timeout="20s"):
    """Wait until the router's request is in this state, and return its row."""
    net.wait(lambda: request(net, router, group).get("state") == state, timeout)
    return request(net, router, group)


def explain(net, router, group=A, source=None):
    """The text of `pimd explain` at a simulated router."""
    core = next(each.core for node, each in net.backend._routers.items() if node.name == router)
    addresses = parse_address(group), source and parse_address(source)
    return " ".join(core_explain.explain(core, *addresses))


def path(net, row):
    """The names of the routers on a row's reserved path."""
    names = {net.address(router.name): router.name for router in net.plan.routers}
    return [names[address] for address in row["path"]]


def two_forwarders(**more):
    """A LAN on which the source's router wins the Assert against `side`, which has reserved it.

    `plain` joins at `first` by its unicast route. For `last`, the path by `side` costs less.
    """
    links = {
        "first-side": 10,
        "first-side-last-plain": {"name": "lan", "rate": "10mbit"},
    }
    lab = network(
        links | more.pop("links", {}), {"src": "first", "rcv": "last", "other": "plain"}, **more
    )
    lab["routers"] = {name: {} for name in lab["routers"]}
    lab["routers"]["first"] = {"config": {"interfaces": {"lan": {"cost": 5}}}}
    return lab


def detour(**more):
    """A short path by `up`, which is down at first, and a slower and more costly one by `down`."""
    slow = {"rate": "10mbit", "delay": "20ms", "cost": 2}
    links = {
        "first-up": {"rate": "10mbit", "state": "down"},
        "up-mid": 10,
        "first-down": slow,
        "down-mid": slow,
        "mid-last": 10,
    }
    return network(links, {"src": "first", "rcv": "last"}, **more)


def two_reservations():
    """Two senders whose flows share two links of 5 Mbit/s."""
    links = dict.fromkeys(["first-mid", "mid-last"], 5)
    return network(links, {"src": "first", "greedy": "first", "rcv": "last"})
