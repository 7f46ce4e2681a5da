"""Tests each cell of the downstream state machines (RFC 7761 figures 2, 3 and 4)."""

import pytest

from pimd.wire import pim
from tests.core.bench import RPT, SG, STAR, A, Bench, S

both_trees = pytest.mark.parametrize(
    ("tree", "row", "name", "up"), [(STAR, "*", "*,G", "rp0.1"), (SG, S, "S,G", "src0.1")]
)


def joined(bench, row):
    return bool(bench.row(row)) and bench.row(row)["joins"] == ["lan0"]


@both_trees
class TestJoinState:
    def test_a_join_holds_for_its_holdtime(self, tree, row, name, up):
        bench = Bench()
        bench.join("lan0", tree, holdtime=30)
        assert bench.said() == [f"join({name}) to {up}"]
        bench.run(29.9)
        assert joined(bench, row)
        bench.run(0.2)
        assert bench.said() == [f"prune({name}) to {up}"]
        assert bench.show("routes") == []

    @pytest.mark.parametrize(("second", "ends"), [(50, 60), (5, 30)])
    def test_another_join_extends_but_never_shortens(self, tree, row, name, up, second, ends):
        bench = Bench()
        bench.join("lan0", tree, holdtime=30)
        bench.run(10)
        bench.join("lan0", tree, holdtime=second)
        bench.run(ends - 10.1)
        assert joined(bench, row)
        bench.run(0.2)
        assert not joined(bench, row)

    def test_the_largest_holdtime_never_runs_out(self, tree, row, name, up):
        bench = Bench()
        bench.join("lan0", tree, holdtime=pim.FOREVER)
        bench.join("lan0", tree, holdtime=10)
        bench.run(70_000)
        assert joined(bench, row)

    def test_a_prune_without_state_does_nothing(self, tree, row, name, up):
        bench = Bench()
        bench.prune("lan0", tree)
        bench.run(10)
        assert (bench.said(), bench.show("routes")) == ([], [])

    def test_a_prune_waits_for_an_override_and_is_echoed(self, tree, row, name, up):
        bench = Bench()
        bench.join("lan0", tree)
        bench.said()
        bench.prune("lan0", tree)
        bench.run(2)
        bench.prune("lan0", tree)  # does not restart the timer
        bench.run(0.9)
        assert joined(bench, row)
        assert bench.said() == []
        bench.run(0.2)
        assert bench.said() == [f"prune({name}) to lan0.5", f"prune({name}) to {up}"]
        assert not joined(bench, row)

    def test_a_join_overrides_a_prune_and_restarts_expiry(self, tree, row, name, up):
        bench = Bench()
        bench.join("lan0", tree, holdtime=10)
        bench.said()
        bench.prune("lan0", tree)
        bench.run(2)
        bench.join("lan0", tree, by=9, holdtime=40)
        bench.run(39.9)
        assert joined(bench, row)
        assert bench.said() == []

    def test_expiry_ends_prune_pending_without_an_echo(self, tree, row, name, up):
        bench = Bench()
        bench.join("lan0", tree, holdtime=10)
        bench.run(9)
        bench.said()
        bench.prune("lan0", tree)
        assert bench.until_said(5) == (1, [f"prune({name}) to {up}"])
        bench.run(5)
        assert bench.said() == []

    def test_the_only_neighbour_prunes_at_once_without_an_echo(self, tree, row, name, up):
        bench = Bench()
        bench.hello("lan0", 9, holdtime=0)
        bench.join("lan0", tree)
        bench.said()
        bench.prune("lan0", tree)
        assert bench.said() == [f"prune({name}) to {up}"]

    def test_a_join_for_another_router_makes_no_state(self, tree, row, name, up):
        bench = Bench()
        bench.join("lan0", tree, to=9)
        assert (bench.said(), bench.show("routes")) == ([], [])

    def test_no_upstream_address_means_us_on_a_point_to_point_link(self, tree, row, name, up):
        bench = Bench()
        bench.join("lan0", tree, to=0)
        assert not joined(bench, row)
        bench.hello("lan0", 9, holdtime=0)
        bench.join("lan0", tree, to=0)
        assert joined(bench, row)


