"""Protected flows in simulated networks."""

import pytest

from netns import LabError
from pimd.config.errors import InputError
from pimd.config.file import config_from
from tests.extensions.protect.labs import (
    CHANNEL,
    CHANNEL6,
    GROUP,
    diamond,
    errors,
    network,
    rows,
    start,
    wait_until_protected,
)
from tests.live.networks import forwards

THIRD_PATH = [("first", "c", 1, 5), ("c", "last", 2, 5)]  # dearer than `a`, and cheaper than `b`
FAULTS = {
    "silent": (
        lambda net: net.link("first", "a", loss="100%"),
        lambda net: net.link("first", "a", loss="0%"),
    ),
    "own-link": (
        lambda net: net.link("a", "last", state="down"),
        lambda net: net.link("a", "last", state="up"),
    ),
    "far-link": (
        lambda net: net.link("first", "a", state="down"),
        lambda net: net.link("first", "a", state="up"),
    ),
    "router": (lambda net: net.fail("a"), lambda net: net.restart("a")),
    "secondary": (lambda net: net.fail("b"), lambda net: net.restart("b")),
    "cost": (
        lambda net: net.link("a", "last", cost=9),
        lambda net: net.link("a", "last", cost=1),
    ),
}


def protected(sim, lab, groups=(CHANNEL,), pps=100):
    """Start the streams, and return the network and a time from which they are protected."""
    net = start(sim(lab), groups, pps)
    wait_until_protected(net, len(groups))
    net.run("200ms")
    return net, net.now


def fail_and_repair(net, fault):
    for step in FAULTS[fault]:
        step(net)
        net.run("3.5s")


def summary(net, router="last"):
    (row,) = rows(net, router)
    return row["against"] or row["reason"]


def secondary(net):
    (row,) = rows(net)
    ports = net.plan.nodes["last"].ports
    return next(port.peers[0].node.name for port in ports if port.name == row["secondary"])


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("groups", "options"),
    [
        ((CHANNEL6,), {}),
        ((GROUP,), {"a": 12, "b": 1}),
        ((CHANNEL,), {"more": THIRD_PATH, "recovery": {"scheme": "standard"}}),
    ],
    ids=["ipv6", "any-source-with-faster-secondary", "three-paths-without-recovery"],
)
def test_a_failure_its_convergence_and_its_repair_cost_nothing(sim, fault, groups, options):
    net, since = protected(sim, diamond(groups, **options), groups)
    fail_and_repair(net, fault)
    assert errors(net, since, groups) == (0, 0)
    assert summary(net) == "path"


@pytest.mark.parametrize("fault", ["far-link", "cost"])
def test_the_route_can_converge_to_a_third_neighbour(sim, fault):
    """`c` is not the secondary, because it shares the router `hub` with the primary."""
    lab = network(
        [
            *(("first", "hub", 1, 1), ("hub", "a", 1, 1), ("a", "last", 1, 1)),
            *(("hub", "c", 1, 4), ("c", "last", 2, 4)),
            *(("first", "b", 3, 15), ("b", "last", 3, 15)),
        ]
    )
    net, since = protected(sim, lab)
    assert (secondary(net), summary(net)) == ("b", "path")
    if fault == "cost":
        net.link("a", "last", cost=9)
    else:
        net.link("hub", "a", state="down")
    net.run("4s")
    assert errors(net, since) == (0, 0)
    assert (net.flow("rcv").path[-2], secondary(net)) == ("c", "b")
    assert not forwards(net, "a", "last")


def test_the_secondary_stays_while_only_it_delivers(sim):
    """The neighbours time out, and the link state changes, but the static routes never do."""
    net, since = protected(sim, diamond(timers={"hello_period": "500ms"}))
    net.link("first", "a", loss="100%")
    net.run("8s")
    assert summary(net) == "costs-differ"
    assert "until the first is seen to deliver" in " ".join(net.explain("last", CHANNEL))
    net.link("a", "last", loss="100%")
    net.run("3s")
    net.stop("src")
    net.run("6s")
    net.send("src", CHANNEL)
    net.run("1s")
    assert errors(net, since) == (0, 0)


