"""A route between domains changes while the old path works. `DOMAIN_SEEDS=500` runs more."""

import os
from random import Random

import pytest

from tests.extensions.interdomain.labs import (
    BY_D1,
    BY_D2_AND_D3,
    CHANNEL,
    GROUP,
    figure_1,
    random_domains,
    shortcut,
    start_flow,
    wait_for_path,
)
from tests.extensions.qos.labs import booked, path, request, until


@pytest.mark.parametrize("delay", ["0ms", "120ms"], ids=["faster", "slower"])
@pytest.mark.parametrize(("group", "root"), [(GROUP, 1), (GROUP, 4), (CHANNEL, 1)])
def test_a_shorter_route_loses_and_doubles_nothing(sim, group, root, delay):
    net = sim(shortcut(root, delay))
    net.join("member", group, "sender" if group == CHANNEL else None)
    net.run("1s")
    net.send("sender", group, pps=50)
    net.run("3s")
    assert net.flow("member").path == ["a1", "b", "c", "d1"]
    since = net.now
    net.link("a2", "d2", state="up")
    net.run("12s")
    flow = net.flow("member", since=since)
    assert (flow.path, flow.lost, flow.duplicates) == (["a1", "a2", "d2", "d1"], 0, 0)
    assert not any(row["oifs"] for row in net.forwarding("b"))


def test_a_route_change_in_a_sources_first_second_loses_nothing(sim):
    net = sim(shortcut(root=4, delay="120ms"))
    net.join("member", GROUP)
    net.link("a2", "d2", state="up")
    net.link("d1", "d2", delay="30ms")
    net.run("200ms")
    net.send("sender", GROUP, pps=50)
    net.run("300ms")
    assert net.flow("member").path == ["a1", "b", "c", "d1"]
    net.run("5s")
    flow = net.flow("member", since=net.now - 5)
    assert (flow.path, flow.lost, flow.duplicates) == (["a1", "a2", "d2", "d1"], 0, 0)


@pytest.mark.parametrize("seed", range(int(os.environ.get("DOMAIN_SEEDS", "5"))))
def test_a_new_link_between_random_domains_loses_and_doubles_nothing(sim, seed):
    rng, lab = Random(seed), random_domains(seed)
    domains = {name: router["domain"] for name, router in lab["routers"].items()}
    one = rng.choice(list(domains))
    other = rng.choice([name for name in domains if domains[name] != domains[one]])
    delay = rng.choice(["1ms", "1ms", "60ms"])
    lab["links"].append({"between": [one, other], "name": "new", "delay": delay, "state": "down"})
    net = sim(lab, seed=seed)
    sender, *receivers = lab["hosts"]
    for host in receivers:
        net.join(host, GROUP)
        net.join(host, CHANNEL, sender)
    net.run("1s")
    for group in GROUP, CHANNEL:
        net.send(sender, group, pps=50, ttl=32)
    net.run("4s")
    since = net.now
    net.link("new", state="up")
    net.run("9s")
    flows = net.flows(GROUP, since=since) + net.flows(CHANNEL, since=since)
    assert [(flow.lost, flow.duplicates) for flow in flows] == [(0, 0)] * 10


def test_a_reservation_returns_to_the_path_with_fewer_domains(sim):
    net = start_flow(sim(figure_1()), pps=20)
    net.join("member", GROUP, reserve="4mbit")
    assert path(net, until(net, "reserved", "rr1", GROUP)) == BY_D2_AND_D3
    wait_for_path(net, BY_D2_AND_D3)
    since = net.now
    net.link("R15", "R11", rate="10mbit")
    net.run("25s")
    flow = net.flow("member", since=since)
    assert (flow.path, flow.lost, flow.duplicates) == (BY_D1, 0, 0)
    assert path(net, request(net, "rr1", GROUP)) == BY_D1
    assert "R21>Rr" not in booked(net)
