"""QoS Join and Join-NACK, in the simulator."""

import pytest

from netns import LabError
from tests.extensions.qos.labs import (
    A,
    B,
    booked,
    example,
    explain,
    network,
    path,
    race,
    request,
    until,
)

ENDS = {"src": "first", "rcv": "last"}
SQUARE = {
    "first-up": 10,
    "up-last": 10,
    "first-down": {"rate": "10mbit", "cost": 2},
    "down-last": 10,
}
FORK = {"first-mid": 6, "mid-one": 10, "mid-two": 10}
FORK_HOSTS = {"src": "first", "h1": "one", "h2": "two"}


def reserved(sim, lab, rate="4mbit"):
    net = sim(lab)
    net.join("rcv", A, "src", reserve=rate)
    until(net, "reserved", "last")
    return net


def test_table_1_and_a_request_that_no_path_can_carry(sim):
    net = sim("qos")
    assert net.play().failures == []
    assert booked(net) == {"Rr>rr2": 5, "rr2>rr1": 5}
    assert (request(net, "rr1", B)["state"], request(net, "rr1", B)["reason"]) == (
        "refused",
        "no-path",
    )


@pytest.mark.parametrize(("rate", "route"), [(5, ["rr1", "rr2", "Rr"]), (9, None)])
def test_bandwidth_counts_in_the_direction_of_the_data(sim, rate, route):
    """Toward rr1, 9 Mbit/s would fit."""
    net = sim(example("qos", hosts={"src": "rr1", "rcv": "Rr"}, steps=[], expect=[]))
    net.join("rcv", A, "src", reserve=f"{rate}mbit")
    assert path(net, until(net, "reserved" if route else "refused", "Rr")) == (route or [])


@pytest.mark.parametrize("reserve", [True, False])
def test_only_a_reserved_stream_keeps_its_rate_under_congestion(sim, reserve):
    lab = example("qos-congestion")
    if not reserve:
        del lab["steps"][0]["reserve"]
        lab["links"][0]["state"] = "down"  # so it takes the same way
    result = sim(lab).play()
    assert result.flows[0].path == ["r1", "r2", "r3"]
    assert result.flows[0].lost == 0 if reserve else result.flows[0].lost > 300


def test_of_two_joins_that_race_one_gets_a_nack_and_another_path(sim):
    net = sim(race())
    net.join("h1", A, "src", reserve="4mbit")
    net.join("h2", B, "src", reserve="4mbit")
    routes = [path(net, until(net, "reserved", *who))[:-1] for who in (("one", A), ("two", B))]
    assert sorted(routes) == [["first", "mid"], ["first", "side", "mid"]]
    assert net.sent("first", "join-nack") == net.sent("mid", "join-nack") > 0
    assert booked(net)["first>mid"] == 4


def test_receivers_share_the_largest_reservation_and_a_join_stops_where_there_is_enough(sim):
    net = sim(network(FORK, FORK_HOSTS))
    net.join("h1", A, "src", reserve="6mbit")  # all of the first link
    until(net, "reserved", "one")
    net.run("1s")
    net.join("h2", A, "src", reserve="2mbit")
    until(net, "reserved", "two")
    assert booked(net) == {"first>mid": 6, "mid>one": 6, "mid>two": 2}
    assert net.sent("mid", "qos-join") == 1
    net.leave("h1", A)
    net.run("1s")
    assert booked(net) == {"first>mid": 2, "mid>two": 2}


def test_a_larger_request_moves_the_reservation_to_another_path_without_loss(sim):
    links = {
        name: {"rate": f"{rate}mbit", "delay": "5ms"}
        for name, rate in (FORK | {"first-side": 10, "side-mid": 10}).items()
    }
    net = sim(network(links, FORK_HOSTS))
    net.join("h1", A, "src", reserve="2mbit")
    net.run("1s")
    net.send("src", A, pps=200)
    net.run("1s")
    net.join("h2", A, "src", reserve="8mbit")
    net.run("3s")
    assert booked(net) == {"first>side": 8, "side>mid": 8, "mid>one": 2, "mid>two": 8}
    flow = net.flow("h1")
    assert (flow.lost, flow.duplicates, flow.path) == (0, 0, ["first", "side", "mid", "one"])


