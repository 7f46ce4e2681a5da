"""Linkcast between routers. A test that takes `make_lab` runs both simulated and live."""

import pytest

from netns import LabError
from tests.chaos import checks
from tests.extensions.qos.labs import example, explain
from tests.live.networks import becomes

CHANNEL = "232.1.1.1"
HOSTS = ["at-d", "at-g", "at-h", "at-i"]
TRANSIT = "abcef"


@pytest.fixture(params=["sim", pytest.param("lab", marks=pytest.mark.live)])
def make_lab(request):
    return request.getfixturevalue(request.param)


def network(plain=(), **settings):
    """The `linkcast` example, with Linkcast turned off at the routers in `plain`."""
    lab = example("linkcast", steps=[], expect=[])
    lab["config"]["linkcast"] |= settings
    lab["config"]["igmp"] = {"last_member_query_interval": "100ms"}
    off = {"config": {"linkcast": {"groups": []}}}
    lab["routers"] = {name: off if name in plain else None for name in lab["routers"]}
    return lab


def members(net):
    """The number of members that the source's router knows."""
    return sum(len(row["paths"]) for row in net.show("first", "linkcast"))


def joined(net, hosts=HOSTS, count=4):
    for host in hosts:
        net.join(host, CHANNEL, "src")
    net.wait(lambda: members(net) == count)
    return net


def all_delivered(net, seconds=1):
    """Run for a while, and return whether every member got every packet exactly once."""
    since = net.now
    net.run(seconds)
    flows = [flow for flow in net.flows(CHANNEL, since=since) if flow.sent]
    return flows and all(flow.path and not flow.lost and not flow.duplicates for flow in flows)


@pytest.mark.parametrize("coding", ["sbm", "dbm", "preorder"])
def test_every_packet_arrives_once_and_a_leave_and_a_failure_are_followed(make_lab, coding):
    net = joined(make_lab(network(coding=coding, refresh="500ms")))
    assert net.show("first", "linkcast")[0]["codings"] == [coding] * 2
    for size, df in (100, False), (1500, False), (1500, True), (4000, False):
        net.send("src", CHANNEL, size=size, df=df, count=25, pps=50)
    net.run("500ms")
    whole = [(100, 0, 0)] * 4
    becomes(net, lambda: [(f.sent, f.lost, f.duplicates) for f in net.result().flows], whole)
    assert [net.forwarding(router) for router in TRANSIT] == [[]] * 5
    assert net.result().messages["join-prune"] == 0
    net.send("src", CHANNEL)
    net.leave("at-g", CHANNEL)
    net.wait(lambda: members(net) == 3 and not net.forwarding("g"))
    assert net.sent("g", "linkcast-leave") == 1
    net.link("a", "c", state="down")
    net.wait(lambda: all_delivered(net))
    assert net.flow("at-h").path == ["first", "b", "c", "f", "h"]


def test_a_thousand_groups_cost_a_transit_router_nothing(make_lab):
    joins = [{"group": f"232.1.{n >> 8}.{n & 255}", "source": "src"} for n in range(1000)]
    for groups, entries in ([], 1000), (["232.0.0.0/8"], 0):
        net = make_lab(
            {
                "routers": {
                    "first": None,
                    "mid": None,
                    "last": {"config": {"interfaces": {"rcv": {"joins": joins}}}},
                },
                "hosts": {"src": "first", "rcv": "last"},
                "links": [["first", "mid"], ["mid", "last"]],
                "config": {"linkcast": {"groups": groups}},
            },
            record=False,
        )
        net.wait(lambda net=net: len(net.forwarding("first")) == 1000)
        net.wait(lambda net=net, entries=entries: len(net.show("mid", "routes")) == entries)
        for join in joins[::111]:
            net.join("rcv", **join)
            net.send("src", join["group"], count=5)
        net.run("200ms")
        becomes(net, lambda net=net: [flow.received for flow in net.result().flows], [5] * 10)
        assert len(net.forwarding("mid")) == len(net.show("mid", "routes")) == entries
        net.close()


@pytest.mark.ipmr
def test_it_works_beside_ipmr_and_frr(lab):
    scenario = network()
    scenario["routers"]["i"] = {"kind": "frr"}
    net = joined(lab(scenario), count=3)
    assert net.show("first", "status")["forwarding"] == "ipmr"
    net.send("src", CHANNEL, pps=10, size=1500)
    net.wait(lambda: all_delivered(net), "30s")
    assert (net.forwarding("a"), len(net.forwarding("b"))) == ([], 1)


