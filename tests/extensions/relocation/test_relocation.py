"""RP relocation between simulated routers."""

import os
from random import Random

import pytest

from pimd.extensions.relocation import cost
from pimd.extensions.relocation import messages as wire
from pimd.wire import pim
from tests.extensions.relocation.labs import (
    GROUP,
    HOLDTIME,
    random_network,
    relocate,
    ring,
    rps_in_use,
    served,
    tree_size,
    wait_for_rp,
)

SEEDS = range(int(os.environ.get("RELOCATION_SEEDS", "6")))


def states(net, router):
    return [event["state"] for event in net.events(router, "relocation")]


def lossless(net):
    return all(flow.sent and not flow.lost and not flow.duplicates for flow in net.result().flows)


@pytest.mark.parametrize(
    ("distances", "degree", "expected"),
    [
        ([2, 3, 5], 4, (5 + 10) / 2),
        ([3, 3, 3], 4, (3 + 2 + 9) / 2),
        ([1, 2, 4], 1, (4 + 7 - 2) / 2),
    ],
)
def test_equations_1_to_3(distances, degree, expected):
    assert cost.paper(distances, degree) == expected


def test_the_five_messages_and_the_states_of_table_3(sim):
    net = sim(ring(interval="10s"))
    tap = net.backend.tap("cost-query", "cost-reply", "new-rp", "i-am-rp", "rp-confirm")
    relocate(net)
    assert list(dict.fromkeys((each.node, each.message.name) for each in tap.seen))[:5] == [
        ("far", "cost-query"),
        ("near", "cost-reply"),
        ("far", "new-rp"),
        ("near", "i-am-rp"),
        ("far", "rp-confirm"),
    ]
    net.run("25s")
    assert states(net, "far") == ["selection", "transition"]
    assert states(net, "near") == ["selection", "relocation"] * 2
    assert net.sent("near", "cost-query") == 0  # nothing has changed
    (row,) = net.show("last", "relocation")
    assert 0 < row.pop("expires") <= HOLDTIME
    assert row == {
        "group": GROUP,
        "state": "relocation",
        "relocated": True,
        "rp": net.address("near"),
        "iif": net.interface("last", "near"),
        "neighbor": net.address("near", "last"),
        "old_rp": net.address("far"),
        "old_iif": net.interface("last", "side"),
        "old_neighbor": net.address("side", "last"),
        "hashed_rp": net.address("far"),
        "epoch": 1,
        "cost": None,
    }
    assert lossless(net)
    assert tree_size(net) == 2


def test_explain_names_the_hashed_rp_and_the_new_one(sim):
    net = sim(ring())
    far, near = net.address("far"), net.address("near")

    def explanation():
        return " ".join(net.explain("last", GROUP))

    assert "relocated" not in explanation()
    relocate(net)
    assert f"The previous RP {far} still forwards" in explanation()
    net.run("5s")
    assert f"was relocated from the hashed RP {far} to {near}." in explanation()
    assert "previous RP" not in explanation()


def test_a_source_registers_with_both_rps_during_the_move(sim):
    net = sim(ring())
    net.backend.drop("register-stop")
    registers = net.backend.tap("register", node="first")
    relocate(net).run("4s")
    times = {
        name: [each.time for each in registers.seen if each.packet.destination == node.address]
        for name, node in net.plan.nodes.items()
    }
    assert times["far"][-1] - times["near"][0] == pytest.approx(3, abs=0.1)
    assert lossless(net)


@pytest.mark.parametrize(("threshold", "rp"), [("49%", "near"), ("50%", "far")])
def test_the_reduction_must_pass_the_threshold(sim, threshold, rp):
    net = sim(ring(threshold=threshold))
    net.join("alice", GROUP)
    net.send("camera", GROUP)
    net.run("20s")
    assert set(rps_in_use(net).values()) == {rp}
    assert [(e["cost"], e["best_cost"]) for e in net.events("far", "rp-selection")] == [(4, 2)]


