"""Small networks for live tests, and what they wait for."""

from contextlib import suppress
from itertools import pairwise

from netns import LabError

GROUP = "239.1.1.1"
CHANNEL = "232.1.1.1"


def line(count, plane="auto", **more):
    """src, r1, r2, ..., rcv."""
    routers = [f"r{number}" for number in range(1, count + 1)]
    return {
        "routers": routers,
        "hosts": {"src": routers[0], "rcv": routers[-1]},
        "links": [list(pair) for pair in pairwise(routers)],
        **more,
        "config": {"forwarding": plane, **more.get("config", {})},
    }


def triangle(plane="auto", **config):
    """The way through the RP is a hop longer than the shortest."""
    return {
        "routers": ["first", "rp", "last"],
        "hosts": {"src": "first", "rcv": "last"},
        "links": [["first", "rp"], ["rp", "last"], ["first", "last"]],
        "rp": "rp",
        "config": {"forwarding": plane, **config},
    }


def outgoing(net, router, source="*", group=None):
    """The interfaces on which a router has been asked for a source, or for the whole group."""
    rows = net.show(router, "routes", group)
    return {name for row in rows if row["source"] == source for name in row["oifs"]}


def forwards(net, router, towards):
    """Whether the kernel's table sends anything that way."""
    return any(net.interface(router, towards) in row["oifs"] for row in net.forwarding(router))


def join(net, host, root, group=GROUP, source=None):
    """Join, and wait until the branch has reached the root of its tree."""
    net.join(host, group, source=source)
    address = net.address(source, ipv6=":" in group) if source else "*"
    net.wait(lambda: outgoing(net, root, address, group), "30s")


def becomes(net, read, expected, timeout="25s"):
    """Wait until `read()` returns this value. A failure shows the last value that it returned."""
    seen = []

    def matches():
        seen[:] = [read()]
        return seen == [expected]

    try:
        net.wait(matches, timeout)
    except LabError as error:
        error.add_note(f"Expected {expected!r}, and last read {seen!r}.")
        raise


def exactly_once(net, receiver="rcv", group=None, source=None, since=None):
    """Check that a flow has no lost or duplicate packet, and return it.

    The lab counts a packet as lost after a quarter of a second, but a busy machine can delay it
    for longer. Waiting hides no fault, because a real loss or a duplicate stays in the count.
    """
    flows = []

    def faults():
        flows[:] = [net.flow(receiver, group, source, since=since)]
        return {"lost": flows[0].lost, "duplicates": flows[0].duplicates}

    becomes(net, faults, {"lost": 0, "duplicates": 0})
    assert flows[0].sent
    return flows[0]


def stream(net, count, group=GROUP, host="src", to_all=False, **options):
    """Send that many packets, 100 a second, and wait until they have left.

    With `to_all`, also wait for them to arrive. On a busy machine, packets that pass through a
    daemon can be so late that the lab would count them as lost.
    """
    since = net.now
    net.send(host, group, count=count, **options)
    net.run(count / options.get("pps", 100))
    net._runner.finish_sending()  # the sender can be late too
    with suppress(LabError):  # the test's own assertion says what is missing
        net.wait(
            lambda: not to_all or not any(f.lost for f in net.flows(group, since=since)), "25s"
        )


def served(net, receiver="rcv", timeout="30s", group=None):
    """Wait until a running stream arrives whole for a while, and return that stretch of it."""

    def stretch():
        since = net.now
        net.run("300ms")
        flow = net.flow(receiver, group, since=since)
        return flow if flow.sent and not flow.lost and not flow.duplicates else None

    return net.wait(stretch, timeout)


def served_by(net, path, receiver="rcv", timeout="30s", group=None):
    """Wait until a running stream arrives whole over these routers.

    A path is traced through one router after the other. While a tree changes, such as from
    Registers to native forwarding, a single trace can therefore be incomplete.
    """
    seen = []

    def on_path():
        seen.append(served(net, receiver, timeout, group).path)
        return seen[-1] == path

    with suppress(LabError):
        net.wait(on_path, timeout)
    assert seen[-1:] == [path]