def test_equal_cost_routes_need_no_link_state(sim):
    lab = diamond(ecmp=True, protect={"link_state": False})
    net, since = protected(sim, lab)
    assert [(row["found_by"], row["against"]) for row in rows(net)] == [("equal-cost", "link")]
    for fault in "router", "secondary":
        fail_and_repair(net, fault)
    assert errors(net, since) == (0, 0)
    with pytest.raises(LabError, match="link-state"):
        net.show("last", "link-state")


def test_a_transit_router_merges_for_the_routers_below_it(sim):
    net, since = protected(sim, diamond(more=[("last", "edge", 1, 1)], receiver="edge", ecmp=True))
    fail_and_repair(net, "router")
    assert errors(net, since) == (0, 0)
    assert summary(net, "edge") == "no-second-neighbor"


@pytest.mark.parametrize(
    ("lab", "expected", "sentence"),
    [
        (diamond(protect={"link_state": False}), "no-link-state", "no second next hop"),
        (diamond(), "path", "any one link or router"),
        (diamond(more=[("last", "edge", 1, 1)], receiver="edge"), "not-closer", "has no members"),
        (diamond(interfaces={"eth0": {"cost": 50}}), "costs-differ", "set each interface's cost"),
        (
            network([("first", "last", 1, 1), ("last", "stub", 1, 1)]),
            "no-loop-free-neighbor",
            "through this router",
        ),
        (
            network([("first", "a", 1, 1), ("a", "last", 1, 1), ("a", "last", 2, 1)]),
            "link",
            "both paths may cross that neighbour",
        ),
        (
            network(
                [
                    *(("first", "hub", 1, 1), ("hub", "a", 1, 1), ("hub", "b", 1, 1)),
                    *(("a", "last", 1, 1), ("b", "last", 2, 1)),
                ]
            ),
            "node",
            "further upstream the paths meet",
        ),
    ],
)
def test_show_and_explain_say_against_what_or_why_not(sim, lab, expected, sentence):
    net = start(sim(lab), pps=10)
    net.run("1s")
    assert summary(net) == expected
    assert sentence in " ".join(net.explain("last", CHANNEL))
    assert summary(net, "first") == "source-connected"


def test_a_flow_on_the_shared_tree_is_not_protected(sim):
    net = start(sim(diamond(spt={"policy": "never"})), [GROUP], 10)
    net.run("1s")
    assert summary(net) == "shared-tree"


def test_no_secondary_join_goes_onto_a_lan_or_a_link_with_our_members(sim):
    for third, reason in ("other", "lan"), ("rcv", "outgoing-interface"):
        lab = diamond()
        lab["routers"].append("other")
        lab["hosts"]["rcv"] = None if third == "rcv" else "last"
        lab["links"][3]["between"].append(third)
        net = start(sim(lab), pps=10)
        net.run("2s")
        assert (summary(net), forwards(net, "b", "last")) == (reason, False)


@pytest.mark.parametrize("plane", ["ebpf", "ipmr"])
@pytest.mark.parametrize("size", [2, 3])
def test_routers_in_a_ring_do_not_keep_each_other_joined(sim, size, plane):
    """Figure 3 of RFC 7431, and the same with three routers, each of which prefers the next."""
    edges = [f"e{n}" for n in range(size)]
    lab = network([("first", edge, 2, 1) for edge in edges], receiver="e0", forwarding=plane)
    ring = [[edges[n - 1], edges[n]] for n in range(size == 2, size)]
    lab["links"] += [{"between": pair, "cost": [1, 2], "delay": "1ms"} for pair in ring]
    lab["hosts"] = {"src": "first"} | {f"h{edge}": edge for edge in edges}
    net = sim(lab)
    for edge in edges:
        net.join(f"h{edge}", CHANNEL, source="src")
    net.run("1s")
    net.send("src", CHANNEL, pps=20)
    net.run("3s")
    assert errors(net, 0) == (0, 0)
    count = sum(summary(net, edge) == "path" for edge in edges)
    assert count == (1 if (size, plane) == (2, "ipmr") else size)
    assert not any(net.show(edge, "asserts") for edge in edges)
    for edge in edges:
        net.leave(f"h{edge}", CHANNEL)
    net.run("8s")
    assert not any(row["oifs"] for router in lab["routers"] for row in net.forwarding(router))


