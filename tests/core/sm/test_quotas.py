"""Tests the limits on the state that one sender or one interface can create."""

import pytest

from pimd.config.model import InterfaceConfig, Limits
from pimd.core.limits import limits_reached
from pimd.wire import ip, pim
from tests.core.bench import ALLOW, BLOCK, RPT, SG, SSM, STAR, TO_EX, Bench, G, S, at

SOURCES = range(S, S + 5)
CAUSES = {
    "joins": lambda b, s: b.join("lan0", pim.Source(s)),
    "rpt prunes": lambda b, s: b.prune("lan0", pim.Source(s, rpt=True)),
    "overheard prunes": lambda b, s: b.prune("rp0", pim.Source(s, rpt=True), by=2, to=1),
    "asserts": lambda b, s: b.contest("rp0", 1, 5, source=s),
    "members": lambda b, s: b.report(ALLOW, s, name="lan0"),
    "data": lambda b, s: b.data("rp0", s),
    "registers": lambda b, s: b.register(ip.dummy_header(s, G), null=True),
}


def explanation(bench):
    return " ".join(limits_reached(bench.router))


@pytest.mark.parametrize("cause", CAUSES)
def test_whatever_causes_routes_has_a_quota_and_gets_it_back(cause):
    bench = Bench(limits=Limits(sender_routes=3), be_rp=cause == "registers")
    bench.hello("rp0", 2)
    bench.report(TO_EX)
    for source in SOURCES:
        CAUSES[cause](bench, source)
    assert len(bench.router.tib.groups[G].flows) == 3
    assert bench.dropped()["sender-route-limit"] >= 2
    assert "caused 3 routes; raise limits.sender_routes" in explanation(bench)
    bench.run(1000)
    assert (bench.router.tib.route_count, explanation(bench)) == (0, "")


def test_members_that_wait_for_their_quota_hold_up_no_other_interface():
    bench = Bench(limits=Limits(routes=2), interfaces={"host0": InterfaceConfig(max_routes=1)})
    bench.report(ALLOW, S, group=SSM)
    bench.report(ALLOW, S + 1, group=SSM)
    assert "raise its max_routes" in explanation(bench)
    bench.report(ALLOW, S + 2, name="lan0", group=SSM)
    bench.report(ALLOW, S + 3, name="lan0", group=SSM)
    bench.report(BLOCK, S + 2, name="lan0", group=SSM)
    bench.run(3)
    assert set(bench.entries) == {(S, SSM), (S + 3, SSM)}
    bench.configure("host0")
    bench.configure(limits=Limits())
    assert (S + 1, SSM) in bench.entries


def test_one_interface_gets_half_of_the_join_states():
    bench = Bench(limits=Limits(joins=4))
    bench.join("lan0", *map(pim.Source, SOURCES[:3]))
    bench.prune("lan0", RPT)
    assert bench.dropped() == {"join-limit": 2}
    assert explanation(bench) == "New Joins and Prunes on lan0 are refused: raise limits.joins."
    bench.join("rp0", SG)
    assert len(bench.router.tib.find(S, G).joins) == 2
    bench.run(220)
    assert explanation(bench) == ""


def test_the_last_of_repeated_group_sets_holds():
    bench = Bench()
    sets = pim.GroupSet(G, (STAR,), (SG,)), pim.GroupSet(G, (SG,), (STAR,))
    bench.receive("lan0", at("lan0", 1), pim.JoinPrune(at("lan0", 5), 210, sets))
    assert bench.said() == ["join(S,G) to src0.1"]


def test_only_a_bounded_part_of_a_hello_is_kept():
    bench = Bench(limits=Limits(secondary_addresses=2))
    bench.hello("lan0", 1, addresses=tuple(SOURCES), options=((60000, bytes(500)),) * 100)
    hello = bench.router.interfaces.get(3).neighbors.get(at("lan0", 1)).hello
    assert (hello.addresses, len(hello.options)) == ((S, S + 1), 16)
    assert bench.dropped() == {"address-limit": 1, "option-limit": 1}
    assert "3 addresses of 10.0.3.1 on lan0 are ignored" in explanation(bench)
