"""The flooding of link state, in the simulator."""

import pytest

from tests.extensions.qos.labs import MBIT, A, network, until

LINE = {"a-b": {"rate": ["10mbit", "2mbit"], "delay": "7ms"}, "b-c": 5, "c-d": 5}
HOSTS = {"src": "a", "rcv": "d"}


def advert(net, at, router, towards):
    rows = net.show(at, "link-state")
    return next((row for row in rows if row["address"] == net.address(router, towards)), None)


def test_every_router_knows_each_directions_bandwidth_and_the_probed_delay(sim):
    net = sim(network(LINE, HOSTS))
    net.run("2s")
    there, back = advert(net, "d", "a", "b"), advert(net, "d", "b", "a")
    assert (there["available"], back["available"]) == (10 * MBIT, 2 * MBIT)
    assert there["delay_ms"] == {net.address("b", "a"): pytest.approx(7, abs=0.5)}
    assert net.show("a", "link-state") == net.show("d", "link-state")


def test_a_configured_delay_is_advertised_and_probes_follow_a_change(sim):
    net = sim(network(LINE, HOSTS))
    net.configure("b", interfaces={"a": {"delay": "99ms"}})
    net.link("a", "b", delay="20ms")
    net.run("40s")
    assert list(advert(net, "d", "b", "a")["delay_ms"].values()) == [99]
    assert list(advert(net, "d", "a", "b")["delay_ms"].values()) == [pytest.approx(20, abs=0.5)]


@pytest.mark.parametrize("lost", ["link-state", "link-state-ack"])
def test_a_change_arrives_though_messages_are_lost_and_then_all_is_quiet(sim, lost):
    net = sim(network(LINE, HOSTS))
    net.run("2s")
    net.backend.drop(lost, on="receive", count=5)
    net.join("rcv", A, "src", reserve="1mbit")
    until(net, "reserved", "d")
    net.run("5s")
    assert advert(net, "d", "a", "b")["available"] == 9 * MBIT
    sent = [net.sent(router, "link-state") for router in "abcd"]
    net.run("100s")
    assert [net.sent(router, "link-state") for router in "abcd"] == sent


def test_a_new_adjacency_synchronises_the_database(sim):
    net = sim(network(LINE, HOSTS))
    net.link("b", "c", state="down")
    net.link("a", "b", rate="3mbit")
    net.run("5s")
    assert advert(net, "d", "a", "b")["available"] == 10 * MBIT
    net.link("b", "c", state="up")
    net.run("1s")
    assert advert(net, "d", "a", "b")["available"] == 3 * MBIT


def test_a_restarted_router_replaces_its_old_link_state(sim):
    net = sim(network(LINE, HOSTS))
    for rate in range(1, 9):
        net.link("a", "b", rate=f"{rate}mbit")
        net.run("1s")
    net.kill("a")
    net.link("a", "b", rate="50mbit")
    net.restart("a")
    net.run("2s")
    assert advert(net, "d", "a", "b")["available"] == 50 * MBIT


def test_a_dead_routers_state_ages_out_and_a_live_ones_does_not(sim):
    net = sim(network(LINE, HOSTS))
    net.kill("a")
    net.run("1001s")
    assert advert(net, "d", "a", "b") is None
    assert advert(net, "d", "b", "c")


def test_nothing_crosses_a_domains_border_or_reaches_a_plain_router(sim):
    routers = {"a": {"domain": 1}, "b": {"domain": 1}, "c": {"domain": 2}}
    net = sim(
        network(
            LINE,
            HOSTS,
            routers=routers | {"d": {"domain": 2, "config": {"qos": {"enabled": False}}}},
        )
    )
    net.run("20s")
    assert {row["router"] for row in net.show("a", "link-state")} == {
        net.address("a"),
        net.address("b"),
    }
    for router in "cd":
        counters = net.show(router, "counters")
        assert (counters["received"].get("link-state", 0), counters["dropped"]) == (0, {})
