"""RFC 5059 3.1.1 and 3.1.2, each transition, and what a reload or a stop does to the election."""

from math import log2

import pytest

from pimd.config.model import CandidateBsr, Timers
from tests.core.rp.domain import (
    BSR,
    EVERYWHERE,
    OTHER,
    OWN,
    RP1,
    RP2,
    SCOPE,
    Domain,
    elected,
    group,
)


def following(**settings):
    """Return a router that accepted a message from BSR, with priority 100, ten seconds ago."""
    net = Domain(**settings)
    net.bsm(group(RP1))
    net.run(10)
    net.new_messages()
    return net


# A router that is not a candidate BSR


def test_accept_any_takes_the_first_message():
    net = Domain()
    assert net.state() == ("accept-any", None, None)
    net.bsm(group(RP1), priority=0)
    assert (net.state(), net.flooded(), net.rp()) == (
        ("accept-preferred", BSR, 130),
        EVERYWHERE,
        RP1,
    )


@pytest.mark.parametrize("state", ["accept-preferred", "candidate"])
@pytest.mark.parametrize(
    ("bsr", "priority"),
    [(BSR, 100), (BSR, 64), (OTHER, 101), (BSR + 1, 100)],
    ids=["the same", "the same, weaker", "a higher priority", "a higher address"],
)
def test_a_preferred_message_is_forwarded_and_stored(state, bsr, priority):
    net = following(bsr={} if state == "candidate" else None)
    net.bsm(group(RP2), bsr=bsr, priority=priority)
    assert (net.state(), net.flooded(), net.rp()) == ((state, bsr, 130), EVERYWHERE, RP2)
    assert net.zone()["priority"] == priority


@pytest.mark.parametrize("state", ["accept-preferred", "candidate"])
def test_a_non_preferred_message_changes_nothing(state):
    net = following(bsr={} if state == "candidate" else None)
    net.bsm(group(RP2), bsr=OTHER)
    assert (net.state(), net.flooded(), net.rp()) == ((state, BSR, 120), [], RP1)
    assert net.dropped() == {"bsr-not-preferred": 1}


def test_a_bsr_times_out_and_its_rps_last_one_more_holdtime():
    net = following()
    net.run(120)
    assert net.state() == ("accept-any", None, None)
    net.run(149)
    assert net.rp() == RP1
    net.run(1)
    assert net.rp() is None


def test_a_scope_zone_comes_with_its_first_message_and_goes_after_sz_timeout():
    net = following()
    net.bsm(group(RP2, prefix=SCOPE, scope=True, holdtime=9000), bsr=OTHER, priority=1)
    assert (net.state(SCOPE), net.flooded()) == (("accept-preferred", OTHER, 130), EVERYWHERE)
    assert (net.state()[1], net.rp()) == (BSR, RP2)
    net.run(130 + 1299)
    assert (net.state(SCOPE), net.rp()) == (("accept-any", None, None), RP2)
    net.run(1)
    assert (net.state(SCOPE), net.rp()) == (None, None)


def test_a_message_stops_the_scope_zone_expiry_timer():
    net = Domain()
    for _ in range(2):
        net.bsm(group(RP2, prefix=SCOPE, scope=True))
        net.run(1400)
    assert net.state(SCOPE) == ("accept-any", None, None)


# A candidate


def test_a_candidate_starts_pending_and_is_elected_after_five_seconds():
    net = Domain(bsr={"priority": 70, "hash_mask_length": 28})
    assert net.state() == ("pending", None, 5)
    net.run(125)
    assert net.state() == ("elected", OWN, 60)
    sent = [(t, m.bsr, m.priority, m.hash_mask_length, m.groups) for t, m in net.originated()]
    assert sent == [(t, OWN, 70, 28, ()) for t in (5, 65, 125)]


def test_a_preferred_message_moves_pending_to_candidate():
    net = Domain(bsr={})
    net.bsm(group(RP1), priority=64)
    assert (net.state(), net.flooded(), net.rp()) == (("candidate", BSR, 130), EVERYWHERE, RP1)


def test_pending_forwards_a_non_preferred_message_and_stores_nothing():
    net = Domain(bsr={})
    net.run(1)
    net.bsm(group(RP1), bsr=OTHER, priority=64)
    assert (net.state(), net.flooded(), net.rp()) == (("pending", None, 4), EVERYWHERE, None)


