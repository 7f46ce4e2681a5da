"""Tree recovery in simulated networks, in one router, and in namespaces."""

from pathlib import Path

import pytest
import yaml

from netns.topology.file import EXAMPLES
from pimd.extensions.recovery.settings import MAX_MOVES, RecoverySettings
from pimd.extensions.registry import Platform, Registry
from pimd.wire import pim
from tests.core.bench import ALLOW, BLOCK, SSM, Bench, S, link
from tests.live.networks import exactly_once, forwards, join, served

GROUP, CHANNEL = "239.1.1.1", "232.1.1.1"
PENDING = 16  # equation 1: 500 packets a second on four links of 8 ms
JOIN = 4  # the packets that pass r1 while the Join travels to it


def figure_1(scheme, *, cost=3, shared=False, plane="auto", send=None, **recovery):
    """The `recovery` example, which is the paper's figure 1."""
    lab = yaml.safe_load(Path(EXAMPLES, "recovery.yaml").read_text())
    lab["links"][-1]["cost"] = cost
    lab["config"] = {"forwarding": plane, "recovery": {"scheme": scheme, **recovery}}
    lab["steps"][1] |= send or {}
    if shared:
        lab |= {"rp": "r1", "config": lab["config"] | {"spt": {"policy": "never"}}}
        del lab["steps"][0]["source"]
        lab["steps"][0]["group"] = lab["steps"][1]["group"] = GROUP
    return lab


def detour(plane="auto", scheme="complete"):
    """A network in which the path through the RP has three times the delay of the SPT."""
    return {
        "routers": ["first", "rp", "last"],
        "hosts": {"src": "first", "rcv": "last"},
        "links": [
            {"between": ["first", "rp"], "delay": "15ms"},
            {"between": ["rp", "last"], "delay": "15ms"},
            {"between": ["first", "last"], "delay": "10ms"},
        ],
        "rp": "rp",
        "config": {"forwarding": plane, "recovery": {"scheme": scheme}},
        "steps": [
            {"at": "0s", "join": "rcv", "group": GROUP},
            {"at": "0.5s", "send": "src", "group": GROUP, "pps": 500, "for": "1.5s"},
        ],
    }


def outcome(net, path=("r1", "r5")):
    """Play the lab, check the final path, and return the lost and the duplicate packets."""
    (flow,) = net.play().flows
    assert flow.path == list(path)
    return flow.lost, flow.duplicates


@pytest.mark.parametrize("shared", [False, True], ids=["S,G", "*,G"])
class TestFigure1:
    def test_the_standard_scheme_loses_the_pending_packets(self, sim, shared):
        assert outcome(sim(figure_1("standard", shared=shared))) == (PENDING + JOIN, 0)

    def test_first_on_new_saves_packets_until_the_new_path_delivers(self, sim, shared):
        lost, duplicates = outcome(sim(figure_1("first-on-new", shared=shared)))
        assert (lost, duplicates) == (pytest.approx(PENDING - JOIN, abs=1), 0)

    @pytest.mark.parametrize(("timer", "saved"), [(10, 5), (30, 15), (100, 50)])
    def test_the_timer_saves_a_packet_each_2_ms_and_then_doubles_them(
        self, sim, shared, timer, saved
    ):
        lost, duplicates = outcome(sim(figure_1("timer", shared=shared, timer=f"{timer}ms")))
        assert lost - duplicates == pytest.approx(PENDING + JOIN - saved, abs=1)
        assert 0 in (lost, duplicates)

    @pytest.mark.parametrize("send", [{}, {"rtp": False}, {"size": 4000}])
    def test_complete_forwards_each_packet_once_and_then_prunes(self, sim, shared, send):
        net = sim(figure_1("complete", shared=shared, send=send))
        assert outcome(net) == (0, 0)
        assert not any(row["oifs"] for row in net.forwarding("r4"))
        assert [event["state"] for event in net.events("r5", "recovery")] == [
            "waiting",
            "draining",
            "pruned",
            "over",
        ]

    def test_only_complete_covers_a_link_that_reverses(self, sim, shared):
        """At cost 1, r4's new incoming interface is its old outgoing interface toward r5."""
        assert outcome(sim(figure_1("timer", cost=1, shared=shared, timer="100ms")))[0] > 10
        assert outcome(sim(figure_1("complete", cost=1, shared=shared))) == (0, 0)

    def test_the_old_path_serves_while_the_new_link_has_no_neighbour(self, sim, shared):
        lab = figure_1("complete", shared=shared, send={"for": "12s", "pps": 50})
        lab["routing"] = {"convergence": "0s"}
        lab["config"]["timers"] = {"triggered_hello_delay": "5s"}
        assert outcome(sim(lab)) == (0, 0)


