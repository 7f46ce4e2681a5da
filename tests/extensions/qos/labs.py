"""Networks for reservations, and ways to look at them."""

import yaml

from netns.topology.file import EXAMPLES

A, B, C = "232.1.1.1", "232.2.2.2", "232.3.3.3"
MBIT = 1_000_000


def example(name, **changes):
    return yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text()) | changes


def network(links, hosts, **more):
    """`links` is like {"a-b": 10}, in Mbit/s, or with a link's other settings in place of that."""
    listed = [
        {"between": name.split("-")} | (link if isinstance(link, dict) else {"rate": f"{link}mbit"})
        for name, link in links.items()
    ]
    routers = list(dict.fromkeys(router for link in listed for router in link["between"]))
    config = {"qos": {"enabled": True} | more.pop("qos", {})} | more.pop("config", {})
    return {"routers": routers, "hosts": hosts, "links": listed, "config": config, **more}


def race(**more):
    """Two last hops, far enough from `mid` that neither hears of the other's Join in time."""
    far = {"rate": "10mbit", "delay": "300ms"}
    links = {"first-mid": 5, "first-side": 10, "side-mid": 10, "mid-one": far, "mid-two": far}
    return network(links, {"src": "first", "h1": "one", "h2": "two"}, **more)


def booked(net, group=None):
    """Mbit/s by link, as "from>to"."""
    total = {}
    for row in net.result().reservations:
        if group in (None, row["group"]):
            link = f"{row['from']}>{row['to']}"
            total[link] = total.get(link, 0) + row["bits_per_s"] / MBIT
    return total


def request(net, router, group=A):
    rows = net.show(router, "reservations")
    return next((row for row in rows if (row["kind"], row["group"]) == ("request", group)), {})


def until(net, state, router, group=A, timeout="20s"):
    net.wait(lambda: request(net, router, group).get("state") == state, timeout)
    return request(net, router, group)


def path(net, row):
    names = {net.address(router.name): router.name for router in net.plan.routers}
    return [names[address] for address in row["path"]]
