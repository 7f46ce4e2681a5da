"""Nonstop forwarding in simulated networks, with the RFC's timers."""

import pytest

from netns import Lab
from pimd.config.errors import InputError
from pimd.config.file import config_from
from tests.extensions.nonstop.labs import (
    CHANNEL,
    GROUP,
    GROUP6,
    ROLES,
    faults,
    has_relearnt,
    line,
    oifs,
)

# A lab would shorten these.
RFC_TIMERS = {
    "triggered_hello_delay": "5s",
    "bootstrap_period": "60s",
    "candidate_rp_period": "60s",
}


def start(net, groups=(GROUP,), receivers=("rcv",), pps=10):
    for group in groups:
        for receiver in receivers:
            net.join(receiver, group, "src" if group == CHANNEL else None)
        net.send("src", group, pps=pps)
    net.run("6s")
    return net.now


def crash(net, router, down="5s"):
    net.kill(router)
    net.run(down)
    net.restart(router)


def office(**routers):
    """Two routers on a LAN with a member. `near` has the better route, and `dr` is the DR."""
    dr = {"config": {"interfaces": {"office": {"dr_priority": 10}}}}
    return {
        "routers": {"first": None, "near": None, "dr": dr, "last": None, **routers},
        "hosts": {"src": "first", "rcv": "office", "other": "last"},
        "links": [
            {"between": ["first", "near"], "cost": 1, "delay": "5ms"},
            {"between": ["first", "dr"], "cost": 5, "delay": "5ms"},
            {"between": ["near", "dr", "last"], "name": "office", "cost": 10},
        ],
        "rp": "first",
        "config": {"nonstop": {"enabled": True}, "timers": RFC_TIMERS},
    }


@pytest.mark.parametrize("tree", ["line", "shortcut", "shared", "bsr"])
def test_no_router_loses_a_packet_when_it_is_killed_or_restarted(tree):
    policy = "never" if tree == "shared" else "immediate"
    lab = line(shortcut=tree != "line", spt={"policy": policy}, timers=RFC_TIMERS, ipv6=True)
    lab["rp"] = ["rp"] if tree == "bsr" else "rp"
    groups = GROUP, CHANNEL, GROUP6
    with Lab(lab, sim=True) as net:
        since = start(net, groups, pps=4)
        before = {(r, g): oifs(net, r, g) for r in ROLES for g in groups}
        for router in ROLES:
            for how in crash, Lab.restart:
                how(net, router)
                net.run("15s")
                assert has_relearnt(net, router)
                assert [faults(net, since, group) for group in groups] == [(0, 0)] * 3, router
        assert {(r, g): oifs(net, r, g) for r in ROLES for g in groups} == before


def test_plain_pim_loses_packets_in_the_same_restart():
    with Lab(line(enabled=False), sim=True) as net:
        since = start(net)
        crash(net, "transit")
        net.run("5s")
        assert faults(net, since)[0] >= 50


def test_a_restart_sends_nothing_and_a_stop_prunes():
    with Lab(line(), sim=True) as net:
        start(net)
        prunes = net.backend.tap("join-prune", when=lambda c: c.message.groups[0].prunes)
        goodbyes = net.backend.tap("hello", when=lambda c: c.message.holdtime == 0)
        net.restart("last")
        net.run("15s")
        assert prunes.seen == goodbyes.seen == []
        net.stop("last")
        net.run("1s")
        assert prunes.seen
        assert goodbyes.seen
        assert not oifs(net, "transit")


def test_a_lab_stops_a_router_of_another_kind_as_usual_before_it_restarts_it():
    with Lab(line(), sim=True) as net:
        net.plan.nodes["last"].kind = "frr"  # it has the lab's settings, but keeps no entries
        goodbyes = net.backend.tap("hello", when=lambda c: c.message.holdtime == 0)
        net.restart("last")
        net.run("1s")
        assert goodbyes.seen


@pytest.mark.parametrize("shortcut", [False, True])
@pytest.mark.parametrize("router", ["transit", "last"])
def test_a_member_that_left_meanwhile_is_pruned_up_to_the_source(router, shortcut):
    groups = GROUP, CHANNEL
    with Lab(line(shortcut=shortcut), sim=True) as net:
        start(net, groups)
        net.kill(router)
        for group in groups:
            net.leave("rcv", group)
        net.run("5s")
        net.restart(router)
        net.run("5s")
        assert oifs(net, router)
        assert "adopted at a restart" in " ".join(net.explain(router, GROUP))
        net.run("10s")
        assert not any(oifs(net, each, group) for each in ROLES for group in groups)
        assert net.show(router, "nonstop")[0]["stale"] == 2


def test_forwarding_ends_after_the_hold_time():
    with Lab(line(nonstop={"enabled": True, "hold_time": "10s"}), sim=True) as net:
        since = start(net)
        net.kill("transit")
        net.run("20s")
        assert net.flow("rcv", since=since).received == pytest.approx(100, abs=1)
        net.restart("transit")
        assert net.show("transit", "nonstop")[0]["adopted"] == 0


