"""Tests each cell of the Assert state machines (RFC 7761 figures 8 and 9).

The router's metric is 10 toward S, and 20 toward the RP.
"""

import pytest

from pimd.wire import pim
from tests.core.bench import ALLOW, RP, RPT, SG, STAR, TO_EX, Bench, S


class Lan:
    """The router forwards a source tree or the shared tree onto lan0."""

    def __init__(self, tree):
        self.tree, self.rpt = tree, tree.rpt
        self.root, self.up, self.metric = (RP, "rp0", 20) if tree.rpt else (S, "src0", 10)
        self.name = "*,G" if tree.rpt else "S,G"
        self.ours = f"assert({self.name}) metric {self.metric} on lan0"
        self.bench = Bench()
        self.bench.join("lan0", tree, holdtime=pim.FOREVER)
        assert self.forwards()
        self.bench.said()

    def receives_assert(self, by, metric, **options):
        self.bench.contest("lan0", by, metric, rpt=self.rpt, **options)

    def cancel(self, by):
        self.bench.cancel("lan0", by, source=0 if self.rpt else S)

    def forwards(self):
        return "lan0" in self.bench.data(self.up)

    def asserts_sent(self):
        return [line for line in self.bench.said() if line.startswith("assert")]

    def state(self):
        rows = self.bench.show("asserts")
        return [(row["state"], int(row["winner"].split(".")[3])) for row in rows]


@pytest.fixture(params=[SG, STAR], ids=["S,G", "*,G"])
def lan(request):
    return Lan(request.param)


@pytest.fixture
def winner(lan):
    lan.bench.data("lan0")
    lan.bench.said()
    return lan


@pytest.fixture
def loser(lan):
    lan.receives_assert(9, 5)
    lan.bench.said()
    return lan


class TestNoInfo:
    def test_data_on_an_outgoing_interface_starts_an_assert(self, lan):
        assert lan.bench.data("lan0") == []
        assert lan.bench.said() == [lan.ours]
        assert lan.bench.sent[-1][2].source == S
        assert lan.state() == [("winner", 5)]

    def test_data_on_any_other_interface_does_not(self, lan):
        lan.bench.data("host0")
        assert (lan.bench.said(), lan.state()) == ([], [])

    def test_an_inferior_assert_is_answered(self, lan):
        lan.receives_assert(9, 99)
        assert (lan.bench.said(), lan.state()) == ([lan.ours], [("winner", 5)])

    def test_a_better_assert_ends_our_forwarding_and_our_join(self, lan):
        lan.receives_assert(9, 5)
        assert lan.bench.said() == [f"prune({lan.name}) to {lan.up}.1"]
        assert lan.state() == [("loser", 9)]
        assert not lan.forwards()

    @pytest.mark.parametrize(("by", "state"), [(1, ("winner", 5)), (9, ("loser", 9))])
    def test_the_higher_address_breaks_a_tie(self, lan, by, state):
        lan.receives_assert(by, lan.metric)
        assert lan.state() == [state]

    def test_preference_outranks_metric(self, lan):
        lan.receives_assert(1, 1000, preference=109)
        assert lan.state() == [("loser", 1)]

    def test_an_assert_on_an_interface_of_no_concern_is_ignored(self, lan):
        lan.bench.hello("host0", 1)
        lan.bench.contest("host0", 1, 5, rpt=lan.rpt)
        assert (lan.bench.said(), lan.state()) == ([], [])

    def test_a_cancel_on_the_upstream_link_names_no_winner(self, lan):
        lan.bench.cancel(lan.up, 1)
        assert (lan.bench.said(), lan.state()) == ([], [])


class TestWinner:
    def test_it_repeats_its_assert_3_seconds_before_losers_forget(self, winner):
        winner.bench.run(176.9)
        assert winner.asserts_sent() == []
        winner.bench.run(0.2)
        assert winner.asserts_sent() == [winner.ours]

    def test_it_answers_an_inferior_assert_and_restarts_its_timer(self, winner):
        winner.bench.run(100)
        winner.receives_assert(9, 99)
        assert winner.asserts_sent() == [winner.ours]
        winner.bench.run(176.9)
        assert winner.asserts_sent() == []

    def test_more_data_brings_no_more_asserts(self, winner):
        winner.bench.data("lan0")
        assert winner.bench.said() == []

    def test_it_loses_to_a_preferred_assert(self, winner):
        winner.receives_assert(1, 5)
        assert (winner.asserts_sent(), winner.state()) == ([], [("loser", 1)])

    def test_it_cancels_when_nobody_wants_the_data(self, winner):
        winner.bench.prune("lan0", winner.tree)
        winner.bench.run(3)
        assert winner.asserts_sent() == [f"assert-cancel({winner.name}) on lan0"]
        assert winner.state() == []

    def test_it_cancels_when_the_lan_becomes_its_upstream(self, winner):
        winner.bench.route(winner.root, "lan0", 9)
        assert winner.asserts_sent() == [f"assert-cancel({winner.name}) on lan0"]


