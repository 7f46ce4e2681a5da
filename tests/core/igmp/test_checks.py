"""RFC 3376 9: what forged or repeated messages cannot do."""

import pytest

from pimd.config.model import InterfaceConfig, Limits
from pimd.wire import igmp, ip
from pimd.wire.address import Prefix
from tests.core.bench import ALLOW, BLOCK, INDEX, IS_EX, TO_EX, TO_IN, A, G, at
from tests.core.igmp.lan import GMI, Lan, addresses

US = at("host0", 5)


@pytest.mark.parametrize(
    ("to", "ttl", "dropped"),
    [
        (G, 1, {}),
        (US, 1, {}),
        (G, 2, {"bad-ttl": 1}),
        (G + 1, 1, {"wrong-destination": 1}),
        (at("host0", 9), 1, {"wrong-destination": 1}),
        (at("lan0", 5), 1, {"wrong-destination": 1}),
    ],
)
def test_where_a_report_may_go(to, ttl, dropped):
    lan, payload = Lan(), igmp.encode(igmp.OldReport(G))
    packet = ip.Packet(at("host0", 77), to, igmp.PROTOCOL, ttl, payload=payload)
    lan.router.receive(INDEX["host0"], ip.encode(packet))
    assert (lan.state(), lan.dropped()) == (None if dropped else "EXCLUDE(,)", dropped)


def test_a_slow_querier_is_replaced_in_time_for_the_members_to_answer():
    lan = Lan()
    lan.query_from(1, robustness=7, interval=31744)
    lan.says(IS_EX)
    assert lan.history(530) == {520: None}
    assert lan.general_queries() == [0, 505]


def test_queriers_names_the_routers_whose_queries_count_even_on_a_passive_interface():
    allowed = InterfaceConfig(passive=True, queriers=(Prefix.of(at("host0", 2)),))
    lan = Lan(interfaces={"host0": allowed})
    lan.query_from(1)
    assert (lan.igmp.querier, lan.dropped()) == (US, {"querier-filter": 1})
    lan.query_from(2)
    assert lan.igmp.querier == at("host0", 2)
    lan.configure("host0", queriers=())
    assert lan.igmp.querier == US


def test_old_hosts_are_ignored_below_igmp_min_version():
    lan = Lan(interfaces={"host0": InterfaceConfig(igmp_min_version=2)})
    lan.hear(igmp.OldReport(G, 1))
    assert "igmp_min_version" in lan.explain()
    lan.hear(igmp.OldReport(G, 2))
    assert (lan.record()["version"], lan.dropped()) == (2, {"old-version": 1})
    assert "igmp_min_version" not in lan.explain()


def test_repeated_records_are_merged_and_cause_one_query():
    lan = Lan()
    lan.hear(igmp.Report(tuple(igmp.Record(ALLOW, G, addresses(each)) for each in "ab")))
    assert lan.state() == "INCLUDE(ab)"
    lan.says(TO_EX, group=G + 1)
    lan.hear(igmp.Report((igmp.Record(TO_IN, G + 1),) * 100))
    assert lan.specific_queries() == [(0, "Q(G)")]


def test_an_interfaces_sources_are_limited_over_all_groups_until_some_go():
    lan = Lan(limits=Limits(interface_sources=3))
    lan.says(ALLOW, "ab")
    lan.says(ALLOW, "cd", G + 1)
    assert (lan.state(G + 1), lan.dropped()) == ("INCLUDE(c)", {"interface-source-limit": 1})
    lan.says(BLOCK, "a")
    lan.run(3)
    lan.says(ALLOW, "de", G + 1)
    assert lan.state(G + 1) == "INCLUDE(cd)"


def test_groups_and_sources_are_limited_over_all_interfaces():
    lan = Lan(limits=Limits(memberships=3))
    lan.report(TO_EX, A("10.9.0.1"), name="lan0", group=G + 1)
    lan.says(ALLOW, "a")
    lan.says(TO_EX, group=G + 2)
    lan.says(TO_EX, group=G + 3)
    assert (len(lan.show("groups")), lan.dropped()) == (2, {"membership-limit": 2})
    lan.run(GMI)
    assert lan.router.context.memberships == 0
