"""RFC 3376 6.6.2, 7.3.1 and 8: General Queries and the election."""

import pytest

from pimd.config.model import Igmp, InterfaceConfig
from pimd.wire import igmp
from pimd.wire.address import ALL_SYSTEMS
from tests.core.bench import IS_EX, TO_IN, A, G, at, link
from tests.core.igmp.lan import Lan

US = at("host0", 5)


def with_version(version):
    return Lan(interfaces={"host0": InterfaceConfig(igmp_version=version)})


def test_queries_start_quickly_and_then_come_each_interval():
    lan = Lan()
    lan.run(300)
    assert lan.general_queries() == [0, 31.25, 156.25, 281.25]
    _, send, query = lan.queries[0]
    assert (send.source, send.destination, send.ttl, send.tos) == (US, ALL_SYSTEMS, 1, 0xC0)
    assert send.router_alert
    assert query == igmp.Query(max_response=10, robustness=2, interval=125)


def test_the_settings_shape_the_queries_and_the_membership_interval():
    lan = Lan(igmp=Igmp(robustness=3, query_interval=20, query_response_interval=2))
    lan.says(IS_EX)
    assert lan.history(70) == {62: None}
    assert lan.general_queries() == [0, 5, 10, 30, 50, 70]
    assert lan.queries[0][2] == igmp.Query(max_response=2, robustness=3, interval=20)


def test_a_lower_address_is_the_querier_until_it_has_sent_no_query_for_255_seconds():
    lan = Lan()
    lan.query_from(1)
    lan.run(125)
    lan.query_from(1)
    lan.run(254)
    assert lan.igmp.querier == at("host0", 1)
    lan.run(130)
    assert (lan.igmp.querier, lan.general_queries()) == (US, [0, 380, 505])


@pytest.mark.parametrize(
    "sender", [at("host0", 9), US, 0, A("10.0.0.1")], ids=["higher", "own", "switch", "off-link"]
)
def test_other_queries_do_not_win_the_election(sender):
    lan = Lan()
    lan.hear(igmp.Query(robustness=7, interval=10), sender)
    lan.run(160)
    assert (lan.igmp.querier, lan.general_queries()) == (US, [0, 31.25, 156.25])


def test_the_second_lowest_router_is_the_querier_only_once_the_lowest_stops_querying():
    lan = Lan()
    lan.query_from(1)
    lan.query_from(2)
    assert lan.igmp.querier == at("host0", 1)
    lan.run(254)
    lan.query_from(2)
    assert lan.igmp.querier == at("host0", 2)


def test_the_queriers_intervals_hold_until_it_goes():
    lan = Lan()
    lan.query_from(1, robustness=3, interval=10)
    lan.says(IS_EX)
    assert lan.history(50) == {40: None}
    assert lan.general_queries() == [0, 35]
    assert lan.queries[-1][2] == lan.queries[0][2]


def test_queries_after_a_leave_go_on_when_the_election_is_lost():
    lan = Lan()
    lan.says(IS_EX)
    lan.says(TO_IN)
    lan.query_from(1)
    lan.run(5)
    assert lan.specific_queries() == [(0, "Q(G)"), (1, "Q(G)")]


def test_a_new_address_starts_the_election_again():
    lan = Lan()
    lan.query_from(3)
    lan.run(10)
    lan.link(link("host0", 2))
    lan.query_from(3)
    assert (lan.igmp.querier, lan.general_queries()) == (at("host0", 2), [0, 10])


def test_a_reload_queries_again_only_if_it_concerns_igmp():
    lan = Lan()
    lan.run(40)
    lan.configure("host0", dr_priority=9)
    lan.run(1)
    lan.configure(igmp=Igmp(query_interval=20))
    lan.run(21)
    assert lan.general_queries() == [0, 31.25, 41, 61]


@pytest.mark.parametrize(("version", "start"), [(1, b"\x11\0"), (2, b"\x11\x64")])
def test_older_versions_send_eight_bytes(version, start):
    payload = with_version(version).queries[0][1].payload
    assert (payload[:2], len(payload)) == (start, 8)


def test_a_version_1_querier_ignores_leaves():
    lan = with_version(1)
    lan.hear(igmp.OldReport(G, 2))
    lan.hear(igmp.Leave(G))
    assert (lan.history(10), lan.specific_queries()) == ({}, [])


def test_a_version_2_querier_stops_querying_at_the_first_answer():
    lan = with_version(2)
    lan.hear(igmp.OldReport(G, 2))
    lan.hear(igmp.Leave(G))
    lan.hear(igmp.OldReport(G, 2))
    assert (lan.history(10), lan.specific_queries()) == ({}, [(0, "Q(G)")])


def test_a_querier_of_another_version_causes_one_warning():
    lan = Lan()
    lan.query_from(1, version=2)
    lan.query_from(1, version=2)
    (warning,) = [event for event in lan.events if event.level == "warning"]
    assert (warning.name, warning.fields["theirs"]) == ("igmp-version", 2)
    assert lan.igmp.querier == at("host0", 1)