class TestLoser:
    def test_a_better_router_replaces_the_winner(self, loser):
        loser.receives_assert(1, 6)
        assert loser.state() == [("loser", 9)]
        loser.receives_assert(1, 4)
        assert loser.state() == [("loser", 1)]

    def test_it_forgets_after_180_seconds_unless_the_winner_repeats(self, loser):
        loser.bench.run(100)
        loser.receives_assert(9, 7)  # worse than before, and still better than ours
        loser.bench.run(179.9)
        assert not loser.forwards()
        loser.bench.run(0.2)
        assert loser.forwards()

    @pytest.mark.parametrize(
        "event",
        [
            pytest.param(
                lambda lan: lan.receives_assert(9, 99), id="inferior assert from the winner"
            ),
            pytest.param(lambda lan: lan.cancel(9), id="cancel"),
            pytest.param(lambda lan: lan.bench.hello("lan0", 9, generation_id=2), id="new GenID"),
            pytest.param(
                lambda lan: (lan.bench.hello("lan0", 9, holdtime=2), lan.bench.run(2)),
                id="the winner times out",
            ),
            pytest.param(lambda lan: lan.bench.join("lan0", lan.tree), id="join"),
        ],
    )
    def test_it_forwards_again_after(self, loser, event):
        event(loser)
        assert loser.bench.said() == [f"join({loser.name}) to {loser.up}.1"]
        assert loser.forwards()
        assert loser.state() == []

    def test_it_forwards_again_once_its_own_route_is_better(self, loser):
        loser.bench.route(loser.root, loser.up, 1, metric=1)
        assert loser.forwards()
        assert loser.state() == []

    def test_a_cancel_from_another_router_changes_nothing(self, loser):
        loser.cancel(1)
        assert loser.state() == [("loser", 9)]

    def test_it_stops_tracking_when_nobody_wants_the_data(self, loser):
        loser.bench.prune("lan0", loser.tree)
        loser.bench.run(3)
        assert loser.state() == []

    def test_it_forgets_an_upstream_winner_when_the_route_leaves_the_link(self, lan):
        lan.bench.contest(lan.up, 1, 5, rpt=lan.rpt)
        assert lan.state() == [("loser", 1)]
        lan.bench.route(lan.root, "host0", 1)
        assert lan.state() == []


class TestBetweenTheTwoMachines:
    def test_a_source_tree_beats_any_shared_tree(self):
        lan = Lan(SG)
        lan.bench.contest("lan0", 9, 0, rpt=True, preference=0)
        assert (lan.bench.said(), lan.state()) == ([lan.ours], [("winner", 5)])

    def test_the_shared_tree_loses_one_source_only(self):
        lan = Lan(STAR)
        lan.bench.contest("lan0", 9, 9999)
        assert lan.bench.said() == ["prune(S,G,rpt) to rp0.1"]
        assert lan.bench.data("rp0") == []
        assert lan.bench.data("rp0", source=S + 1) == ["lan0"]

    def test_an_assert_that_moved_the_source_machine_is_not_seen_by_the_other(self):
        lan = Lan(STAR)
        lan.bench.contest("lan0", 9, 5)
        lan.bench.said()
        lan.bench.contest("lan0", 9, 99, rpt=True)
        assert (lan.asserts_sent(), lan.state()) == ([], [])

    def test_losing_upstream_sets_the_spt_bit(self):
        bench = Bench()
        bench.hello("rp0", 2)
        bench.route(S, "rp0", 2)
        bench.report(TO_EX)
        bench.data("rp0")
        bench.data("rp0")
        assert not bench.row(S)["spt"]  # data on this link could be from either tree
        bench.said()
        bench.contest("rp0", 2, 5)
        assert bench.row(S)["spt"]
        assert bench.said() == ["prune(S,G,rpt) to rp0.2"]

    def test_a_source_pruned_off_the_lan_causes_no_assert(self):
        lan = Lan(STAR)
        lan.bench.prune("lan0", RPT)
        lan.bench.run(3)
        lan.bench.data("lan0")
        assert lan.asserts_sent() == []


@pytest.mark.parametrize("tree", [SG, STAR])
def test_the_winner_serves_the_hosts_in_place_of_the_dr(tree):
    lan = Lan(tree)
    lan.bench.hello("lan0", 9, dr_priority=100)
    lan.bench.report(*([TO_EX] if tree.rpt else [ALLOW, S]), name="lan0")
    lan.bench.data("lan0")
    lan.bench.prune("lan0", tree)
    lan.bench.run(5)
    assert lan.forwards()
    assert lan.bench.show("asserts")[0]["winner"] == "10.0.3.5"


@pytest.mark.parametrize(("record", "rpt"), [([TO_EX], True), ([ALLOW, S], False)])
def test_a_dr_that_lost_leaves_the_hosts_to_the_winner(record, rpt):
    bench = Bench()
    bench.report(*record, name="lan0")
    bench.contest("lan0", 1, 5, rpt=rpt)
    bench.run(100)
    assert bench.data("rp0") == bench.data("src0") == []
    assert "lost the Assert" in bench.explain()