@pytest.mark.parametrize(("function", "rp"), [("tree", "far"), ("paper", "near")])
def test_only_the_tree_cost_follows_the_members_back_to_the_hashed_rp(sim, function, rp):
    lab = ring(cost=function)
    lab["routers"] |= {"x": {}, "y": {}}
    lab["links"] += [["far", "x"], ["x", "y"], ["y", "last"]]
    lab["hosts"]["carol"] = "x"
    net = relocate(sim(lab))
    net.run("5s")
    net.join("carol", GROUP)
    net.run("1s")
    net.leave("alice", GROUP)
    since = net.now
    net.run("60s")
    assert set(rps_in_use(net).values()) == {rp}
    flow = net.flow("carol", since=since)
    assert (flow.lost, flow.duplicates) == (0, 0)
    if rp == "far":
        assert [row["state"] for row in net.show("far", "relocation")] != ["relocation"]
        assert net.show("first", "relocation") == []


def test_it_moves_again_as_the_members_change(sim):
    net = sim(random_network(12))
    rps = [net.rp(GROUP)]
    net.join("h1", GROUP)
    net.run("1s")
    net.send("s1", GROUP)
    net.run("20s")
    rps.append(net.rp(GROUP))
    for host in "h2", "h3", "h4":
        net.join(host, GROUP)
    net.run("25s")
    assert len({*rps, *rps_in_use(net).values()}) == 3
    assert (net.flow("h1").lost, net.flow("h1").duplicates) == (0, 0)
    assert served(net)


@pytest.mark.parametrize("how", ["kill", "fail", "restart"])
def test_the_group_returns_to_the_hashed_rp_when_the_new_rp_fails(sim, how):
    lab = ring(interval="60s") | {"rp": None}
    lab["config"]["rp"] = [{"address": "near"}, {"address": "far"}]
    net = sim(lab)
    net.join("alice", GROUP)
    net.send("camera", GROUP)
    wait_for_rp(net, "near", "90s")
    net.run("7s")
    getattr(net, how)("near")
    net.run(HOLDTIME + 3)
    assert set(rps_in_use(net).values()) == {"far"}
    assert served(net)


def test_the_group_returns_without_loss_to_a_hashed_rp_that_restarts(sim):
    net = sim(ring(interval="30s") | {"bsr": "first"})
    net.join("alice", GROUP)
    net.run("1s")
    net.send("camera", GROUP)
    wait_for_rp(net, "near", "60s")
    net.run("5s")
    net.restart("far")
    wait_for_rp(net, "far")
    net.run("10s")
    assert lossless(net)


def test_the_new_hash_applies_when_the_hashed_rp_fails(sim):
    net = relocate(sim(ring() | {"bsr": "first"}))
    net.run("5s")
    net.fail("far")
    net.run("30s")
    assert [row["relocated"] for row in net.show("near", "relocation")] == [False]
    assert lossless(net)


def test_the_old_rp_fails_during_a_move(sim):
    net = sim(ring() | {"bsr": "first"})
    net.join("alice", GROUP)
    net.send("camera", GROUP)
    net.wait(lambda: net.sent("far", "new-rp"))
    net.fail("far")
    net.run("40s")
    assert set(rps_in_use(net).values()) == {"near"}
    assert served(net)


def test_a_new_rp_that_stops_being_a_candidate_is_left(sim):
    net = relocate(sim(ring() | {"bsr": "first"}))
    net.configure("near", candidate_rp=None)
    wait_for_rp(net, "far", "10s")
    net.run("4s")
    assert served(net)


@pytest.mark.parametrize("plain", ["first", "last", "side", "near"])
def test_a_router_without_the_extension_prevents_relocation(sim, plain):
    lab = ring()
    lab["routers"][plain] = {"config": {"relocation": {"enabled": False}}}
    net = sim(lab)
    net.join("alice", GROUP)
    net.run("1s")
    net.send("camera", GROUP)
    net.run("60s")
    assert set(rps_in_use(net).values()) == {"far"}
    assert "transition" not in states(net, "far")
    assert lossless(net)


