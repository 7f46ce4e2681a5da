"""A reservation holds against Asserts, other qdiscs and other senders, and moves without loss."""

import sys

import pytest

from tests.extensions.qos.labs import (
    A,
    B,
    booked,
    detour,
    network,
    path,
    request,
    two_forwarders,
    two_reservations,
    until,
)
from tests.live.networks import becomes, exactly_once

pytestmark = pytest.mark.live


def classes(net, router, toward):
    return net.exec(router, ["tc", "class", "show", "dev", net.interface(router, toward)]).stdout


def reserved_and_used(net, routers):
    """Wait until the request of `last` and the stream both have this path."""
    becomes(
        net, lambda: [path(net, request(net, "last")), net.flow("rcv").path], [routers, routers]
    )


def test_the_winner_of_an_assert_reserves_the_lan(lab):
    net = lab(two_forwarders())
    net.wait(lambda: len({row["address"] for row in net.show("last", "link-state")}) == 9, "30s")
    net.join("rcv", A, "src", reserve="4mbit")
    assert path(net, until(net, "reserved", "last")) == ["first", "side", "last"]
    net.join("other", A, "src")
    net.send("src", A, pps=20)
    net.wait(lambda: booked(net) == {"first>last": 4}, "20s")
    reserved_and_used(net, ["first", "last"])
    assert "rate 4Mbit" in classes(net, "first", "lan")


def test_nothing_is_reserved_while_another_root_qdisc_is_in_place(lab):
    def qdisc(verb, *words):
        net.exec("a", ["tc", "qdisc", verb, "dev", device, "root", *words], check=True)

    net = lab(network({"a-b": 5}, {"src": "a", "rcv": "b"}, qos={"retry": "1s"}))
    device = net.interface("a", "b")
    net.join("rcv", A, "src", reserve="4mbit")
    until(net, "reserved", "b")
    qdisc("replace", "handle", "1:", "pfifo")
    until(net, "refused", "b")
    net.restart("a")  # This daemon finds the qdisc at its start.
    (row,) = net.wait(lambda: net.show("a", "reservations"))
    assert (row["kind"], row["interface"], row["reason"]) == ("interface", device, "not-enforced")
    explained = net.exec("a", [sys.executable, "-m", "pimd", "explain", A]).stdout
    assert "another root qdisc" in " ".join(explained.split())
    assert net.events("a", "reservations-not-enforced")
    assert request(net, "b")["state"] != "reserved"
    qdisc("delete")
    until(net, "reserved", "b")
    net.wait(lambda: "rate 4Mbit" in classes(net, "a", "b"))
    qdisc("delete")  # This time it is the daemon's own.
    net.wait(lambda: "rate 4Mbit" in classes(net, "a", "b"))


def test_a_reservation_moves_to_a_better_path_without_loss(lab):
    net = lab(detour(qos={"refresh": "500ms"}))
    net.join("rcv", A, "src", reserve="4mbit")
    until(net, "reserved", "last")
    net.send("src", A, pps=100)
    net.wait(lambda: net.flow("rcv").received)
    since = net.now
    net.link("first", "up", state="up")
    net.wait(lambda: booked(net) == {"first>up": 4, "up>mid": 4, "mid>last": 4}, "30s")
    net.wait(lambda: not net.show("mid", "recovery"))
    reserved_and_used(net, ["first", "up", "mid", "last"])
    exactly_once(net, since=since)


def test_a_sender_above_its_rate_does_not_harm_another_reservation(lab):
    net = lab(two_reservations())
    for group, source, rate in (A, "src", 3), (B, "greedy", 2):
        net.join("rcv", group, source, reserve=f"{rate}mbit")
        until(net, "reserved", "last", group, timeout="30s")
    net.wait(lambda: sum(bool(row["oifs"]) for row in net.forwarding("first")) == 2)
    net.send("greedy", B, rate="10mbit", size=1400)
    net.run("500ms")
    net.send("src", A, rate="3mbit", size=1000, duration="2s")
    net.run("2s")
    becomes(net, lambda: net.flow("rcv", A).lost, 0)
    assert net.flow("rcv", B).lost > 0