@pytest.mark.parametrize(
    ("priority", "override"),
    [(100, 5 + log2(1 + BSR - OWN) / 16), (64, 5 + 2 * log2(37) + 2 - OWN / 2**31)],
)
def test_a_candidate_takes_over_after_the_timeout_and_its_override(priority, override):
    net = following(bsr={"priority": priority})
    net.run(120)
    assert net.state() == ("pending", None, round(override, 1))
    net.run(30)
    assert [when for when, _ in net.originated()] == [pytest.approx(130 + override)]
    assert net.rp() == RP1


def test_a_candidate_takes_over_at_once_from_a_bsr_that_lowers_its_priority():
    net = following(bsr={})
    net.bsm(group(RP2), priority=0, tag=9)
    net.bsm(group(RP1, prefix=SCOPE), priority=0, tag=9)
    assert (net.state(), net.flooded()) == (("pending", None, 5.1), EVERYWHERE * 2)
    assert (net.rps(), net.rps(SCOPE)) == ([RP2], [RP1])


def test_a_preferred_message_moves_elected_to_candidate_and_clears_the_c_rp_set():
    net = elected()
    net.offer(RP2)
    net.run(0)
    net.new_messages()
    net.bsm(group(RP1))
    assert (net.state(), net.flooded(), net.rp()) == (("candidate", BSR, 130), EVERYWHERE, RP1)
    assert net.zone()["candidate_rps"] == []


def test_the_elected_bsr_answers_non_preferred_messages_no_faster_than_bs_min_interval():
    net = elected()
    for _ in range(15):
        net.bsm(group(RP1), priority=1)
        net.run(1)
    net.run(70)
    assert [(t, m.bsr) for t, m in net.originated()] == [(t, OWN) for t in (20, 30, 40, 100)]
    assert net.rp() is None


def test_a_shorter_period_shortens_every_delay():
    net = Domain(bsr={}, rp={}, timers=Timers(bootstrap_period=6, candidate_rp_period=6))
    net.run(8)
    assert [(t, len(m.groups)) for t, m in net.originated()] == [(0.5, 0), (1.5, 1), (7.5, 1)]
    net.bsm()
    assert net.state() == ("candidate", BSR, 13)


# Reloading and stopping


def test_a_stopping_bsr_lowers_its_priority_and_withdraws_itself_as_rp():
    net = elected(rp={})
    net.offer(RP1)
    net.router.stop()
    net.drain()
    ((_, last),) = net.originated()
    assert last.priority == 0
    assert [(rp.address, rp.holdtime) for rp in last.groups[0].rps] == [(OWN, 0), (RP1, 151)]
    assert net.router.deadline() is None


def test_a_reload_that_changes_nothing_of_bsr_disturbs_nothing():
    net = elected(rp={})
    before = net.state()
    net.configure("host0", dr_priority=3)
    assert (net.state(), net.new_messages()) == (before, [])


def test_a_new_priority_is_announced_soon():
    net = elected()
    net.configure(candidate_bsr=CandidateBsr(address=OWN, priority=9))
    net.run(1)
    assert [m.priority for _, m in net.originated()] == [9]


@pytest.mark.parametrize("lose_address", [False, True])
def test_a_bsr_that_is_no_longer_a_candidate_resigns_and_keeps_the_rps(lose_address):
    net = elected()
    net.offer(RP1)
    net.loopback() if lose_address else net.configure(candidate_bsr=None)
    net.run(100)
    assert [(m.bsr, m.priority) for _, m in net.originated()] == [(OWN, 0)]
    assert (net.state(), net.rp()) == (("accept-any", None, None), RP1)
    net.hello("host0", 9)
    assert net.new_messages() == []


def test_a_renumbered_bsr_resigns_and_becomes_a_candidate_again():
    net = elected()
    net.loopback(OWN, OTHER)
    net.configure(candidate_bsr=CandidateBsr(address=OTHER))
    net.run(5)
    assert [(m.bsr, m.priority) for _, m in net.originated()] == [(OWN, 0), (OTHER, 64)]


@pytest.mark.parametrize(
    ("priority", "state"), [(99, ("candidate", BSR, 120)), (101, ("pending", None, 5.1))]
)
def test_a_new_candidate_replaces_only_a_bsr_of_lower_weight(priority, state):
    net = following()
    net.configure(candidate_bsr=CandidateBsr(address=OWN, priority=priority))
    assert net.state() == state


def test_a_candidate_without_its_address_warns_and_waits_for_it():
    net = Domain(bsr={})
    net.loopback()
    net.run(10)
    assert net.state() == ("accept-any", None, None)
    (warning,) = [event for event in net.events if event.level == "warning"]
    assert "candidate_bsr.address" in warning.fields["reason"]
    net.loopback(OWN)
    assert net.state() == ("pending", None, 5)
