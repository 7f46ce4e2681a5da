"""BGMP's trees and crankback, between simulated routers."""

import os
from itertools import pairwise
from random import Random

import pytest

from netns import LabError
from tests.chaos import checks
from tests.extensions.interdomain.labs import (
    BY_D1,
    BY_D2_AND_D3,
    BY_ROOT,
    CHANNEL,
    GROUP,
    figure_1,
    random_domains,
    start_flow,
    wait_for_path,
)
from tests.extensions.qos.labs import booked, path, request, until


def reserve(net, state="reserved", rate="4mbit"):
    net.join("member", GROUP, reserve=rate)
    return until(net, state, "rr1", GROUP)


def test_table_2(sim):
    net = sim(figure_1())
    net.run("1s")
    sender = net.address("sender").rpartition(".")[0] + ".0/24"
    rows = [row for row in net.show("Rr", "bgp") if row["prefix"] == sender]
    table = [(row["next_domain"], row["bits_per_s"], row["hops"], row["path"]) for row in rows]
    assert table == [(1, 20e6, 2, [1, 10]), (2, 10e6, 3, [2, 3, 10])]


def test_best_effort_comes_by_the_root_and_stays_there(sim):
    net = start_flow(sim(figure_1()))
    net.run("300s")
    flow = net.flow("member")
    assert (flow.path, flow.lost, flow.duplicates) == (BY_ROOT, 0, 0)
    assert net.forwarding("R11") == []


def test_the_shared_tree_goes_both_ways_and_only_as_far_as_it_must(sim):
    lab = figure_1()
    lab["hosts"] |= {"nearby": "R31", "home": "rs1"}
    net = sim(lab)
    for host in "nearby", "home", "member":
        net.join(host, GROUP)
    net.run("1s")
    net.send("sender", GROUP, duration="3s")
    net.send("member", GROUP, duration="3s")
    net.run("4s")
    assert net.flow("nearby", source="sender").path == BY_ROOT[:4]
    assert net.flow("home", source="member").path == BY_ROOT[::-1]
    assert {(flow.lost, flow.duplicates) for flow in net.result().flows} == {(0, 0)}


@pytest.mark.parametrize(
    ("group", "peer", "domain", "tree"),
    [(GROUP, "R21", 2, "the shared tree"), (CHANNEL, "R11", 1, "a source-specific branch")],
)
def test_explain_names_the_sources_domain_and_the_peer(sim, group, peer, domain, tree):
    net = sim(figure_1())
    net.join("member", group, "sender" if group == CHANNEL else None)
    net.run("1s")
    net.send("sender", group)
    net.run("3s")
    origin = f"Source {net.address('sender')} is in domain 10"
    by = f"BGMP peer {net.address(peer, 'Rr')} of domain {domain}"
    assert f"{origin}, and is accepted from {by}, on {tree}." in net.explain("Rr", group)
    assert not any("is in domain" in sentence for sentence in net.explain("Rs", group))


def test_ssm_takes_a_source_specific_branch(sim):
    net = sim(figure_1("10mbit"))
    net.join("member", CHANNEL, "sender")
    net.run("1s")
    net.send("sender", CHANNEL, duration="1s")
    net.run("2s")
    assert (net.flow("member").path, net.flow("member").lost) == (BY_D1, 0)
    net.leave("member", CHANNEL)
    net.run("5s")
    assert not any(row["oifs"] for router in BY_D1 for row in net.forwarding(router))


def test_a_request_goes_through_d1_and_the_shared_tree_is_pruned(sim):
    net = start_flow(sim(figure_1("10mbit")))
    assert path(net, reserve(net)) == BY_D1
    net.run("5s")
    flow = net.flow("member")
    assert (flow.path, flow.lost, flow.duplicates) == (BY_D1, 0, 0)
    assert set(booked(net)) == {f"{a}>{b}" for a, b in pairwise(BY_D1)}
    assert [row["oifs"] for row in net.forwarding("root")] == [[]]
    assert [row["bits_per_s"] for row in net.show("Rr", "bgp") if row["path"] == [1, 10]] == [
        16e6
    ] * 2
    net.join("member", GROUP)  # without a reservation
    wait_for_path(net, BY_ROOT)
    net.run("2s")
    assert booked(net) == {}


def test_crankback_leaves_nothing_in_d1(sim):
    net = start_flow(sim(figure_1()))
    assert path(net, reserve(net)) == BY_D2_AND_D3
    assert (net.sent("R11", "join-nack"), net.sent("rr2", "join-nack")) == (1, 0)
    assert not {"R15>R11", "R11>Rr", "Rs>R15"} & set(booked(net))


def test_a_refusal_deep_in_a_domain_unwinds_by_pim_and_by_bgmp(sim):
    net = start_flow(sim(figure_1("10mbit")))
    net.backend.drop("link-state", node="R15")  # so R11 does not learn of the new rate
    net.link("R15", "R11", rate="1mbit")
    assert path(net, reserve(net)) == BY_D2_AND_D3
    assert (net.sent("R15", "join-nack"), net.sent("R11", "join-nack")) == (1, 1)
    assert "R11>Rr" not in booked(net)


def test_a_link_between_domains_with_too_little_bandwidth_is_not_tried(sim):
    net = start_flow(sim(figure_1("10mbit", Rs_R15="2mbit")))
    assert path(net, reserve(net)) == BY_D2_AND_D3
    assert net.result().messages["join-nack"] == 0