@pytest.mark.parametrize("name", ["recovery", "relocation"])
def test_the_examples_lose_and_double_nothing_with_the_defaults_of_ipmr(sim, name):
    lab = yaml.safe_load(Path(EXAMPLES, f"{name}.yaml").read_text())
    lab["config"] = lab.get("config", {}) | {"forwarding": "ipmr"}
    flow = sim(lab).play().flows[0]
    assert (flow.received > 900, flow.lost, flow.duplicates) == (True, 0, 0)


def test_a_move_to_a_slower_path_doubles_nothing(sim):
    """The copies that the new path brings first were forwarded before the move began."""
    lab = figure_1("complete")
    lab["hosts"]["far"] = "r4"
    lab["links"][-1]["state"] = "up"
    lab["steps"][2] = {"at": "0.7s", "link": ["r1", "r5"], "cost": 9}
    lab["steps"].insert(0, {"at": "0s", "join": "far", "group": CHANNEL, "source": "src"})
    net = sim(lab)
    net.play()
    flow = net.flow("rcv")
    assert (flow.lost, flow.duplicates, flow.path) == (0, 0, ["r1", "r2", "r3", "r4", "r5"])


def test_the_move_to_the_spt_loses_packets_only_under_the_standard_scheme(sim):
    assert outcome(sim(detour(scheme="standard")), ["first", "last"])[0] > 5
    assert outcome(sim(detour()), ["first", "last"]) == (0, 0)


def test_flows_over_the_limit_of_ipmr_move_as_the_rfc_says_with_a_warning():
    bench = Bench()
    bench.router.reconfigure(bench.config, Registry(Platform("ipmr")).extensions(bench.config))
    for group in range(SSM, SSM + MAX_MOVES["ipmr"] + 2):
        bench.report(ALLOW, S, group=group)
        bench.data("src0", group=group)
    bench.said()
    bench.route(S, "rp0", 1)
    assert sum(entry.old is not None for entry in bench.entries.values()) == MAX_MOVES["ipmr"]
    assert bench.said().count("prune(S,G) to src0.1") == 2
    assert [event.name for event in bench.events if event.level == "warning"] == ["recovery-limit"]


class TestOneRouter:
    @pytest.fixture
    def moving(self):
        self.registry = Registry(Platform("ebpf"))
        bench = Bench()
        bench.router.reconfigure(bench.config, self.registry.extensions(bench.config))
        bench.report(ALLOW, S, group=SSM)
        bench.data("src0", group=SSM)
        bench.said()
        bench.route(S, "rp0", 1)
        assert bench.said() == ["join(S,G) to rp0.1"]
        assert [row["state"] for row in bench.show("recovery")] == ["waiting"]
        return bench

    def test_the_prune_waits_until_the_new_path_has_delivered(self, moving):
        moving.run(5)
        moving.data("rp0", group=SSM)
        assert moving.until_said(1) == (0.5, ["prune(S,G) to src0.1"])
        moving.run(0.5)
        assert moving.entries[S, SSM].old is None
        assert not moving.entries[S, SSM].punt

    def test_a_new_path_that_never_delivers_times_out(self, moving):
        assert moving.until_said(20) == (15, ["prune(S,G) to src0.1"])

    def test_a_failed_old_interface_is_given_up_at_once(self, moving):
        moving.link(link("src0", 5, up=False))
        assert (moving.entries[S, SSM].old, moving.show("recovery")) == (None, [])

    def test_going_back_prunes_only_the_path_that_never_delivered(self, moving):
        moving.route(S, None)
        moving.run(30)
        assert sorted(moving.said()) == ["join(S,G) to src0.1", "prune(S,G) to rp0.1"]

    def test_a_leave_prunes_both_paths(self, moving):
        moving.report(BLOCK, S, group=SSM)
        assert sorted(moving.until_said(3)[1]) == ["prune(S,G) to rp0.1", "prune(S,G) to src0.1"]

    def test_turning_it_off_ends_the_move(self, moving):
        moving.configure(recovery=RecoverySettings(scheme="standard"))
        assert self.registry.extensions(moving.config) == []
        moving.router.reconfigure(moving.config, [])
        moving.drain()
        assert moving.said() == ["prune(S,G) to src0.1"]
        assert not moving.entries[S, SSM].once

    def test_a_flow_without_data_moves_as_the_rfc_says(self, moving):
        moving.join("lan0", pim.Source(S + 1), group=SSM)
        moving.said()
        moving.route(S + 1, "rp0", 1)
        assert moving.said() == ["join(S,G) to rp0.1", "prune(S,G) to src0.1"]