def test_a_refused_increase_leaves_what_was_granted(sim):
    net = sim(network(FORK, FORK_HOSTS))
    net.join("h1", A, "src", reserve="2mbit")
    until(net, "reserved", "one")
    net.backend.drop("link-state", node="two", on="receive")
    net.join("h1", B, "src", reserve="3mbit")
    until(net, "reserved", "one", B)
    net.join("h2", A, "src", reserve="5mbit")  # by stale link state, that fits
    assert until(net, "refused", "two")["reason"] == "no-bandwidth"
    net.run("60s")
    assert booked(net, A) == {"first>mid": 2, "mid>one": 2}
    assert [event["state"] for event in net.events("one", "reservation")].count("reserved") == 2


def test_a_refused_request_stays_on_best_effort_and_gets_bandwidth_that_comes_free(sim):
    net = reserved(sim, network({"first-last": 5}, ENDS))
    net.join("rcv", B, "src", reserve="4mbit")
    until(net, "refused", "last", B)
    net.send("src", B, pps=10)
    net.run("1s")
    assert net.flow("rcv", B).received >= 9
    net.leave("rcv", A)
    until(net, "reserved", "last", B, timeout="40s")


def test_explain_gives_a_reservations_state_and_the_reason_for_a_refusal(sim):
    net = reserved(sim, network({"first-last": 5}, ENDS))
    routers = f"{net.address('first')}, {net.address('last')}"
    subject = f"The reservation of 4,000,000 bit/s from {net.address('src')}"
    assert f"{subject} is confirmed, through the routers {routers}." in explain(net, "last")
    assert "reservation" not in explain(net, "last", source="192.0.2.1")
    net.run("1s")
    net.join("rcv", B, "src", reserve="4mbit")
    until(net, "refused", "last", B)
    assert f"{subject} was refused (no-path): the link state shows" in explain(net, "last", B)
    assert "refused" not in explain(net, "last")


def test_explain_says_that_a_reservation_is_pending(sim):
    net = sim(network({"first-last": 5}, ENDS))
    net.backend.drop("qos-confirm")
    net.join("rcv", A, "src", reserve="4mbit")
    net.run("2s")
    assert "is waiting for an answer from upstream." in explain(net, "last")


def test_tries_are_bounded_and_begin_again_later(sim):
    routes = {name: 10 for n in range(6) for name in (f"first-m{n}", f"m{n}-last")}
    net = sim(network(routes, ENDS, qos={"tries": 3}))
    dropping = net.backend.drop("qos-join", on="receive")
    net.join("rcv", A, "src", reserve="1mbit")
    assert until(net, "refused", "last")["reason"] == "no-answer"
    assert len({control.link for control in dropping.seen}) == 3
    dropping.close()
    until(net, "reserved", "last", timeout="40s")


@pytest.mark.parametrize(
    "fault",
    [
        lambda net: net.link("first", "up", state="down"),
        lambda net: net.link("up", "last", state="down"),
        lambda net: net.link("first", "up", rate="1mbit"),
        lambda net: net.stop("up"),
        lambda net: net.kill("up"),
    ],
    ids=["far link", "near link", "less bandwidth", "stop", "kill"],
)
def test_a_reservation_moves_after_a_failure(sim, fault):
    net = reserved(sim, network(SQUARE, ENDS))
    net.send("src", A, pps=10)
    fault(net)
    net.run("60s")
    assert booked(net) == {"first>down": 4, "down>last": 4}
    assert net.flow("rcv").path == ["first", "down", "last"]


