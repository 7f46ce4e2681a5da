"""Tests the upstream state machines (RFC 7761 figures 5 to 7), and the rules of 4.5.6 and
4.9.5.2.
"""

import pytest

from pimd.config.model import StaticRp
from pimd.wire import pim
from pimd.wire.address import Prefix
from tests.core.bench import ALLOW, RP, RPT, SG, STAR, TO_EX, A, Bench, G, S, link

both_trees = pytest.mark.parametrize(
    ("tree", "root", "name", "up"), [(STAR, RP, "*,G", "rp0"), (SG, S, "S,G", "src0")]
)


def joined_on_a_lan(tree, seed=1):
    """A router whose downstream Join never expires, with a second router on each upstream link."""
    bench = Bench(seed=seed)
    bench.hello("rp0", 2)
    bench.hello("src0", 2)
    bench.join("lan0", tree, holdtime=pim.FOREVER)
    bench.said()
    return bench


@both_trees
class TestJoined:
    def test_joins_repeat_each_minute_and_ask_for_210_seconds(self, tree, root, name, up):
        bench = joined_on_a_lan(tree)
        for _ in range(3):
            assert bench.until_said(61) == (60, [f"join({name}) to {up}.1"])
        assert bench.sent[-1][2].holdtime == 210

    def test_no_join_follows_the_prune(self, tree, root, name, up):
        bench = joined_on_a_lan(tree)
        bench.hello("lan0", 9, holdtime=0)
        bench.prune("lan0", tree)
        bench.run(200)
        assert bench.said() == [f"prune({name}) to {up}.1"]

    @pytest.mark.parametrize("seed", range(5))
    def test_another_routers_join_suppresses_ours(self, tree, root, name, up, seed):
        bench = joined_on_a_lan(tree, seed)
        bench.run(50)
        bench.join(up, tree, by=2, to=1)
        assert 66 <= bench.until_said(90)[0] <= 84

    @pytest.mark.parametrize(("holdtime", "waits"), [(20, 20), (4, 10)])
    def test_suppression_lasts_no_longer_than_that_join(
        self, tree, root, name, up, holdtime, waits
    ):
        bench = joined_on_a_lan(tree)
        bench.run(50)
        bench.join(up, tree, by=2, to=1, holdtime=holdtime)
        assert bench.until_said(90)[0] == waits

    def test_no_suppression_where_all_routers_track_joins(self, tree, root, name, up):
        bench = joined_on_a_lan(tree)
        for host in (1, 2):
            bench.hello(up, host, lan_prune_delay=pim.LanPruneDelay(True, 500, 2500))
        bench.run(50)
        bench.join(up, tree, by=2, to=1)
        assert bench.until_said(90)[0] == 10

    def test_messages_to_another_upstream_router_change_nothing(self, tree, root, name, up):
        bench = joined_on_a_lan(tree)
        bench.join(up, tree, by=1, to=2)
        bench.prune(up, tree, by=1, to=2)
        assert bench.until_said(90)[0] == 60

    @pytest.mark.parametrize("seed", range(5))
    def test_another_routers_prune_is_overridden(self, tree, root, name, up, seed):
        bench = joined_on_a_lan(tree, seed)
        bench.prune(up, tree, by=2, to=1)
        assert bench.until_said(2.5)[1] == [f"join({name}) to {up}.1"]

    def test_a_restarted_upstream_router_gets_a_hello_and_the_join(self, tree, root, name, up):
        bench = joined_on_a_lan(tree)
        bench.run(10)
        before = len(bench.hellos(up))
        bench.hello(up, 1, generation_id=2)
        assert bench.until_said(2.5)[1] == [f"join({name}) to {up}.1"]
        assert len(bench.hellos(up)) == before + 1

    def test_a_new_next_hop_gets_the_join_and_the_old_a_prune(self, tree, root, name, up):
        bench = joined_on_a_lan(tree)
        bench.run(10)
        bench.route(root, up, 2)
        assert bench.said() == [f"join({name}) to {up}.2", f"prune({name}) to {up}.1"]
        assert bench.until_said(61) == (60, [f"join({name}) to {up}.2"])

    def test_an_assert_winner_gets_the_joins_and_nobody_a_prune(self, tree, root, name, up):
        bench = joined_on_a_lan(tree)
        bench.contest(up, 2, 5, rpt=tree.rpt)
        assert bench.said() == []
        assert bench.until_said(2.5)[1] == [f"join({name}) to {up}.2"]
        bench.hello(up, 3)
        bench.route(root, up, 3)  # the Assert outranks the route
        assert bench.until_said(61)[1] == [f"join({name}) to {up}.2"]
        bench.cancel(up, 2, source=0 if tree.rpt else S)
        assert bench.until_said(2.5)[1] == [f"join({name}) to {up}.3"]

    def test_the_join_waits_for_a_neighbour_and_leaves_with_its_hello(self, tree, root, name, up):
        bench = Bench(neighbors=False)
        bench.hello("lan0", 1)
        bench.join("lan0", tree)
        bench.run(10)
        assert bench.said() == []
        bench.hello(up, 1)
        assert [(when, m.name) for when, _, m in bench.sent[-2:]] == [
            (10, "hello"),
            (10, "join-prune"),
        ]

    def test_a_secondary_address_as_next_hop_leads_to_the_primary(self, tree, root, name, up):
        bench = joined_on_a_lan(tree)
        bench.route(root, up, 200)
        assert bench.said() == [f"prune({name}) to {up}.1"]
        bench.hello(up, 2, addresses=(bench.sent[-1][2].upstream + 199,))
        assert bench.said() == [f"join({name}) to {up}.2"]

    def test_of_equal_next_hops_the_highest_pim_neighbour_is_taken(self, tree, root, name, up):
        bench = joined_on_a_lan(tree)
        bench.route(root, up, 1, 2, 3)
        assert bench.said() == [f"join({name}) to {up}.2", f"prune({name}) to {up}.1"]