def test_a_member_expires_after_the_fourth_missed_join(sim):
    net = joined(sim(network()))
    start = net.sent("g", "linkcast-join")
    net.wait(lambda: net.sent("g", "linkcast-join") > start)
    net.kill("g")
    net.run(3 * 2)
    assert members(net) == 4
    net.run(1.3)
    assert members(net) == 3


@pytest.mark.parametrize("router", ["first", "c", "e", "h"])
def test_a_router_restarts(sim, router):
    net = joined(sim(network()))
    net.send("src", CHANNEL)
    net.restart(router)
    net.run("12s")
    assert all_delivered(net)
    assert [net.forwarding(each) for each in TRANSIT] == [[]] * 5


def test_routers_agree_on_a_lans_links_even_if_they_begin_with_one_station(sim, monkeypatch):
    monkeypatch.setattr("pimd.extensions.linkcast.links.last_byte", lambda _: 5)
    net = joined(sim(network()))
    net.send("src", CHANNEL)
    for _ in range(2):
        net.run("3s")
        rows = [
            row
            for r in "cef"
            for row in net.show(r, "virtual-links")
            if row["interface"] == net.interface(r, "lan")
        ]
        pairs = {(row["station"], row["neighbor_station"]) for row in rows}
        assert (len(pairs), pairs) == (6, {pair[::-1] for pair in pairs})
        assert all_delivered(net)
        net.restart("e")


@pytest.mark.parametrize(("plain", "count"), [("g", 3), ("e", 3), ("a", 2), ("first", 0)])
def test_receivers_behind_a_router_without_linkcast_get_ordinary_ssm(sim, plain, count):
    net = sim(network([plain]))
    for host in HOSTS:
        net.join(host, CHANNEL, "src")
    net.send("src", CHANNEL)
    net.run("1s")
    assert all_delivered(net, 10)
    assert plain == "first" or members(net) == count
    net.configure(plain, linkcast={"groups": ["232.1.0.0/16"]})
    net.run("10s")
    assert all_delivered(net)
    assert members(net) == 4
    assert not any(row["oifs"] for router in TRANSIT for row in net.forwarding(router))


def test_a_neighbor_that_is_briefly_missing_causes_no_fallback_to_ssm(sim):
    net = sim(network())
    net.stop("first")
    for host in HOSTS:
        net.join(host, CHANNEL, "src")
    net.run("1s")
    net.restart("first")
    net.wait(lambda: members(net) == 4)
    assert net.result().messages["linkcast-refuse"] == net.result().messages["join-prune"] == 0


def test_turning_it_off_everywhere_leaves_ssm_and_leaving_leaves_nothing(sim):
    net = joined(sim(network()))
    net.send("src", CHANNEL, pps=10)
    for groups in [], ["232.1.0.0/16"]:
        for router in net.plan.routers:
            net.configure(router.name, linkcast={"groups": groups})
        net.run("10s")
        assert all_delivered(net)
    for host in HOSTS:
        net.leave(host, CHANNEL)
    net.stop("src")
    net.run("400s")
    assert checks.leftovers(net) == []
    assert not any(net.show(router.name, "linkcast") for router in net.plan.routers)


def test_a_small_mtu_on_the_path_and_a_ttl_that_expires(sim):
    net = sim(network())
    net.link("e", "g", mtu=576)
    joined(net).send("src", CHANNEL, size=1400, ttl=5, count=10)
    net.run("1s")
    assert [net.flow(host).received for host in HOSTS] == [10, 0, 0, 10]
    assert net.show("g", "counters")["dropped"].keys() == {"linkcast-ttl"}
    since = net.now
    net.send("src", CHANNEL, size=1400, ttl=6, count=10)
    net.run("1s")
    assert net.flow("at-g", since=since).received == 10


def test_explain_says_why_a_transit_router_has_no_route(sim):
    net = joined(sim(network()))
    assert f"{CHANNEL} is a Linkcast group" in explain(net, "c", CHANNEL)
    assert "Linkcast" not in explain(net, "c", "232.2.2.2")


def test_only_source_specific_groups(sim):
    with pytest.raises(LabError, match=r"add 239\.0\.0\.0/8 to ssm_groups"):
        sim(network(groups=["239.0.0.0/8"]))
