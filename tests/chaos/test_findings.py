"""The smallest networks for faults that chaos runs found in the rules of RFC 7761."""

from tests.chaos import checks

GROUP = "239.1.1.1"
NEVER = {"spt": {"policy": "never"}}


def assert_served_once(net, *receivers):
    net.run("10s")
    since = net.now
    net.run("200s")
    assert checks.not_served_once(net, [("src", GROUP, host) for host in receivers], since) == []


def test_a_member_on_the_lan_by_which_the_rp_gets_the_source(sim):
    """The first hop wins the LAN, so the RP loses its only branch and withdraws its Join."""
    links = [{"between": ["first", "rp", "dr", "rcv"], "cost": [1, 1, 5, 1]}, ["rp", "dr"]]
    hosts = {"src": "first", "rcv": None}
    routers = ["first", "rp", "dr"]
    net = sim({"routers": routers, "hosts": hosts, "links": links, "rp": "rp", "config": NEVER})
    net.join("rcv", GROUP)
    net.send("src", GROUP, pps=10)
    assert_served_once(net, "rcv")


def test_a_shared_tree_that_crosses_the_sources_way_to_the_rp(sim):
    """The same, but the LAN leads to a last hop that stays on the shared tree."""
    lan = {"between": ["first", "via", "rp", "last"], "cost": [1, 1, 5, 1], "delay": "1ms"}
    links = [lan, ["via", "rp"]]
    hosts = {"src": "first", "rcv": "last"}
    routers = ["first", "via", "rp", "last"]
    net = sim({"routers": routers, "hosts": hosts, "links": links, "rp": "rp", "config": NEVER})
    net.join("rcv", GROUP)
    net.send("src", GROUP, pps=10)
    assert_served_once(net, "rcv")


def test_a_source_specific_member_where_both_trees_come_by_one_lan(sim):
    """The shared tree's neighbour gets the source from that LAN too, so nobody asserts."""
    links = [["first", "via", "last"], ["via", "rp"]]
    hosts = {"src": "first", "any": "last", "one": "last"}
    net = sim(
        {"routers": ["first", "via", "rp", "last"], "hosts": hosts, "links": links, "rp": "rp"}
    )
    net.send("src", GROUP, pps=10)
    net.run("1s")
    net.join("any", GROUP)
    net.run("1s")
    net.join("one", GROUP, "src")
    assert_served_once(net, "any", "one")


def test_an_assert_winner_whose_route_comes_to_lead_through_a_loser_gives_up(sim):
    net = sim(
        {
            "routers": ["first", "up", "down", "winner"],
            "hosts": {"src": "first", "rcv": "down", "near": None},
            "links": [
                {"between": ["first", "up"], "cost": 2},
                {"between": ["first", "winner"], "cost": [1, 9]},
                {"between": ["up", "down", "winner", "near"], "cost": [1, 1, 9, 1]},
                {"between": ["down", "winner"], "cost": [9, 1]},
            ],
        }
    )
    net.join("near", "232.1.1.1", "src")
    net.join("rcv", "232.1.1.1", "src")
    net.send("src", "232.1.1.1", pps=1)
    net.run("5s")
    net.link("first", "winner", cost=1)  # now it wins
    net.run("400s")  # until `up` has forgotten the flow, and so sends no Assert
    assert "winner" in net.flow("rcv").path
    net.link("first", "winner", state="down")
    net.run("5s")
    since = net.now
    net.run("5s")
    assert net.flow("rcv", since=since).lost == 0