@pytest.mark.parametrize("prune", [RPT, STAR])
def test_a_source_tree_overrides_shared_tree_prunes_too(prune):
    bench = joined_on_a_lan(SG)
    bench.prune("src0", prune, by=2, to=1)
    assert bench.until_said(2.5)[1] == ["join(S,G) to src0.1"]


def test_a_new_rp_behind_the_same_neighbour_is_joined_twice():
    bench, new = joined_on_a_lan(STAR), A("10.255.0.2")
    bench.route(new, "rp0", 1)
    bench.configure(rp=(StaticRp(address=new),))
    assert bench.said() == ["join(*,G) to rp0.1"]
    assert bench.sent[-1][2].groups[0].joins == (pim.Source(new, True, True),)
    assert bench.until_said(3) == (2.5, ["join(*,G) to rp0.1"])


def test_a_forgotten_rp_is_pruned_with_an_empty_address():
    bench = joined_on_a_lan(STAR)
    bench.configure(rp=())
    assert bench.said() == ["prune(*,G) to rp0.1"]
    assert bench.sent[-1][2].groups[0].prunes == (pim.Source(0, True, True),)


class TestSourceOnTheSharedTree:
    def test_a_source_that_nobody_wants_is_pruned_and_joined_again(self):
        bench = joined_on_a_lan(STAR)
        bench.prune("lan0", RPT)
        assert bench.until_said(4) == (3, ["prune(S,G,rpt) to rp0.1"])
        assert bench.until_said(60)[1] == ["join(*,G) to rp0.1", "prune(S,G,rpt) to rp0.1"]
        bench.join("lan0", RPT)
        assert bench.said() == ["join(S,G,rpt) to rp0.1"]
        assert bench.until_said(60)[1] == ["join(*,G) to rp0.1"]

    def test_a_source_excluded_from_the_start_is_pruned_in_the_first_join(self):
        bench = Bench()
        bench.report(TO_EX, S)
        assert bench.said() == ["join(*,G) to rp0.1", "prune(S,G,rpt) to rp0.1"]
        assert [message.name for _, _, message in bench.sent].count("join-prune") == 1

    def test_leaving_the_shared_tree_sends_no_entries_for_its_sources(self):
        bench = Bench()
        bench.join_prune("lan0", [STAR], [RPT], holdtime=20)
        bench.run(5)
        bench.said()
        bench.prune("lan0", STAR)
        bench.run(30)
        assert bench.said() == ["prune(*,G) to lan0.5", "prune(*,G) to rp0.1"]
        assert bench.show("routes") == []

    @pytest.mark.parametrize("prune", [RPT, SG])
    def test_another_routers_prune_is_overridden_once(self, prune):
        bench = joined_on_a_lan(STAR)
        bench.prune("rp0", prune, by=2, to=1)
        assert bench.until_said(2.5)[1] == ["join(S,G,rpt) to rp0.1"]
        assert bench.row(S) is None
        assert bench.until_said(60)[1] == ["join(*,G) to rp0.1"]

    def test_a_third_routers_override_cancels_ours(self):
        bench = joined_on_a_lan(STAR)
        bench.prune("rp0", RPT, by=2, to=1)
        bench.join("rp0", RPT, by=2, to=1)
        bench.run(10)
        assert (bench.said(), bench.row(S)) == ([], None)

    def test_a_router_that_has_pruned_does_not_override(self):
        bench = joined_on_a_lan(STAR)
        bench.hello("lan0", 9, holdtime=0)
        bench.prune("rp0", RPT, by=2, to=1)
        bench.prune("lan0", RPT)  # cancels the Override Timer
        bench.prune("rp0", RPT, by=2, to=1)
        bench.run(10)
        assert bench.said() == ["prune(S,G,rpt) to rp0.1"]

    def test_a_source_comes_back_from_an_assert_winner_that_cancels(self):
        bench = joined_on_a_lan(STAR)
        bench.contest("rp0", 2, 5)
        bench.prune("rp0", RPT, by=1, to=2)  # no override goes to a router off the shared tree
        assert bench.until_said(60)[1] == ["join(*,G) to rp0.1", "prune(S,G,rpt) to rp0.1"]
        bench.cancel("rp0", 2)
        assert bench.until_said(2.5)[1] == ["join(S,G,rpt) to rp0.1"]


