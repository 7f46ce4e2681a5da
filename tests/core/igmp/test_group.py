"""RFC 3376 6.2 to 6.6 and 7.3.2: one group's record."""

import pytest

from pimd.core.membership import NOBODY, Membership
from pimd.wire import igmp
from tests.core.bench import ALLOW, BLOCK, IS_EX, IS_IN, TO_EX, TO_IN, G, link
from tests.core.igmp.lan import GMI, LMQT, SOURCES, Lan, addresses

a, b, c = addresses("abc")


def twice(*queries, at=100):
    return sorted((at + second, query) for second in (0, 1) for query in queries)


# The router is in INCLUDE(ab) from time 0, so a and b have 160 s left when the report comes at
# 100 s. It lists b and c. Each row: the new state, the Queries, and what the timers then bring.
@pytest.mark.parametrize(
    ("kind", "state", "queries", "history"),
    [
        (IS_IN, "INCLUDE(abc)", [], {160: "INCLUDE(bc)", GMI: None}),
        (IS_EX, "EXCLUDE(b,c)", [], {160: "EXCLUDE(,bc)", GMI: None}),
        (ALLOW, "INCLUDE(abc)", [], {160: "INCLUDE(bc)", GMI: None}),
        (BLOCK, "INCLUDE(ab)", ["Q(G,b)"], {LMQT: "INCLUDE(a)", 160: None}),
        (TO_EX, "EXCLUDE(b,c)", ["Q(G,b)"], {LMQT: "EXCLUDE(,bc)", GMI: None}),
        (TO_IN, "INCLUDE(abc)", ["Q(G,a)"], {LMQT: "INCLUDE(bc)", GMI: None}),
    ],
)
def test_a_report_in_include_mode(kind, state, queries, history):
    lan = Lan()
    lan.says(IS_IN, "ab")
    lan.run(100)
    lan.says(kind, "bc")
    assert lan.state() == state
    assert lan.history(300) == history
    assert lan.specific_queries() == twice(*queries)


# The router is in EXCLUDE(ab,cd). When the report comes at 100 s, a and b have 160 s left and the
# group timer 210 s. The report lists b of X, d of Y and the new e.
@pytest.mark.parametrize(
    ("kind", "state", "queries", "history"),
    [
        (IS_IN, "EXCLUDE(abde,c)", [], {160: "EXCLUDE(bde,ac)", 210: "INCLUDE(bde)", GMI: None}),
        (IS_EX, "EXCLUDE(be,d)", [], {160: "EXCLUDE(e,bd)", GMI: None}),
        (ALLOW, "EXCLUDE(abde,c)", [], {160: "EXCLUDE(bde,ac)", 210: "INCLUDE(bde)", GMI: None}),
        (
            BLOCK,
            "EXCLUDE(abe,cd)",
            ["Q(G,be)"],
            {LMQT: "EXCLUDE(a,bcde)", 160: "EXCLUDE(,abcde)", 210: None},
        ),
        (TO_EX, "EXCLUDE(be,d)", ["Q(G,be)"], {LMQT: "EXCLUDE(,bde)", GMI: None}),
        (TO_IN, "EXCLUDE(abde,c)", ["Q(G,a)", "Q(G)"], {LMQT: "INCLUDE(bde)", GMI: None}),
    ],
)
def test_a_report_in_exclude_mode(kind, state, queries, history):
    lan = excluding()
    lan.says(kind, "bde")
    assert lan.state() == state
    assert lan.history(300) == history
    assert sorted(lan.specific_queries()) == twice(*queries)


def excluding():
    lan = Lan()
    lan.says(IS_IN, "ab")
    lan.run(50)
    lan.says(IS_EX, "abcd")
    lan.run(50)
    assert lan.state() == "EXCLUDE(ab,cd)"
    return lan


@pytest.mark.parametrize(
    ("kind", "history"),
    [
        (BLOCK, {160: "EXCLUDE(e,abcd)", 210: None}),
        (TO_EX, {160: "EXCLUDE(e,bd)", 210: "EXCLUDE(,bde)", GMI: None}),
        (TO_IN, {160: "EXCLUDE(bde,ac)", 210: "INCLUDE(bde)", GMI: None}),
    ],
)
def test_a_non_querier_sends_no_query_and_gives_new_sources_the_group_timer(kind, history):
    lan = excluding()
    lan.query_from(1)
    lan.says(kind, "bde")
    assert lan.history(300) == history
    assert lan.specific_queries() == []


@pytest.mark.parametrize(
    ("kind", "sources"), [(IS_IN, ""), (TO_IN, ""), (ALLOW, ""), (BLOCK, "a"), (7, "a")]
)
def test_a_record_that_asks_for_nothing_makes_no_state(kind, sources):
    lan = Lan()
    lan.says(kind, sources)
    assert (lan.state(), lan.notifications, lan.specific_queries()) == (None, [], [])


def test_an_answer_keeps_the_group_and_the_second_query_has_the_s_flag():
    lan = Lan()
    lan.says(TO_EX)
    lan.says(TO_IN)
    lan.says(IS_EX)
    assert lan.history(300) == {GMI: None}
    assert lan.specific_queries() == [(0, "Q(G)"), (1, "Q(G) S")]


def test_answered_and_unanswered_sources_are_asked_about_separately():
    lan = Lan()
    lan.says(ALLOW, "ab")
    lan.says(BLOCK, "ab")
    lan.says(IS_IN, "a")
    assert lan.history(5) == {LMQT: "INCLUDE(a)"}
    assert lan.specific_queries() == [(0, "Q(G,ab)"), (1, "Q(G,a) S"), (1, "Q(G,b)")]


