"""Reservations under Asserts, better paths, other qdiscs and other senders, in the simulator."""

import pytest

from pimd.extensions.qos.requests import Enforcement
from tests.chaos import checks
from tests.extensions.qos.labs import (
    A,
    B,
    booked,
    detour,
    explain,
    network,
    path,
    request,
    two_forwarders,
    two_reservations,
    until,
)

BY_UP = {"first>up": 4, "up>mid": 4, "mid>last": 4}
BY_DOWN = {"first>down": 4, "down>mid": 4, "mid>last": 4}


def reserved(sim, lab, pps=0):
    net = sim(lab)
    net.run("1s")
    net.join("rcv", A, "src", reserve="4mbit")
    until(net, "reserved", "last")
    net.run("1s")
    if pps:
        net.send("src", A, pps=pps)
    return net


def test_the_winner_of_an_assert_reserves_the_lan(sim):
    net = reserved(sim, two_forwarders(), pps=5)
    assert booked(net) == {"first>side": 4, "side>last": 4}
    net.join("other", A, "src")
    net.run("2s")
    assert booked(net) == {"first>last": 4}
    net.run("60s")
    assert path(net, request(net, "last")) == net.flow("rcv").path == ["first", "last"]
    assert (net.flow("rcv").lost, len(net.events("last", "reservation-moved"))) == (0, 1)


@pytest.mark.parametrize("other_path", [True, False])
def test_a_lan_whose_assert_winner_cannot_reserve_is_given_up(sim, other_path):
    links = {"first-far": {"rate": "10mbit", "cost": 9}, "far-last": 10} if other_path else {}
    lab = two_forwarders(links=links)
    lab["routers"]["first"]["config"]["interfaces"]["lan"]["reservable"] = "1mbit"
    net = reserved(sim, lab, pps=5)
    net.join("other", A, "src")
    net.run("2s")
    assert net.events("last", "assert-winner-not-reserved")
    if other_path:
        assert booked(net) == {"first>far": 4, "far>last": 4}
        assert net.flow("rcv").path == ["first", "far", "last"]
    else:
        assert (booked(net), request(net, "last")["reason"]) == ({}, "not-allowed")
        assert "an Assert has given a LAN to a router" in explain(net, "last")


def test_a_dr_that_loses_the_assert_asks_the_winner_to_reserve_for_its_members(sim):
    links = {"first-last": 10, "first-plain-last-rcv": {"name": "lan", "rate": "10mbit"}}
    lab = network(links, {"src": "first", "other": "plain", "rcv": None})
    lab["routers"] = {"first": {}, "plain": {}, "last": {}}
    lab["routers"]["first"] = {"config": {"interfaces": {"lan": {"cost": 5}}}}
    lab["routers"]["last"] = {"config": {"interfaces": {"lan": {"dr_priority": 9}}}}
    lab["links"][0]["name"] = "direct"
    net = sim(lab)
    net.configure("last", qos={"requests": [{"group": A, "rate": "4mbit"}]})
    net.join("rcv", A, "src")
    until(net, "reserved", "last")
    net.send("src", A, pps=5)
    net.join("other", A, "src")
    net.run("15s")
    rows = [(row["interface"], row["bits_per_s"]) for row in net.show("first", "reservations")]
    assert (rows, request(net, "last")["state"]) == (
        [(net.interface("first", "lan"), 4e6)],
        "reserved",
    )


def test_a_dr_whose_lan_is_too_thin_does_not_take_it_from_the_assert_winner_at_each_retry(sim):
    links = {"first-last": 10, "first-plain-last-rcv": {"name": "lan", "rate": "3mbit"}}
    lab = network(links, {"src": "first", "other": "plain", "rcv": None})
    lab["routers"] = {"first": {}, "plain": {}, "last": {}}
    lab["routers"]["last"] = {"config": {"interfaces": {"lan": {"dr_priority": 9}}}}
    net = sim(lab)
    net.configure("last", qos={"retry": "3s", "requests": [{"group": A, "rate": "4mbit"}]})
    net.join("rcv", A, "src")
    net.join("other", A, "src")
    net.send("src", A, pps=5)
    net.run("15s")
    assert [row["state"] for row in net.show("last", "asserts")] == ["loser"]
    assert request(net, "last")["reason"] == "no-bandwidth"
    assert net.sent("last", "qos-join") == 0