class TestPacking:
    def test_joins_triggered_one_by_one_are_refreshed_in_full_packets(self):
        bench = Bench()
        for number in range(300):
            bench.run(0.002)
            bench.join("lan0", pim.Source(S + number))
        bench.said()
        before = len(bench.sent)
        bench.run(60)
        packets = [s for _, s, m in bench.sent[before:] if isinstance(m, pim.JoinPrune)]
        assert len(bench.said()) == 300
        assert len(packets) <= 3
        assert max(len(packet.payload) for packet in packets) <= 1480

    def test_a_split_never_separates_a_join_from_its_prunes(self):
        bench = Bench()
        bench.link(link("rp0", 5, mtu=576))
        sources = [S + number for number in range(40)]
        for number in range(10):
            bench.report(TO_EX, *sources, group=G + number)
            bench.report(ALLOW, *(RP + 1 + n for n in range(30)), group=G + number)
        bench.route(Prefix.of(RP, 24), "rp0", 1)
        before = len(bench.sent)
        bench.run(60)
        messages = [(s, m) for _, s, m in bench.sent[before:] if isinstance(m, pim.JoinPrune)]
        sets = [each for _, m in messages for each in m.groups if STAR in each.joins]
        assert max(len(send.payload) for send, _ in messages) <= 556
        assert [sorted(p.address for p in each.prunes) for each in sets] == [sources] * 10