@pytest.mark.live
class TestLive:
    """Slow daemons can only increase a loss, so these bounds also hold on a busy machine."""

    @staticmethod
    def move(lab, scheme, **options):
        """Run figure 1's steps one after another, and count only the packets of the move."""
        scenario = figure_1(scheme, plane="ebpf", **options)
        member, send, _ = ({k: v for k, v in s.items() if k != "at"} for s in scenario["steps"])
        net = lab(scenario)
        net.join(member.pop("join"), **member)
        del send["for"]
        net.send(send.pop("send"), **send)
        served(net)
        since = net.now
        net.link("r1", "r5", state="up")
        net.wait(lambda: not forwards(net, "r2", "r3"), "30s")
        flow = net.flow("rcv", since=since)
        assert (flow.path, flow.received > PENDING) == (["r1", "r5"], True)
        return flow.lost, flow.duplicates

    def test_the_standard_scheme_loses_the_pending_packets(self, lab):
        lost, duplicates = self.move(lab, "standard")
        assert (lost >= PENDING, duplicates) == (True, 0)

    def test_the_timer_loses_none(self, lab):
        lost, duplicates = self.move(lab, "timer", timer="500ms")
        assert (lost, duplicates > 0) == (0, True)

    @pytest.mark.parametrize(
        "options", [{"send": {"rtp": False}}, {"send": {"size": 4000}, "cost": 1, "shared": True}]
    )
    def test_complete_forwards_each_packet_once(self, lab, options):
        assert self.move(lab, "complete", **options) == (0, 0)

    def test_the_move_to_the_spt_loses_and_doubles_nothing(self, lab):
        net = lab(detour("ebpf"))
        join(net, "rcv", "rp")  # the lab's steps allow only 0.5 s for this
        assert outcome(net, ["first", "last"]) == (0, 0)


@pytest.mark.ipmr
def test_on_ipmr_the_default_scheme_moves_to_a_faster_and_a_slower_path_without_loss(lab):
    """The slow path holds 15 packets more than the fast one."""
    net = lab(
        {
            "routers": ["r1", "r2"],
            "hosts": {"src": "r1", "rcv": "r2"},
            "links": [
                {"between": ["r1", "r2"], "name": "slow", "delay": ["150ms", "0ms"], "cost": 2},
                {"between": ["r1", "r2"], "name": "fast", "cost": 3},
            ],
            "config": {"forwarding": "ipmr", "recovery": {"hold": "1s"}},
        }
    )
    net.join("rcv", CHANNEL, "src")
    net.send("src", CHANNEL, pps=100)
    served(net)
    since = net.now

    def finished_moves():
        return [event["state"] for event in net.events("r2", "recovery")].count("over")

    for moves, cost in enumerate([1, 3], 1):
        net.link("fast", cost=cost)
        net.wait(lambda n=moves: finished_moves() == n, "30s")
    assert exactly_once(net, since=since).received > 100


@pytest.mark.tables
def test_on_ipmr_a_second_table_saves_what_the_standard_scheme_loses(lab):
    """The emulated machine is slow, so the delays are long. The old path still holds 16 packets."""
    slow = {
        "routers": ["r1", "r5"],
        "hosts": {"src": "r1", "rcv": "r5"},
        "links": [
            {"between": ["r1", "r5"], "name": "old", "delay": ["1600ms", "0ms"], "cost": 2},
            {"between": ["r1", "r5"], "name": "new", "delay": ["600ms", "0ms"], "cost": 3},
        ],
        "config": {"forwarding": "ipmr"},
    }
    net = lab(slow, record=False)
    net.join("rcv", CHANNEL, "src")
    net.send("src", CHANNEL, pps=10)
    results = {}
    for scheme in "standard", "first-on-new", "timer":
        net.configure("r5", recovery={"scheme": "standard"})
        net.link("new", cost=3)
        net.run("3s")
        net.configure("r5", recovery={"scheme": scheme, "timer": "4s"})
        since = net.now
        net.run("2s")
        net.link("new", cost=1)
        net.run("5s")
        flow = net.flow("rcv", since=since)
        results[scheme] = flow.lost, flow.duplicates
    print(results)
    assert results["standard"][0] >= 15
    assert results["standard"][0] > results["first-on-new"][0] > results["timer"][0] == 0