def test_the_secondary_join_is_refreshed_and_follows_a_restart(sim):
    net, _ = protected(sim, diamond(timers={"join_prune_period": "1s"}), pps=10)
    net.run("5s")
    assert forwards(net, "b", "last")
    net, _ = protected(sim, diamond(), pps=10)
    net.kill("b")
    net.restart("b")
    net.run("1s")
    assert forwards(net, "b", "last")


def test_a_plane_that_cannot_merge_switches_on_the_counters(sim):
    net, since = protected(sim, diamond(forwarding="ipmr"), pps=200)
    net.stop("src")  # a pause is no failure
    net.run("1s")
    net.send("src", CHANNEL, pps=200)
    net.run("1s")
    assert (errors(net, since), net.events("last", "protect-switch")) == ((0, 0), [])
    for failed in "a", "b":
        since = net.now
        net.link("first", failed, loss="100%")
        net.run("2s")
        net.link("first", failed, loss="0%")
        lost, doubled = errors(net, since)
        assert (0 < lost <= 0.095 * 200, doubled) == (True, 0)  # 75 ms, and the delay difference
    assert "loses about 75 ms" in " ".join(net.explain("last", CHANNEL))


def test_flows_over_the_limit_wait_for_room(sim):
    net = start(sim(diamond(limits={"protected_flows": 1})), [CHANNEL, "232.1.1.2"], 10)
    net.run("1s")
    assert [row["reason"] for row in rows(net)] == [None, "limit"]
    assert net.events("last", "protect-limit")
    net.leave("rcv", CHANNEL)
    net.run("4s")
    assert [row["protected"] for row in rows(net) if row["group"] != CHANNEL] == [True]


def test_a_reload_turns_protection_off_and_on(sim):
    net, since = protected(sim, diamond(a=10, b=10))
    net.configure("last", protect={"groups": []})
    net.run("1s")
    assert not forwards(net, "b", "last")
    net.configure("last", protect={"groups": ["232.0.0.0/8"]})
    wait_until_protected(net)
    net.run("200ms")
    net.fail("a")
    net.run("1s")
    assert errors(net, since) == (0, 0)


def test_it_shares_the_link_state_of_qos_and_leaves_reserved_flows_alone(sim):
    net, _ = protected(sim, diamond(qos={"enabled": True}), pps=10)
    net.configure("last", qos={"requests": [{"group": CHANNEL, "rate": "1mbit"}]})
    net.run("2s")
    assert (summary(net), forwards(net, "b", "last")) == ("reserved", False)


@pytest.mark.parametrize(
    "config", [{"spt": {"policy": "coordinated"}}, {"relocation": {"enabled": True}}], ids=str
)
def test_it_works_beside_switching_and_relocation(sim, config):
    net, since = protected(sim, diamond(**config))
    fail_and_repair(net, "router")
    assert errors(net, since) == (0, 0)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"linkcast": {"groups": ["232.1.0.0/16"]}}, "a Linkcast group cannot be protected"),
        ({"interdomain": {"domain": 1, "address": "10.0.0.1"}}, "between domains cannot"),
        ({"qos": {"carrier": "ospf"}}, "only with qos.enabled"),
    ],
)
def test_combinations_that_cannot_work_are_refused(other, message):
    with pytest.raises(InputError, match=message):
        config_from({"protect": {"groups": ["232.0.0.0/8"]}} | other)
