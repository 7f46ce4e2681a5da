"""What PIM does when BFD finds a dead neighbour, in the simulator."""

import pytest

from tests.extensions.bfd.labs import office, states, wait_until_up

ROUTERS = "r1", "r2", "r3"


def streaming(sim, sender, receiver, group, lab=None):
    net = sim(lab or office(ipv6=":" in group))
    net.join(receiver, group)
    net.run("200ms")
    net.send(sender, group, pps=100)
    net.run("1s")
    assert set(states(net, "r2", "r3")) == {"up"}
    return net


@pytest.mark.parametrize("group", ["239.1.1.1", "ff0e::1"])
def test_the_new_dr_serves_the_members_within_the_detection_time(sim, group):
    net = streaming(sim, "far", "near", group)
    net.link("r2", "office", loss="100%")
    net.run("1s")
    flow = net.flow("near")
    assert (10 <= flow.lost <= 16, flow.duplicates) == (True, 0)
    assert "BFD has removed the neighbour" in "".join(net.explain("r3", group))
    assert {row["why"] for row in net.events("r3", "neighbor-down")} == {"BFD session failed"}


@pytest.mark.parametrize("group", ["239.1.1.1", "ff0e::1"])
def test_the_new_dr_registers_the_sources_within_the_detection_time(sim, group):
    net = streaming(sim, "near", "far", group)
    assert net.sent("r3", "register") == 0
    net.fail("r2")
    net.run("170ms")
    assert net.sent("r3", "register") > 0
    net.run("1s")
    assert net.flow("far").lost <= 51  # the RP's route to the source needs 500 ms
    assert net.flow("far").path == ["r3", "r1"]


@pytest.mark.parametrize("seed", range(3))
def test_a_router_behind_a_dead_assert_winner_joins_the_loser_at_once(sim, seed):
    lab = office(timers={"join_prune_period": "1s"})
    lab["routers"] = {name: {} for name in ("r1", "r2", "r3", "r4")}
    lab["routers"]["r3"] = {"config": {"interfaces": {"office": {"dr_priority": 10}}}}
    lab["hosts"]["behind"] = "r4"
    lab["links"][2] = {"between": ["r2", "r3", "r4"], "name": "office", "cost": 10}
    net = sim(lab, seed=seed)
    for host in "near", "behind":
        net.join(host, "232.1.1.1", source="far")
    net.send("far", "232.1.1.1", pps=100)
    net.run("1s")
    net.leave("near", "232.1.1.1")
    net.run("5s")  # r4's route leads to r2, whose Join state has expired
    assert net.flow("behind").path == ["r1", "r3", "r4"]
    since = net.now
    net.kill("r3")
    net.run("1s")
    assert net.flow("behind", since=since).lost <= 16


def test_after_a_short_failure_the_routers_are_neighbors_long_before_the_next_hello(sim):
    net = streaming(sim, "far", "near", "239.1.1.1")
    net.link("office", loss="100%")
    net.run("3s")
    assert not net.ready()
    net.link("office", loss="0%")
    net.run("1.1s")
    assert (net.ready(), states(net, *ROUTERS)) == (True, 6 * ["up"])


@pytest.mark.parametrize("cut", [("office",), ("r2", "office"), ("r3", "office")])
@pytest.mark.parametrize("seconds", [0.3, 1, 110])
def test_only_one_router_forwards_after_the_lan_is_whole_again(sim, cut, seconds):
    net = sim(office("50ms" if seconds < 100 else "5s"))
    net.join("near", "232.1.1.1", source="far")
    net.send("far", "232.1.1.1", pps=min(100, 100 / seconds))
    net.run("500ms")
    net.link(*cut, loss="100%")
    net.run(seconds)
    net.link(*cut, loss="0%")
    net.run(1.1 if seconds < 100 else 35)
    since = net.now
    net.run("3s")
    flow = net.flow("near", since=since)
    assert (flow.sent > 0, flow.lost, flow.duplicates) == (True, 0, 0)


@pytest.mark.parametrize("qos", [False, True])
def test_congestion_fails_a_session_unless_qos_shapes_the_link(sim, qos):
    lab = office(qos={"enabled": qos})
    lab["links"][0] = {"between": ["r1", "r2"], "rate": "1mbit"}
    net = sim(lab)
    net.run("500ms")
    net.send("far", to="near", rate="10mbit", size=1400)
    net.run("2s")
    assert bool(net.events("r2", "bfd-down")) != qos


def test_reloads_remove_no_neighbor(sim):
    net = streaming(sim, "far", "near", "239.1.1.1")
    for change in {"transmit_interval": "1s"}, {"enabled": False}, {"enabled": True}:
        net.configure("r2", bfd=change)
        net.run("4s")
        if change == {"enabled": False}:
            assert "BFD does not watch" in "".join(net.explain("r3", "239.1.1.1"))
    wait_until_up(net, 6, *ROUTERS)
    assert [net.events(router, "neighbor-down") for router in ROUTERS] == [[], [], []]
    assert net.flow("near").lost == 0


def test_sessions_follow_a_restart_and_a_link_that_goes_down(sim):
    net = sim(office())
    net.kill("r2")
    net.restart("r2")
    net.link("r1", "r3", state="down")
    wait_until_up(net, 4, *ROUTERS)
    net.link("r1", "r3", state="up")
    wait_until_up(net, 6, *ROUTERS)
    assert net.ready()
