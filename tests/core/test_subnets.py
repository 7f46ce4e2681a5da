"""Tests PIM on a link with two subnets. The router has 10.0.3.5 and 10.0.7.5 on lan0."""

import pytest
from msgspec.structs import replace

from pimd.core.io import LinkAddress
from pimd.wire import pim
from pimd.wire.address import Prefix
from tests.core.bench import SG, A, Bench, G, S, at, link

FIRST, SECOND, OTHER = at("lan0", 5), A("10.0.7.5"), A("10.0.7.2")


def hello(bench, sender, **fields):
    usual = {"holdtime": pim.FOREVER, "dr_priority": 0, "generation_id": 7}
    bench.receive("lan0", sender, pim.Hello(**usual | fields))


def last_hellos(bench):
    return {source: message for _, source, message in bench.hellos("lan0")}


def sent(bench, kind):
    return [(send.source, m) for _, send, m in bench.sent if isinstance(m, kind)]


@pytest.fixture
def bench():
    bench, lan = Bench(), link("lan0", 5)
    second = LinkAddress(SECOND, Prefix.of(SECOND, 24))
    bench.link(replace(lan, addresses=(*lan.addresses, second)))
    bench.run(5)
    assert set(last_hellos(bench)) == {FIRST}
    hello(bench, OTHER)
    return bench


@pytest.fixture
def forwarding(bench):
    bench.receive("lan0", OTHER, pim.JoinPrune(SECOND, 210, (pim.GroupSet(G, (SG,), ()),)))
    assert bench.data("src0") == ["lan0"]
    return bench


def test_the_second_address_is_used_only_while_a_neighbour_needs_it(bench):
    assert last_hellos(bench)[SECOND].holdtime == 105
    # Another router in both subnets also sends Hellos from both, and needs neither repeated.
    hello(bench, at("lan0", 6), addresses=(A("10.0.7.6"),))
    hello(bench, A("10.0.7.6"))
    hello(bench, OTHER, holdtime=0)
    bench.run(100)
    assert {a: m.holdtime for a, m in last_hellos(bench).items()} == {FIRST: 105, SECOND: 0}


def test_the_first_address_decides_the_dr_election(bench):
    assert last_hellos(bench)[SECOND].dr_priority == 2
    hello(bench, at("lan0", 9), dr_priority=1)
    assert last_hellos(bench)[SECOND].dr_priority == 0
    assert not bench.router.interfaces.get(3).i_am_dr


def test_a_join_leaves_from_the_upstream_neighbours_subnet(bench):
    bench.route(S, "lan0", 1)
    bench.routes[Prefix.of(S)] = replace(
        route := bench.routes[Prefix.of(S)], next_hops=(route.next_hops[0]._replace(gateway=OTHER),)
    )
    bench.join("rp0", SG)
    assert [(source, m.upstream) for source, m in sent(bench, pim.JoinPrune)] == [(SECOND, OTHER)]


def test_a_prune_in_one_subnet_is_echoed_in_the_other_in_time_for_an_override(forwarding):
    forwarding.prune("lan0", SG)
    assert (SECOND, SECOND) in [(a, m.upstream) for a, m in sent(forwarding, pim.JoinPrune)]
    assert forwarding.data("src0") == ["lan0"]


def test_asserts_leave_from_both_addresses_and_a_loser_cancels_both(forwarding):
    forwarding.data("lan0")
    forwarding.receive("lan0", at("lan0", 9), pim.Assert(G, S, False, 110, 10))
    asserts = [(source, m.metric) for source, m in sent(forwarding, pim.Assert)]
    assert asserts == [(FIRST, 10), (SECOND, 10), (FIRST, 0xFFFFFFFF), (SECOND, 0xFFFFFFFF)]


def test_a_router_in_both_subnets_is_compared_by_its_primary_address(forwarding):
    hello(forwarding, at("lan0", 2), addresses=(A("10.0.7.9"),))
    hello(forwarding, A("10.0.7.9"))
    for sender in at("lan0", 2), A("10.0.7.9"):
        forwarding.receive("lan0", sender, pim.Assert(G, S, False, 110, 10))
    assert forwarding.data("src0") == ["lan0"]