def test_the_nearest_border_sends_a_request_on_to_a_better_one(sim):
    lab = figure_1("10mbit")
    lab["routers"] |= {"side": {"domain": 20}, "stub": {"domain": 40}}
    lab["links"] += [["rr1", "side"], ["side", "stub"]]
    net = start_flow(sim(lab))
    assert path(net, reserve(net)) == BY_D1
    assert net.sent("side", "join-nack") == 1


def test_a_final_refusal_reaches_the_requester_with_its_reason(sim):
    net = start_flow(sim(figure_1(Rs_R33="2mbit")))
    assert reserve(net, "refused")["reason"] in ("no-bandwidth", "no-path")
    assert booked(net) == {}
    assert net.result().messages["qos-join"] < 30
    assert (net.flow("member").path, net.flow("member").lost) == (BY_ROOT, 0)


@pytest.mark.parametrize("fault", ["link", "kill", "silence"])
def test_a_lost_session_removes_its_routes_branches_and_reservations(sim, fault):
    net = start_flow(sim(figure_1("10mbit")))
    reserve(net)
    if fault == "kill":
        net.kill("R11")
    else:
        net.link("R11", "Rr", **{"state": "down"} if fault == "link" else {"loss": "100%"})
    net.run("95s" if fault == "silence" else "2s")
    assert not [row for row in net.show("Rr", "bgp") if row["next_domain"] == 1]
    net.wait(lambda: path(net, request(net, "rr1", GROUP)) == BY_D2_AND_D3, "60s")
    wait_for_path(net, BY_D2_AND_D3)
    net.run("120s")
    assert not {"R15>R11", "Rs>R15"} & set(booked(net))


def test_the_shared_tree_is_rebuilt_around_a_failure(sim):
    net = start_flow(sim(figure_1()))
    net.link("R31", "root", state="down")
    wait_for_path(net, BY_D2_AND_D3, timeout="2s")
    net.link("R31", "root", state="up")
    wait_for_path(net, BY_ROOT)


def test_a_reload_disturbs_nothing(sim):
    net = start_flow(sim(figure_1()))
    for router in BY_ROOT:
        net.configure(router, limits={"neighbors": 99})
    net.run("5s")
    assert (net.flow("member").lost, net.events("R21", "session-down")) == (0, [])


def test_link_state_stays_inside_its_domain(sim):
    net = start_flow(sim(figure_1()))
    reserve(net)
    for router in net.plan.routers:
        known = {row["router"] for row in net.show(router.name, "link-state")}
        assert known == {net.address(r.name) for r in net.plan.routers if r.domain == router.domain}


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (
            {"routers": {"a": {"domain": 1}, "b": {"domain": 2}, "c": None}},
            "c: other routers are in",
        ),
        ({"links": [["a", "b", "c"]]}, "joins just two routers"),
        ({"roots": {"239.0.0.0/8": 7}}, 'domain.*"7"'),
        ({"roots": {"10.0.0.0/8": 1}}, "roots"),
        ({"config": {"interdomain": {"bgp_port": 264}}}, "BGP has this port"),
        ({"config": {"interfaces": {"c": {"passive": False}}}}, "PIM must not cross"),
    ],
)
def test_invalid_labs_are_refused(sim, change, error):
    routers = {"a": {"domain": 1}, "b": {"domain": 2}, "c": {"domain": 3}}
    with pytest.raises(LabError, match=error):
        sim({"routers": routers, "links": [["a", "b"], ["b", "c"]]} | change)


@pytest.mark.parametrize("seed", range(int(os.environ.get("DOMAIN_SEEDS", "8"))))
def test_random_domains_deliver_once_after_faults_and_leave_no_state(sim, seed):
    rng, lab = Random(seed), random_domains(seed, qos={"enabled": bool(seed % 2)})
    net, hosts, joined = sim(lab, seed=seed, record=False), list(lab["hosts"]), set()
    streams = [(hosts[0], GROUP), (hosts[1], GROUP), (hosts[0], CHANNEL)]
    for host, group in streams:
        net.send(host, group, pps=1, ttl=32)
    for _ in range(25):
        host, group, draw = rng.choice(hosts), rng.choice([GROUP, GROUP, CHANNEL]), rng.random()
        if draw < 0.6:
            rate = rng.choice([None, "2mbit"]) if seed % 2 else None
            net.join(host, group, hosts[0] if group == CHANNEL else None, reserve=rate)
            joined.add((host, group))
        elif draw < 0.7 and (host, group) in joined:
            net.leave(host, group)
            joined.remove((host, group))
        elif draw < 0.9:
            net.link(rng.choice(lab["links"])["name"], state=rng.choice(["up", "down"]))
        else:
            net.restart(rng.choice(list(lab["routers"])))
        net.run(rng.choice([0.01, 0.5, 5]))
    for link in lab["links"]:
        net.link(link["name"], state="up")
    net.run("400s")
    since = net.now
    net.run("250s")
    flows = [
        (s, g, host) for s, g in streams for host, own in sorted(joined) if own == g and host != s
    ]
    assert checks.loops(net) + checks.not_served_once(net, flows, since) == []
    for host, group in sorted(joined):
        net.leave(host, group)
    for host in hosts[:2]:
        net.stop(host)
    net.run("900s")
    assert (checks.leftovers(net), booked(net)) == ([], {})
    assert [row for router in lab["routers"] for row in net.show(router, "bgmp")] == []
