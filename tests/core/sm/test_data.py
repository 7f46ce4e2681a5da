"""Tests forwarding, the SPT bit, the Keepalive Timer and SSM (RFC 7761 4.2 and 4.8)."""

import pytest

from pimd.config.model import Spt
from pimd.wire import pim
from pimd.wire.address import Prefix
from tests.core.bench import ALLOW, RPT, SG, SSM, STAR, TO_EX, TO_IN, Bench, G, S


def last_hop(**spt):
    bench = Bench(spt=Spt(**spt))
    bench.report(TO_EX)
    assert bench.said() == ["join(*,G) to rp0.1"]
    return bench


def stream(bench, name, seconds, pps=1):
    """Packets of 100 bytes, to a host that keeps up its membership."""
    for _ in range(seconds):
        bench.report(TO_EX)
        for _ in range(pps):
            bench.data(name)
            bench.run(1 / pps)


def test_the_shared_tree_serves_until_the_source_tree_delivers():
    bench = last_hop()
    assert bench.data("rp0") == ["host0"]
    assert bench.said() == ["join(S,G) to src0.1"]
    assert bench.data("rp0") == ["host0"]
    assert bench.data("src0") == ["host0"]
    assert bench.said() == ["prune(S,G,rpt) to rp0.1"]
    assert bench.data("rp0") == []
    assert bench.data("src0") == ["host0"]
    assert not bench.entries[S, G].punt


def test_with_one_neighbour_for_both_trees_the_switch_prunes_nothing():
    bench = last_hop()
    bench.route(S, "rp0", 1)
    bench.data("rp0")
    bench.data("rp0")
    assert bench.row(S)["spt"]
    assert bench.said() == ["join(S,G) to rp0.1"]


def test_policy_never_stays_on_the_shared_tree():
    bench = last_hop(policy="never")
    stream(bench, "rp0", 50)
    assert bench.said() == []
    assert bench.data("src0") == []
    assert not bench.entries[S, G].punt


def test_policy_threshold_switches_within_an_interval_of_passing_the_rate():
    bench = last_hop(policy="threshold", rate=8000, interval=2)
    stream(bench, "rp0", 10, pps=8)
    assert bench.said() == []
    stream(bench, "rp0", 2, pps=16)
    assert bench.said() == ["join(S,G) to src0.1"]


def test_a_transit_router_never_switches_by_itself_until_it_has_a_member():
    bench = Bench()
    bench.join("lan0", STAR)
    bench.said()
    assert bench.data("rp0") == ["lan0"]
    assert bench.said() == []
    bench.report(TO_EX)
    assert bench.data("rp0") == ["host0", "lan0"]
    assert bench.said() == ["join(S,G) to src0.1"]


def test_a_source_join_forwards_the_very_first_packet():
    bench = Bench()
    bench.join("lan0", SG)
    assert not bench.row(S)["spt"]
    assert bench.data("src0") == ["lan0"]
    assert bench.row(S)["spt"]


def test_data_keeps_the_source_tree_and_silence_ends_it():
    bench = last_hop()
    bench.run(1)
    bench.data("rp0")
    stream(bench, "src0", 500)
    assert bench.row(S)["spt"]
    bench.report(TO_EX)
    bench.run(205)
    bench.report(TO_EX)
    assert bench.row(S)["spt"]
    bench.said()
    bench.run(40)
    said = bench.said()
    assert "prune(S,G) to src0.1" in said
    assert "join(S,G,rpt) to rp0.1" in said
    assert bench.data("rp0") == ["host0"]


def test_losing_the_route_to_the_source_falls_back_to_the_shared_tree():
    bench = last_hop()
    bench.data("rp0")
    bench.data("src0")
    bench.said()
    bench.route(Prefix.of(S, 16), None)
    assert bench.said() == ["prune(S,G) to src0.1", "join(S,G,rpt) to rp0.1"]
    assert bench.data("rp0") == ["host0"]


def test_a_leave_prunes_both_trees_and_the_entry_goes_when_the_data_stops():
    bench = last_hop()
    bench.data("rp0")
    bench.data("src0")
    bench.said()
    bench.report(TO_IN)
    assert bench.until_said(3) == (2, ["prune(*,G) to rp0.1", "prune(S,G) to src0.1"])
    bench.run(2)
    assert bench.entries == {}
    bench.run(210)
    assert bench.show("routes") == []


def test_an_unwanted_stream_is_discarded_by_one_lasting_entry():
    bench = Bench()
    for _ in range(3000):
        assert bench.data("lan0") == []
        bench.run(0.1)
    assert len([output for output in bench.outputs if hasattr(output, "entry")]) == 1
    bench.run(61)
    assert (bench.entries, bench.show("routes")) == ({}, [])


class TestSsm:
    def test_the_entry_is_there_before_the_data_and_never_punts(self):
        bench = Bench(rp=())
        bench.report(ALLOW, S, group=SSM)
        assert bench.said() == ["join(S,G) to src0.1"]
        assert not bench.entries[S, SSM].punt
        assert bench.data("src0", group=SSM) == ["host0"]
        assert bench.data("src0", S + 1, SSM) == []

    @pytest.mark.parametrize("entry", [STAR, RPT])
    def test_shared_tree_messages_are_refused(self, entry):
        bench = Bench()
        bench.join("lan0", entry, group=SSM)
        assert (bench.said(), bench.show("routes")) == ([], [])
        assert bench.dropped() == {"shared-tree-in-ssm-range": 1}

    def test_an_any_source_join_is_refused_and_explained(self):
        bench = Bench()
        bench.report(TO_EX, group=SSM)
        assert (bench.said(), bench.show("routes")) == ([], [])
        assert "without naming a source" in bench.explain(SSM)

    def test_a_group_can_be_moved_into_the_range(self):
        bench = Bench()
        bench.join("lan0", STAR, holdtime=pim.FOREVER)
        bench.report(ALLOW, S)
        bench.said()
        bench.configure(ssm_groups=(Prefix.of(G),))
        assert bench.said() == ["prune(*,G) to rp0.1", "join(S,G) to src0.1"]
        assert bench.data("src0") == ["host0"]