def test_a_new_source_query_merges_with_the_pending_one():
    lan = Lan()
    lan.says(ALLOW, "ab")
    lan.says(BLOCK, "a")
    lan.run(0.5)
    lan.says(BLOCK, "b")
    lan.run(5)
    assert lan.specific_queries() == [(0, "Q(G,a)"), (0.5, "Q(G,ab)"), (1.5, "Q(G,b)")]


@pytest.mark.parametrize(("join", "leave", "sources"), [(TO_EX, TO_IN, ""), (ALLOW, BLOCK, "a")])
def test_a_repeated_leave_does_not_extend_the_group_timer(join, leave, sources):
    lan = Lan()
    lan.says(join, sources)
    lan.says(leave, sources)
    lan.run(1)
    lan.says(leave, sources)
    assert lan.history(5) == {1: None}


def test_a_long_source_query_is_split_at_the_mtu():
    lan = Lan()
    lan.link(link("host0", 5, mtu=576))
    many = range(a, a + 300)
    lan.report(ALLOW, *many)
    lan.report(BLOCK, *many)
    asked = [(send, query) for _, send, query in lan.queries if query.group]
    assert [24 + len(send.payload) for send, _ in asked] == [576, 576, 156]
    assert [source for _, query in asked for source in query.sources] == list(many)
    assert {(send.destination, query.max_response) for send, query in asked} == {(G, 1)}


@pytest.mark.parametrize(
    ("query", "history"),
    [
        ({"max_response": 1}, {LMQT: "INCLUDE(ab)"}),
        ({"max_response": 3, "version": 2}, {6: "INCLUDE(ab)"}),
        ({"max_response": 1, "robustness": 4}, {4: "INCLUDE(ab)"}),
        ({"max_response": 1, "sources": addresses("ace")}, {LMQT: "EXCLUDE(b,acd)"}),
        ({"max_response": 1, "suppress": True}, {}),
        ({"max_response": 1, "sources": (a,), "suppress": True}, {}),
        ({"version": 1}, {}),
    ],
)
def test_the_queriers_specific_queries_lower_our_timers(query, history):
    lan = excluding()
    lan.query_from(1, group=G, **query)
    assert lan.history(20) == history


# Older hosts


def test_a_version_2_host_joins_and_leaves():
    lan = Lan()
    lan.hear(igmp.OldReport(G, 2))
    assert (lan.state(), lan.record()["version"]) == ("EXCLUDE(,)", 2)
    lan.hear(igmp.Leave(G))
    assert lan.history(5) == {LMQT: None}
    assert lan.specific_queries() == twice("Q(G)", at=0)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", [BLOCK, TO_EX])
def test_no_source_is_blocked_while_an_older_host_is_there(version, kind):
    lan = Lan()
    lan.hear(igmp.OldReport(G, version))
    lan.says(kind, "a")
    lan.run(5)
    assert (lan.state(), lan.specific_queries()) == ("EXCLUDE(,)", [])


def test_leaves_are_ignored_while_a_version_1_host_is_there():
    lan = Lan()
    lan.hear(igmp.OldReport(G, 1))
    lan.hear(igmp.Leave(G))
    lan.says(TO_IN, "a")
    assert lan.history(300) == {GMI: None}
    assert lan.specific_queries() == []


def test_the_compatibility_mode_rises_as_older_host_timers_expire():
    lan = Lan()
    lan.hear(igmp.OldReport(G, 1))
    lan.run(100)
    lan.hear(igmp.OldReport(G, 2))
    versions = []
    for seconds in (159, 1, 99, 1):
        lan.says(IS_EX)
        lan.run(seconds)
        versions.append(lan.record()["version"])
    assert versions == [1, 2, 2, 3]


# Notifications to PIM


def test_pim_is_notified_of_changes_and_not_of_refreshes():
    lan = Lan()
    for kind, sources in [(ALLOW, "a"), (IS_IN, "a"), (TO_EX, "b"), (IS_EX, "b"), (IS_IN, "b")]:
        lan.says(kind, sources)
    lan.run(GMI)
    assert [membership for _, membership in lan.notifications] == [
        Membership(False, {a}),
        Membership(True, {a}, {b}),
        Membership(True, {a, b}),
        NOBODY,
    ]


def test_an_included_source_stays_joined_beside_an_any_source_host_until_it_is_blocked():
    lan = Lan()
    for _ in range(5):
        lan.says(IS_EX)
        lan.run(5)
        lan.says(IS_IN, "a")
        lan.run(120)
    lan.says(IS_EX)
    assert [m for _, m in lan.notifications] == [Membership(True), Membership(True, {a})]
    lan.says(BLOCK, "a")
    lan.run(LMQT)
    assert lan.notifications[2:] == [(G, Membership(True, frozenset(), {a}))]


def test_an_included_source_whose_host_vanishes_is_forgotten_and_not_excluded():
    lan = Lan()
    lan.says(ALLOW, "a")
    lan.run(100)
    lan.says(IS_EX)
    lan.run(160)
    assert lan.notifications[-1] == (G, Membership(True))


def test_a_source_that_is_about_to_be_blocked_is_not_joined():
    lan = Lan()
    lan.says(TO_EX)
    lan.says(BLOCK, "a")
    lan.run(LMQT)
    assert [m for _, m in lan.notifications] == [
        Membership(True),
        Membership(True, frozenset(), {a}),
    ]


def test_a_thousand_sources_are_added_and_removed_in_one_notification_each():
    lan = Lan()
    lan.report(ALLOW, *range(SOURCES["a"], SOURCES["a"] + 1000))
    lan.run(GMI)
    assert [len(membership.included) for _, membership in lan.notifications] == [1000, 0]