@pytest.mark.parametrize("at", ["mid", "last"])
@pytest.mark.parametrize("late", ["receiver", "source"])
def test_a_later_router_without_the_extension_reverts_the_relocation(sim, late, at):
    lab = ring()
    lab["routers"]["plain"] = {"config": {"relocation": {"enabled": False}}}
    lab["links"].append([at, "plain"])
    lab["hosts"]["late"] = "plain"
    net = relocate(sim(lab))
    net.run("5s")
    (net.join if late == "receiver" else net.send)("late", GROUP)
    wait_for_rp(net, "far", "15s")
    net.run("60s")
    assert set(rps_in_use(net).values()) == {"far"}
    assert served(net)
    assert [flow.lost for flow in net.result().flows if flow.receiver == "alice"] in ([0], [0, 0])


def test_new_rp_must_name_a_candidate_and_come_from_the_next_hop_to_it(sim):
    net = sim(ring(interval="1000s"))
    net.join("alice", GROUP)
    net.join("bob", GROUP)
    net.run("1s")
    nodes, group = net.plan.nodes, 0xEF010101

    def send_new_rp(sender, target, rp):
        message = wire.NewRp(group, nodes["far"].address, nodes[rp].address, 7, 0, 9000, 9000)
        stack = net.backend.router(sender)
        link = stack.core.interfaces.get(nodes[sender].port(net.interface(sender, target)).index)
        link.send(pim.decode(pim.encode(message)), next(iter(link.neighbors)).address)
        stack.serve()
        net.run("1s")
        dropped = {r for r in net.show(target, "counters")["dropped"] if not r.startswith("bsr-")}
        return dropped, set(rps_in_use(net).values())

    assert send_new_rp("far", "side", "mid") == ({"not-a-candidate"}, {"far"})
    assert send_new_rp("near", "last", "far") == ({"wrong-direction"}, {"far"})
    assert send_new_rp("far", "side", "near")[1] == {"far"}  # `near` does not confirm this NEW_RP


def test_all_state_expires_when_the_group_is_idle(sim):
    net = relocate(sim(ring()))
    net.leave("alice", GROUP)
    net.stop("camera")
    net.run("700s")
    counts = dict(net.result().messages)
    for router in net.plan.routers:
        assert net.show(router.name, "relocation") == net.show(router.name, "routes") == []
    net.run("60s")
    assert all(net.result().messages[kind.name] == counts[kind.name] for kind in wire.MESSAGES)


def start_hosts(net, pps):
    for host in "h1", "h2", "h3", "h4":
        net.join(host, GROUP)
    net.run("1s")
    for host in "s1", "s2":
        net.send(host, GROUP, pps=pps)


@pytest.mark.parametrize("seed", SEEDS)
def test_on_any_graph_a_move_loses_nothing_and_gives_the_tree_that_was_costed(sim, seed):
    net = sim(random_network(seed), seed=seed)
    hashed = net.rp(GROUP)
    start_hosts(net, 100)
    net.run("8s")
    before = tree_size(net)
    net.run("14s")
    (selection,) = net.events(hashed, "rp-selection")
    assert (before, tree_size(net)) == (selection["cost"], selection["best_cost"])
    assert lossless(net)


@pytest.mark.parametrize("seed", SEEDS)
def test_with_a_fifth_of_control_messages_lost_all_end_with_one_rp(sim, seed):
    net, rng = sim(random_network(seed, lan=seed % 2), seed=seed), Random(seed)
    lossy = net.backend.drop(on="receive", when=lambda _: rng.random() < 0.2)
    start_hosts(net, 2)
    for host in rng.choices(["h1", "h2", "h3", "h4"], k=6):
        net.run(rng.uniform(5, 30))
        net.leave(host, GROUP)
        net.run(rng.uniform(5, 30))
        net.join(host, GROUP)
    net.wait(lambda: len(set(rps_in_use(net).values())) == 1, "240s")  # even while the loss lasts
    lossy.close()
    net.run("300s")  # PIM and IGMP need this long to recover from their own lost messages
    assert len(set(rps_in_use(net).values())) == 1
    assert served(net, 70)