@pytest.mark.parametrize("router", ["first", "up", "last"])
def test_a_restarted_router_is_asked_again(sim, router):
    net = reserved(sim, network({"first-up": 4, "up-last": 4}, ENDS))
    net.kill(router)
    net.restart(router)
    net.run("45s")
    assert booked(net) == {"first>up": 4, "up>last": 4}
    assert request(net, "last")["state"] == "reserved"


def test_a_reservation_ends_by_the_prune_or_by_expiry_if_its_release_is_lost(sim):
    for lost, seconds in (["qos-join"], 3), (["qos-join", "join-prune"], 41):
        net = reserved(sim, network(SQUARE, ENDS))
        net.run("1s")
        net.backend.drop(*lost, node="up", on="receive")
        net.leave("rcv", A)
        net.run("1s")
        assert booked(net) == {"first>up": 4, "up>last": 4}
        net.run(seconds)
        assert booked(net) == {}


def test_an_any_source_group_is_reserved_once_a_source_is_known_whatever_the_policy(sim):
    links = {"first-rp": 1, "rp-last": 1, "first-last": {"rate": "10mbit", "cost": 9}}
    net = sim(network(links, ENDS, rp="rp", config={"spt": {"policy": "never"}}))
    net.join("rcv", "239.1.1.1", reserve="4mbit")
    net.run("1s")
    assert request(net, "last", "239.1.1.1")["reason"] == "no-member-or-source"
    net.send("src", "239.1.1.1", pps=50, duration="3s")
    net.run("3s")
    assert booked(net) == {"first>last": 4}
    assert (net.flow("rcv").path, net.flow("rcv").lost) == (["first", "last"], 0)
    net.run("300s")
    assert booked(net) == {}


def test_a_request_in_the_configuration_and_turning_it_all_off(sim):
    lab = network(SQUARE, ENDS)
    net = sim(lab)
    net.join("rcv", A, "src")
    net.configure("last", qos={"requests": [{"group": A, "source": "src", "rate": "3mbit"}]})
    until(net, "reserved", "last")
    net.configure("up", qos={"enabled": False})
    net.run("5s")
    assert booked(net) == {"first>down": 3, "down>last": 3}
    assert "unknown-type" not in net.show("first", "counters")["dropped"]


def test_the_members_own_link_is_booked_too(sim):
    lab = network({"first-last": 10}, {"src": "first", "rcv": None})
    lab["links"].append({"between": ["last", "rcv"], "rate": "5mbit"})
    net = reserved(sim, lab)
    net.join("rcv", B, "src", reserve="4mbit")
    assert until(net, "refused", "last", B)["reason"] == "no-bandwidth"
    assert booked(net) == {"first>last": 4, "last>rcv": 4}


def test_reserving_without_qos_says_what_to_add(sim):
    with pytest.raises(LabError, match=r"steps\[0\].reserve: .*add config: \{qos: \{enabled: true"):
        sim(example("qos", config={}))


def test_a_prune_that_overtakes_the_join_along_the_reserved_path_ends_nothing(sim):
    """`last` leaves the way by `up`, and its Prune is at `mid` long before its Join."""
    slow = {"rate": "10mbit", "delay": "20ms", "cost": 2}
    thin = dict.fromkeys(["first-side", "side-mid", "mid-up", "up-last"], 1)
    links = {"first-mid": {"rate": "10mbit", "cost": 3}, "mid-down": slow, "down-last": slow} | thin
    net = reserved(sim, network(links, ENDS))
    net.run("5s")
    assert booked(net) == {"first>mid": 4, "mid>down": 4, "down>last": 4}
    assert net.sent("first", "join-nack") == 0


def test_a_request_is_back_as_soon_as_its_only_neighbour_has_restarted(sim):
    net = reserved(sim, network({"first-last": 5}, ENDS))
    net.kill("first")
    net.restart("first")
    net.run("6s")
    assert booked(net) == {"first>last": 4}