def test_an_interface_that_cannot_enforce_reservations_refuses_them_until_it_can(sim):
    def report(problem):
        router = next(each for node, each in net.backend._routers.items() if node.name == "first")
        router.core.command(Enforcement(router.node.port(device).index, problem))
        router.serve()

    lab = detour()
    del lab["links"][0]["state"]
    net = reserved(sim, lab)
    device = net.interface("first", "up")
    report("it has another root qdisc")
    net.run("2s")
    assert {link: rate for link, rate in booked(net).items() if rate} == BY_DOWN
    assert net.show("first", "reservations")[-1]["reason"] == "not-enforced"
    assert f"{device} cannot enforce reservations, and refuses them: it has" in explain(
        net, "first"
    )
    assert len(net.events("first", "reservations-not-enforced")) == 1
    report(None)
    net.run("25s")
    assert booked(net) == BY_UP
    assert "cannot enforce" not in explain(net, "first")


def test_a_reservation_moves_to_a_better_path_and_keeps_the_old_one_while_it_is_in_use(sim):
    net = reserved(sim, detour(qos={"refresh": "2s"}), pps=100)
    net.link("first", "up", state="up")
    net.wait(lambda: net.show("mid", "recovery"), "20s")
    assert booked(net) == BY_UP | BY_DOWN
    net.run("5s")
    flow = net.flow("rcv")
    assert (booked(net), flow.lost, flow.duplicates) == (BY_UP, 0, 0)
    assert flow.path == path(net, request(net, "last")) == ["first", "up", "mid", "last"]
    assert [event["state"] for event in net.events("last", "reservation")].count("pending") == 1


@pytest.mark.parametrize("why", ["equal", "thin", "off", "flapping"])
def test_a_reservation_stays_unless_a_path_is_better_for_some_time(sim, why):
    net = reserved(sim, detour(qos={"reoptimize": why != "off"}))
    change = {"equal": {"cost": 3}, "thin": {"rate": "3mbit"}}.get(why, {})
    for state in ["up", "down"] * 6 if why == "flapping" else ["up"] * 12:
        net.link("first", "up", state=state, **change)
        net.run("7s")
    assert (booked(net), net.events("mid", "reservation-moved")) == (BY_DOWN, [])


def test_of_two_reservations_only_one_moves_to_a_path_with_room_for_one(sim):
    net = reserved(sim, detour())
    net.join("rcv", B, "src", reserve="4mbit")
    net.link("first", "up", state="up", rate="5mbit")
    for _ in range(120):
        net.run("1s")
        assert checks.overbooked(net) == []
    assert booked(net) == BY_UP | BY_DOWN | {"mid>last": 8}
    assert len(net.events("mid", "reservation-moved")) == 1


def test_a_refused_move_disturbs_nothing_and_is_tried_less_and_less_often(sim):
    net = reserved(sim, detour())
    net.link("first", "up", state="up")
    seen = net.backend.drop("qos-join", node="up", on="receive")
    net.run("600s")
    assert (booked(net), request(net, "last")["state"]) == (BY_DOWN, "reserved")
    assert 2 <= len({control.message.number for control in seen.seen}) <= 7


def test_a_sender_above_its_rate_does_not_harm_another_reservation(sim):
    net = reserved(sim, two_reservations())
    net.join("rcv", B, "greedy", reserve="1mbit")
    until(net, "reserved", "last", B)
    net.run("1s")
    net.send("greedy", B, rate="10mbit", size=1400, duration="3s")
    net.send("src", A, rate="4mbit", size=1000, duration="3s")
    net.run("4s")
    assert net.flow("rcv", A).lost == 0
    assert net.flow("rcv", B).lost > 1000