def test_a_join_that_names_another_rp_is_dropped_alone():
    bench = Bench()
    bench.join("lan0", pim.Source(A("10.255.0.99"), True, True), SG)
    assert bench.said() == ["join(S,G) to src0.1"]
    assert bench.dropped() == {"wrong-rp": 1}


def test_a_prune_counts_whatever_rp_it_names():
    bench = Bench()
    bench.join("lan0", STAR)
    bench.prune("lan0", pim.Source(0, True, True))
    bench.run(3)
    assert bench.show("routes") == []


class TestRptPruneState:
    @pytest.fixture
    def bench(self):
        bench = Bench()
        bench.join("lan0", STAR, holdtime=pim.FOREVER)
        return bench

    @pytest.fixture
    def pending(self, bench):
        bench.prune("lan0", RPT, holdtime=50)
        bench.run(1)
        return bench

    @pytest.fixture
    def pruned(self, pending):
        pending.run(2)
        assert pending.data("rp0") == []
        return pending

    def test_a_join_without_state_does_nothing(self, bench):
        bench.join("lan0", RPT)
        assert bench.row(S) is None

    def test_forwarding_goes_on_until_the_override_interval_is_over(self, pending):
        pending.run(1.9)
        assert pending.data("rp0") == ["lan0"]
        pending.run(0.2)
        assert pending.data("rp0") == []
        assert pending.data("rp0", source=A("10.9.0.10")) == ["lan0"]

    def test_the_only_neighbour_prunes_at_once(self, bench):
        bench.hello("lan0", 9, holdtime=0)
        bench.prune("lan0", RPT)
        assert bench.data("rp0") == []

    @pytest.mark.parametrize("state", ["pending", "pruned"])
    @pytest.mark.parametrize("join", [RPT, STAR])
    def test_a_join_of_the_source_or_of_the_whole_group_ends_it(self, request, state, join):
        bench = request.getfixturevalue(state)
        bench.join("lan0", join, by=9)
        assert bench.data("rp0") == ["lan0"]
        bench.run(10)
        assert bench.data("rp0") == ["lan0"]

    def test_the_prune_expires(self, pruned):
        pruned.run(46.9)
        assert pruned.data("rp0") == []
        pruned.run(0.2)
        assert pruned.data("rp0") == ["lan0"]

    @pytest.mark.parametrize("joins", [[], [STAR]])
    def test_a_repeated_prune_restarts_expiry(self, pruned, joins):
        pruned.said()
        pruned.join_prune("lan0", joins, [RPT], holdtime=100)
        assert pruned.said() == []
        pruned.run(99.9)
        assert pruned.data("rp0") == []
        pruned.run(0.2)
        assert pruned.data("rp0") == ["lan0"]

    @pytest.mark.parametrize(("joins", "ends"), [([], 50), ([STAR], 101)])
    def test_a_prune_while_pending_leaves_the_pending_timer(self, pending, joins, ends):
        pending.join_prune("lan0", joins, [RPT], holdtime=100)
        assert pending.data("rp0") == ["lan0"]
        pending.run(2)
        assert pending.data("rp0") == []
        pending.run(ends - 3.1)
        assert pending.data("rp0") == []
        pending.run(0.2)
        assert pending.data("rp0") == ["lan0"]

    def test_a_holdtime_shorter_than_the_override_interval_leaves_nothing(self, bench):
        bench.prune("lan0", RPT, holdtime=1)
        bench.run(5)
        assert bench.row(S) is None

    def test_a_prune_of_the_group_leaves_it(self, pruned):
        pruned.prune("lan0", STAR)
        pruned.run(3)
        assert pruned.row(S)["rpt_prunes"] == ["lan0"]
