"""Spreading trees over equal-cost routes, in simulated networks and in namespaces."""

from collections import Counter

import pytest

from pimd.config.errors import InputError
from pimd.config.file import config_from
from tests.live.networks import forwards, served

CHANNELS = [f"232.1.1.{n}" for n in range(1, 61)]
MIDDLE = ["a", "b", "c"]


def fan(middle=MIDDLE, enabled=True, **config):
    """`first` and `last` are connected through each of the routers in `middle`."""
    return {
        "routers": ["first", *middle, "last"],
        "hosts": {"src": "first", "rcv": "last"},
        "links": [pair for each in middle for pair in (["first", each], [each, "last"])],
        "routing": {"ecmp": True, "convergence": "100ms"},
        "rp": "first",
        "config": {"ecmp": {"enabled": enabled}, **config},
    }


def joined(net, groups, hosts=("rcv",), source="src"):
    for host in hosts:
        for group in groups:
            net.join(host, group, source=source)
    net.run("500ms")
    return net


def upstreams(net, router="last"):
    return {row["group"]: row["upstream"] for row in net.show(router, "routes")}


@pytest.mark.parametrize(
    ("prefix", "source"), [("232.1.1.", "src"), ("ff3e::8000:", "src"), ("239.1.1.", None)]
)
def test_only_the_trees_of_a_next_hop_that_goes_are_moved(sim, prefix, source):
    net = sim(fan(ipv6=":" in prefix))
    joined(net, [f"{prefix}{n}" for n in range(1, 61)], source=source)
    before = upstreams(net)
    assert [count >= 10 for count in Counter(before.values()).values()] == [True] * 3
    gone = net.link_local("a", "last") if ":" in prefix else net.address("a", "last")
    net.link("first", "a", state="down")  # the best path, with the highest address, stays
    net.run("500ms")
    after = upstreams(net)
    moved = {group for group in before if after[group] != before[group]}
    assert moved == {group for group in before if before[group] == gone}
    assert len({after[group] for group in moved}) == 2
    net.link("first", "a", state="up")
    net.run("1s")
    assert upstreams(net) == before


def test_a_reload_turns_it_on_without_loss(sim):
    net = joined(sim(fan(enabled=False)), CHANNELS[:6])
    assert set(upstreams(net).values()) == {net.address("c", "last")}
    for group in CHANNELS[:6]:
        net.send("src", group, pps=50)
    net.run("200ms")
    net.configure("last", ecmp={"enabled": True})
    net.run("2s")
    assert {(flow.lost, flow.duplicates) for flow in net.result().flows} == {(0, 0)}
    assert len({row["iif"] for row in net.show("last", "ecmp")}) > 1
    assert "has 3 next hops of equal cost" in " ".join(net.explain("last", CHANNELS[0]))


def test_the_hash_chooses_the_primary_of_a_protected_flow(sim):
    plain = joined(sim(fan()), CHANNELS[:6])
    net = joined(sim(fan(protect={"groups": ["232.0.0.0/8"]})), CHANNELS[:6])
    assert upstreams(net) == upstreams(plain)
    for group in CHANNELS[:6]:
        net.send("src", group, pps=50)
    net.fail("a")
    net.run("2s")
    assert {(flow.lost, flow.duplicates) for flow in net.result().flows} == {(0, 0)}


def test_a_restarted_next_hop_gets_its_joins_again(sim):
    net = joined(sim(fan()), CHANNELS[:12])
    net.kill("a")
    net.restart("a")
    net.run("1s")
    assert forwards(net, "a", "last")


def test_a_next_hop_behind_a_boundary_is_not_chosen(sim):
    lab = fan()
    boundary = {"config": {"interfaces": {"c": {"boundary": ["232.0.0.0/8"]}}}}
    lab["routers"] = dict.fromkeys(lab["routers"]) | {"last": boundary}
    net = joined(sim(lab), CHANNELS[:12])
    assert set(upstreams(net).values()) == {net.address(each, "last") for each in "ab"}


@pytest.mark.parametrize(("prefix", "source"), [("ff3e::8000:", "src"), ("239.1.1.", None)])
def test_routers_on_a_lan_choose_alike_and_need_no_assert(sim, prefix, source):
    lab = fan(ipv6=":" in prefix) | {
        "routers": ["first", "a", "b", "left", "right"],
        "hosts": {"src": "first", "one": "left", "two": "right"},
        "links": [["first", "a"], ["first", "b"], ["a", "b", "left", "right"]],
    }
    groups = [f"{prefix}{n}" for n in range(1, 13)]
    net = joined(sim(lab), groups, ("one", "two"), source)
    for group in groups:
        net.send("src", group, count=5)
    net.run("500ms")
    assert upstreams(net, "left") == upstreams(net, "right")
    assert len(set(upstreams(net, "left").values())) == 2
    assert net.sent("a", "assert") + net.sent("b", "assert") == 0
    assert {(flow.received, flow.duplicates) for flow in net.result().flows} == {(5, 0)}


@pytest.mark.parametrize(
    "other",
    [
        {"spt": {"policy": "coordinated"}},
        {"relocation": {"enabled": True}},
        {"interdomain": {"domain": 1, "address": "10.0.0.1"}},
    ],
    ids=str,
)
def test_mechanisms_that_need_one_next_hop_are_refused(other):
    with pytest.raises(InputError, match="to use one next hop"):
        config_from({"ecmp": {"enabled": True}} | other)


def test_flows_cross_both_next_hops_of_a_kernel_route(lab, plane):
    ipv6 = plane == "ebpf"  # the guest has no ip6mr
    groups = CHANNELS[:4] + [f"ff3e::8000:{n}" for n in range(1, 5)] * ipv6
    net = lab(fan(["a", "b"], forwarding=plane, ipv6=ipv6))
    for group in groups:
        net.join("rcv", group, source="src")
        net.send("src", group, pps=10)

    def crossing(router):
        return {row["group"] for row in net.forwarding(router) if row["packets"] and row["oifs"]}

    net.wait(lambda: crossing("a") | crossing("b") == set(groups), "30s")
    for router in "a", "b":
        assert {":" in group for group in crossing(router)} == {False, ipv6}
    moved = crossing("a")
    net.link("a", "last", state="down")
    net.wait(lambda: crossing("b") == set(groups), "30s")
    served(net, group=max(moved))
