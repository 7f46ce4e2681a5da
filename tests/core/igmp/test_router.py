"""What IGMP refuses, and what a reload or a stop does to it."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pimd.config.model import InterfaceConfig, Limits
from pimd.core.igmp.router import REFUSALS, REFUSALS_KEPT
from pimd.core.membership import NOBODY, Membership
from pimd.wire import igmp
from pimd.wire.address import Prefix
from tests.core.bench import ALLOW, BLOCK, IS_EX, SSM, TO_EX, TO_IN, A, G, at
from tests.core.igmp.lan import GMI, LMQT, Lan, addresses, letters


def report(*records):
    return igmp.Report(tuple(igmp.Record(*record) for record in records))


@pytest.mark.parametrize(
    "message",
    [
        report((IS_EX, SSM)),
        report((TO_EX, SSM, addresses("a"))),
        igmp.OldReport(SSM, 1),
        igmp.OldReport(SSM, 2),
    ],
)
def test_an_any_source_join_in_the_ssm_range_is_refused_and_harms_no_channel(message):
    lan = Lan()
    lan.says(ALLOW, "a", SSM)
    lan.hear(message)
    lan.hear(igmp.Query(), at("host0", 9))
    assert (lan.state(SSM), lan.record(SSM)["version"]) == ("INCLUDE(a)", 3)
    assert lan.dropped() == {"ssm-any-source": 1}
    assert lan.igmp.refused == {SSM: REFUSALS["ssm-any-source"]}
    lan.hear(igmp.Leave(SSM))
    lan.run(5)
    assert (lan.state(SSM), lan.specific_queries(), lan.igmp.refused) == ("INCLUDE(a)", [], {})


def test_the_other_records_of_a_report_count_when_one_is_refused():
    lan = Lan()
    lan.hear(report((TO_EX, SSM), (TO_EX, A("10.0.0.1")), (9, G), (ALLOW, G, (0, *addresses("a")))))
    assert lan.state() == "INCLUDE(a)"
    assert lan.dropped() == {"ssm-any-source": 1, "bad-address": 2}


def test_refusals_are_remembered_for_a_while_and_only_the_latest():
    lan = Lan()
    lan.hear(report(*((TO_EX, SSM + n) for n in range(1000))))
    assert list(lan.igmp.refused) == list(range(SSM + 1000 - REFUSALS_KEPT, SSM + 1000))
    lan.run(GMI)
    assert lan.igmp.refused == {}


def test_at_the_group_limit_old_groups_are_kept_and_a_new_one_waits_for_room():
    lan = Lan(limits=Limits(groups=1))
    lan.says(TO_EX)
    lan.run(200)
    lan.hear(report((TO_EX, G + 1), (IS_EX, G), (TO_IN, G + 2)))
    lan.run(200)
    assert (lan.state(), lan.state(G + 1)) == ("EXCLUDE(,)", None)
    assert lan.dropped() == {"group-limit": 1}
    assert "raise limits.groups" in lan.explain(G + 1)
    lan.says(TO_IN)
    lan.run(LMQT)
    lan.says(IS_EX, group=G + 1)
    assert (lan.state(G + 1), lan.igmp.refused) == ("EXCLUDE(,)", {})


@pytest.mark.parametrize(
    ("first", "then", "state"),
    [
        (ALLOW, ALLOW, "INCLUDE(bc)"),
        (ALLOW, IS_EX, "EXCLUDE(bc,)"),
        (TO_EX, BLOCK, "EXCLUDE(,bc)"),
        (TO_EX, ALLOW, "EXCLUDE(bc,)"),
    ],
)
def test_at_the_source_limit_old_sources_are_still_acted_on(first, then, state):
    lan = Lan(limits=Limits(sources=2))
    lan.says(first, "bc")
    lan.says(then, "abc")
    assert (lan.state(), lan.dropped()) == (state, {"source-limit": 1})


def test_a_group_does_not_cross_a_boundary():
    lan = Lan(interfaces={"host0": InterfaceConfig(boundary=(Prefix.of(G, 8),))})
    lan.says(TO_EX)
    assert (lan.state(), lan.dropped()) == (None, {"boundary": 1})


def test_link_local_groups_are_neither_kept_nor_a_fault():
    lan = Lan()
    lan.says(TO_EX, group=A("224.0.0.251"))
    assert (lan.show("groups"), lan.dropped()) == ([], {})


@pytest.mark.parametrize(
    ("sender", "state", "dropped"),
    [
        (0, "EXCLUDE(,)", {}),
        (at("host0", 5), "EXCLUDE(,)", {}),
        (A("10.7.0.1"), None, {"not-on-link": 1}),
    ],
    ids=["no address yet", "this machine", "elsewhere"],
)
def test_who_may_report(sender, state, dropped):
    lan = Lan()
    lan.hear(igmp.OldReport(G), sender)
    assert (lan.state(), lan.dropped()) == (state, dropped)


def test_bad_bytes_are_counted_by_reason():
    lan = Lan()
    for payload in (b"\x16", b"\x16" + bytes(7), b"\xff\xff" + bytes(6)):
        lan.hear(payload)
    assert lan.dropped() == {"truncated": 1, "bad-checksum": 1, "unknown-type": 1}


def test_a_new_boundary_removes_its_groups_and_no_other():
    lan = Lan()
    lan.says(TO_EX)
    lan.says(TO_EX, group=G + 1)
    lan.configure("host0", boundary=(Prefix.of(G),))
    assert lan.notifications[2:] == [(G, NOBODY)]
    assert lan.state(G + 1) == "EXCLUDE(,)"


def test_a_group_that_becomes_ssm_keeps_only_its_requested_sources():
    lan = Lan()
    lan.says(TO_EX, "b")
    lan.says(ALLOW, "a")
    lan.configure(ssm_groups=(Prefix.of(G, 8),))
    assert lan.notifications[-1] == (G, Membership(False, set(addresses("a"))))


steps = st.tuples(
    st.integers(1, 8), st.text("abcd", max_size=3), st.sampled_from([0, 0, 0.5, 1, 2, 130, GMI])
)


@settings(derandomize=True, database=None, deadline=None, max_examples=120)
@given(st.lists(steps, max_size=14), st.booleans())
def test_pim_always_has_the_records_membership_and_stop_leaves_no_state(steps, switch_off):
    lan = Lan(limits=Limits(sources=3))
    for kind, sources, pause in steps:
        if kind <= BLOCK:
            lan.says(kind, sources)
        else:
            lan.hear(igmp.OldReport(G, kind - BLOCK))
        lan.run(pause)
        notifications = lan.notifications[-1][1] if lan.notifications else NOBODY
        if notifications.any_source:
            assert lan.state().endswith(f",{letters(notifications.excluded)})")
            assert not notifications.included & notifications.excluded
        else:
            assert lan.state() == (
                f"INCLUDE({letters(notifications.included)})" if notifications.included else None
            )
    idle = Lan()
    for each in (lan, idle):
        each.configure("host0", igmp=False) if switch_off else each.run(GMI)
    assert not lan.notifications or lan.notifications[-1] == (G, NOBODY)
    assert len(lan.router.context.timers) == len(idle.router.context.timers)


def test_a_repeated_refusal_lasts_and_a_reload_that_lifts_it_forgets_it():
    lan = Lan()
    for _ in range(2):
        lan.says(TO_EX, group=SSM)
        lan.run(200)
    assert list(lan.igmp.refused) == [SSM]
    lan.configure(ssm_groups=())
    assert (lan.igmp.refused, lan.general_queries()[-1]) == ({}, 400)


def test_events_report_the_querier_and_of_a_groups_first_and_last_member():
    lan = Lan()
    start = len(lan.events)
    lan.query_from(1)
    lan.says(ALLOW, "a")
    lan.says(ALLOW, "b")
    lan.run(GMI)
    ours = [e for e in lan.events[start:] if e.name in ("querier", "group-joined", "group-left")]
    assert [(e.time, e.name, *e.fields.values()) for e in ours] == [
        (0, "querier", "host0", "10.0.4.1"),
        (0, "group-joined", "host0", "239.1.1.1"),
        (255, "querier", "host0", "10.0.4.5"),
        (GMI, "group-left", "host0", "239.1.1.1"),
    ]