def test_a_restart_with_the_setting_off_removes_the_entries_and_says_so():
    with Lab(line(), sim=True, record=True) as net:
        start(net)
        net.kill("last")
        net.configure("last", nonstop={"enabled": False})
        net.restart("last")
        assert not oifs(net, "last")
        assert net.events("last", "entries-not-adopted")


def test_the_first_hop_asks_the_rp_before_it_registers_data():
    with Lab(line(), sim=True) as net:
        start(net)
        registers = net.backend.tap("register")
        net.restart("first")
        net.run("15s")
        assert [each.message.null for each in registers.seen] == [True]


def test_an_rp_that_returns_to_a_registering_dr_forwards_each_packet_once():
    timers = RFC_TIMERS | {"register_suppression_time": "12s"}
    with Lab(line(timers=timers) | {"rp": ["rp"]}, sim=True) as net:
        since = start(net, pps=50)
        net.kill("rp")
        net.wait(lambda: any(row["register"] == "join" for row in net.show("first", "routes")), 30)
        net.restart("rp")
        net.run("15s")
        assert faults(net, since) == (0, 0)


def test_a_router_that_is_not_the_dr_does_not_serve_the_members_before_the_election():
    lab = office()
    lab["config"] |= {"igmp": {"query_response_interval": "100ms"}}
    with Lab(lab, sim=True) as net:
        since = start(net)
        net.restart("near")
        net.run("15s")
        assert faults(net, since) == (0, 0)
        assert not net.sent("near", "assert")


@pytest.mark.parametrize("group", [GROUP, CHANNEL])
@pytest.mark.parametrize("router", ["near", "dr"], ids=["winner", "loser"])
def test_an_assert_is_held_again_without_loss(router, group):
    with Lab(office(), sim=True) as net:
        since = start(net, [group], ["rcv", "other"], pps=50)
        crash(net, router)
        net.run("20s")
        for receiver in "rcv", "other":
            lost, duplicates = faults(net, since, group, receiver)
            assert lost == 0
            assert duplicates <= 2
        assert oifs(net, "near", group)
        assert not oifs(net, "dr", group)


@pytest.mark.parametrize("group", [GROUP, CHANNEL])
def test_a_route_that_changed_meanwhile_is_followed(group):
    with Lab(line(shortcut=True), sim=True) as net:
        start(net, [group])
        net.kill("transit")
        net.link("first", "transit", cost=10)
        net.run("2s")
        net.restart("transit")
        net.run("3s")
        since = net.now
        net.run("12s")
        assert faults(net, since, group) == (0, 0)
        assert oifs(net, "first", group) == {net.interface("first", "rp")}


def test_a_lost_query_a_reload_and_a_second_restart_during_the_relearning_lose_nothing():
    with Lab(line(), sim=True) as net:
        since = start(net, [GROUP, CHANNEL])
        net.restart("last")
        net.configure("last", limits={"neighbors": 100})
        net.run("0.5s")
        lost = net.backend.drop("igmp-query", node="last", count=3)  # one on each interface
        for router in "last", "transit":
            net.restart(router)
        net.run("20s")
        assert len(lost.seen) == 3
        assert [faults(net, since, group) for group in (GROUP, CHANNEL)] == [(0, 0)] * 2


@pytest.mark.parametrize("group", [GROUP, CHANNEL])
def test_a_downstream_router_that_may_not_be_pimd_has_a_whole_period_for_its_join(group):
    lab = line()
    lab["routers"]["last"] = {"config": {"nonstop": {"enabled": False}}}
    with Lab(lab, sim=True) as net:
        since = start(net, [group], pps=2)
        ignored = net.backend.drop("join-prune", node="last")
        net.restart("transit")
        net.run("20s")
        ignored.close()
        net.run("50s")
        assert ignored.seen
        assert has_relearnt(net, "transit")
        assert faults(net, since, group) == (0, 0)


def test_bfd_says_admin_down_so_that_a_restart_changes_no_dr():
    lab = office()
    lab["config"] |= {"bfd": {"enabled": True}}
    with Lab(lab, sim=True, record=True) as net:
        since = start(net)
        net.backend.router("dr").stop(kill=False, for_restart=True)
        net.run("5s")
        net.restart("dr")
        net.run("15s")
        assert faults(net, since) == (0, 0)
        assert not net.events("near", "neighbor-down")
        assert "after a kill" in net.events("dr", "nonstop-limited")[0]["reason"]


def test_settings_that_defeat_it_are_named():
    lab = line(timers={"hello_period": "2s"}, qos={"enabled": True})
    with Lab(lab, sim=True, record=True) as net:
        timers, qos = (event["reason"] for event in net.events("rp", "nonstop-limited"))
        assert "after 5 s" in timers
        assert "qos.enabled" in qos
    with pytest.raises(InputError, match="only in the default VRF"):
        config_from({"vrfs": {"red": {"nonstop": {"enabled": True}}}})
