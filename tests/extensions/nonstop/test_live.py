"""Nonstop forwarding in namespaces."""

import os
import signal
from pathlib import Path

import pytest

from netns import Lab
from tests.extensions.nonstop.labs import GROUP, GROUP6, oifs
from tests.live.networks import exactly_once, outgoing

LEFT = "239.2.2.2"  # a group whose member leaves while the daemon is dead


def pair(plane, **config):
    """Two routers. `last` is the last hop, and `first` is the first hop and the RP."""
    config |= {"forwarding": plane, "igmp": {"query_response_interval": "200ms"}}
    return {
        "routers": ["first", "last"],
        "hosts": {"src": "first", "rcv": "last"},
        "links": [["first", "last"]],
        "rp": "first",
        "config": {"nonstop": {"enabled": True, "relearn_time": "10min"}, **config},
    }


def start(net, groups):
    for group in groups:
        net.join("rcv", group)
        net.send("src", group, pps=20)
    for group in groups:
        net.wait(lambda group=group: arrives(net, group), "30s")


def arrives(net, group=GROUP):
    since = net.now
    net.run("200ms")
    return net.flow("rcv", group, since=since).received > 0


def keepers(net, router):
    """Return the IDs of the keeper processes in a router's namespace."""
    namespace = net.exec(router, ["readlink", "/proc/self/ns/net"]).stdout.strip()

    def is_keeper(process):
        try:
            runs_it = b"keeper_process.py" in (process / "cmdline").read_bytes()
            return runs_it and os.readlink(process / "ns/net") == namespace
        except OSError:
            return False

    return [int(each.name) for each in Path("/proc").glob("[0-9]*") if is_keeper(each)]


def test_a_kill_and_a_restart_lose_nothing_and_stale_entries_go(plane):
    groups = (GROUP, GROUP6) if plane == "ebpf" else (GROUP,)  # User-Mode Linux has no ip6mr
    with Lab(pair(plane, ipv6=plane == "ebpf"), record=True) as net:
        start(net, [*groups, LEFT])
        since = net.now
        net.kill("last")
        net.leave("rcv", LEFT)
        net.wait(lambda: arrives(net), "30s")
        net.restart("last")
        net.restart("first")
        net.wait(lambda: all(outgoing(net, "first", group=group) for group in groups), "30s")
        assert oifs(net, "last", LEFT)
        # A reload ends the relearning. A short timer could expire while a daemon is not scheduled.
        for router in "last", "first":
            net.configure(router, nonstop={"enabled": False})
        net.wait(lambda: not oifs(net, "first", LEFT) and not oifs(net, "last", LEFT), "30s")
        net.wait(lambda: arrives(net), "30s")
        for group in groups:
            exactly_once(net, group=group, since=since)

        # A daemon without the setting removes what it finds, and starts afresh.
        net.configure("last", nonstop={"enabled": True})
        net.kill("last")
        net.configure("last", nonstop={"enabled": False})
        net.restart("last")
        assert net.events("last", "entries-not-adopted")
        net.wait(lambda: arrives(net), "30s")


@pytest.mark.live
def test_the_keeper_is_replaced_and_the_hold_time_ends_forwarding():
    with Lab(pair("auto", nonstop={"enabled": True, "hold_time": "3s"}), record=True) as net:
        start(net, [GROUP])
        (keeper,) = net.wait(lambda: keepers(net, "last"), "30s")
        os.kill(keeper, signal.SIGKILL)
        net.wait(lambda: net.events("last", "keeper-missing"), "30s")
        net.wait(lambda: len(keepers(net, "last")) == 1, "30s")
        net.kill("last")
        net.wait(lambda: not keepers(net, "last"), "30s")
        net.wait(lambda: not arrives(net), "30s")
        net.stop("first")
        assert not keepers(net, "first")
