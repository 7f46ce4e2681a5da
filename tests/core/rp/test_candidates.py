"""RFC 5059 3.2 and 3.3: sending Candidate-RP-Advertisements, and receiving them at the BSR."""

from itertools import pairwise

from pimd.config.model import CandidateBsr, CandidateRp, InterfaceConfig, Limits
from pimd.wire import pim
from pimd.wire.address import MULTICAST, Prefix
from tests.core.bench import G, at
from tests.core.rp.domain import BSR, OTHER, OWN, RP1, RP2, RP3, SCOPE, Domain, P, elected, group


def adverts(net):
    return [sent for sent in net.new_messages() if isinstance(sent[2], pim.CandidateRp)]


def offers(net):
    """The distinct advertisements: BSR, holdtime and ranges."""
    return {(to, m.holdtime, *(str(g.prefix) for g in m.groups)) for _, to, m in adverts(net)}


def announced(net):
    return [(when, *message.groups) for when, message in net.originated()]


def test_a_candidate_rp_advertises_to_a_new_bsr_three_times_quickly_and_then_each_minute():
    net = Domain(rp={"priority": 7})
    net.run(100)
    net.bsm()
    net.run(60)
    net.bsm()
    net.run(75)
    sent = adverts(net)
    gaps = [later - sooner for sooner, later in pairwise([100, *(when for when, _, _ in sent)])]
    assert all(0 <= gap <= 3 for gap in gaps[:3])
    assert [round(gap) for gap in gaps[3:]] == [60, 60]
    expected = pim.CandidateRp(OWN, 7, 150, (pim.GroupRange(MULTICAST),))
    assert {(to, message) for _, to, message in sent} == {(BSR, expected)}
    assert {send.source for _, send, message in net.sent if message == expected} == {OWN}


def test_a_candidate_rp_follows_the_election_and_sends_nothing_without_a_bsr():
    net = advertising()
    net.bsm(bsr=OTHER, priority=200)
    net.run(130)
    assert offers(net) == {(OTHER, 150, "224.0.0.0/4")}
    net.run(500)
    assert offers(net) == set()


def advertising(*ranges, **settings):
    net = Domain(rp={"groups": tuple(map(P, ranges))} if ranges else {}, **settings)
    net.bsm()
    net.run(10)
    net.new_messages()
    return net


def test_a_candidate_rp_withdraws_when_it_stops_or_loses_its_address():
    stopped, renumbered = advertising(), advertising()
    stopped.router.stop()
    stopped.drain()
    renumbered.loopback()
    renumbered.run(100)
    assert offers(stopped) == offers(renumbered) == {(BSR, 0, "224.0.0.0/4")}


def test_a_reload_withdraws_only_the_ranges_that_it_removes():
    net = advertising("225.0.0.0/8", "226.0.0.0/8")
    net.configure(candidate_rp=CandidateRp(address=OWN, groups=(P("226.0.0.0/8"), SCOPE)))
    net.run(3)
    assert offers(net) == {(BSR, 0, "225.0.0.0/8"), (BSR, 150, "226.0.0.0/8", "239.0.0.0/8")}


def test_a_range_goes_to_the_smallest_zone_that_contains_it_and_to_the_zones_inside_it():
    net = advertising("238.0.0.0/7", "239.1.0.0/16")
    net.bsm(group(prefix=SCOPE, scope=True), bsr=OTHER)
    net.run(3)
    assert offers(net) == {
        (BSR, 0, "239.1.0.0/16"),
        (BSR, 150, "238.0.0.0/7"),
        (OTHER, 150, "239.0.0.0/8", "239.1.0.0/16"),
    }


def test_a_zones_border_router_sets_the_scope_bit():
    net = advertising(interfaces={"lan0": InterfaceConfig(boundary=(SCOPE,))})
    net.bsm(group(prefix=SCOPE, scope=True), bsr=OTHER)
    net.run(3)
    assert {(to, m.groups[0].scope) for _, to, m in adverts(net)} == {(BSR, False), (OTHER, True)}


# At the BSR


def test_a_change_is_announced_soon_and_a_refresh_is_not():
    net = elected()
    net.offer(RP1, holdtime=200)
    net.run(1)
    net.offer(RP2, SCOPE, priority=3, holdtime=200)
    net.run(20)
    net.offer(RP1, holdtime=200)
    net.run(50)
    first, second = group(RP1, holdtime=200), group(RP2, prefix=SCOPE, priority=3, holdtime=200)
    assert announced(net) == [(20, first), (30, first, second), (90, first, second)]
    assert (net.rp(), net.zone()["candidate_rps"]) == (RP2, ["10.255.1.1", "10.255.1.2"])


def test_a_short_holdtime_is_raised_and_an_expired_rp_is_withdrawn_then_its_range():
    net = elected()
    net.offer(RP1, holdtime=30)
    net.run(220)
    assert announced(net) == [
        (20, group(RP1, holdtime=151)),
        (50, group(RP1, holdtime=0)),
        (110, group()),
        (170, group()),
        (230,),
    ]
    assert net.rp() is None


def test_an_rp_that_withdraws_is_replaced_at_once():
    net = elected()
    net.offer(RP1, priority=1)
    net.offer(RP2, priority=2)
    net.run(10)
    assert net.rp() == RP1
    net.offer(RP1, holdtime=0)
    net.run(0)
    assert net.rps() == [RP2]


def test_the_first_message_of_a_new_bsr_is_empty_so_no_group_moves_early():
    net = Domain(bsr={}, rp={})
    net.run(15)
    assert announced(net) == [(5,), (15, group(OWN, holdtime=151))]


def test_bidir_candidates_displace_sparse_ones_in_their_range():
    net = elected()
    net.offer(RP1, SCOPE)
    net.offer(RP2, SCOPE, bidir=True)
    net.run(0)
    assert announced(net) == [(20, group(RP2, prefix=SCOPE, holdtime=151, bidir=True))]


def test_each_zone_announces_its_own_ranges():
    net = elected(bsr={"scopes": (SCOPE,)})
    inner = P("239.1.0.0/16")
    net.offer(RP1, inner, MULTICAST, holdtime=200)
    net.run(0)
    assert set(announced(net)) == {
        (20, group(RP1, holdtime=200)),
        (20, group(prefix=SCOPE, scope=True), group(RP1, prefix=inner, holdtime=200)),
    }


def test_what_a_bsr_refuses():
    net = elected(
        bsr={"candidate_rps": (Prefix.of(RP1), Prefix.of(RP2))}, limits=Limits(rp_mappings=1)
    )
    net.offer(RP1)
    net.offer(RP2)
    net.offer(RP3)
    net.offer(RP1, P("10.0.0.0/8"))
    net.receive("rp0", RP1, pim.CandidateRp(G, 0, 150, ()), OWN)
    net.receive("rp0", at("rp0", 1), pim.CandidateRp(RP1, 0, 150, ()))
    net.configure("rp0", bsr_border=True)
    net.offer(RP1, holdtime=0)
    assert net.zone()["candidate_rps"] == ["10.255.1.1"]
    assert net.dropped() == {
        "rp-limit": 1,
        "candidate-rp-filter": 1,
        "bad-address": 2,
        "wrong-destination": 1,
        "bsr-border": 1,
    }


def test_a_router_that_is_not_elected_takes_no_candidates():
    net = Domain(bsr={})
    net.offer(RP1)
    assert (net.zone()["candidate_rps"], net.dropped()) == ([], {"not-bsr": 1})


def test_a_new_filter_withdraws_the_rps_that_it_does_not_allow():
    net = elected()
    net.offer(RP1)
    net.offer(RP2)
    net.configure(candidate_bsr=CandidateBsr(address=OWN, candidate_rps=(Prefix.of(RP2),)))
    net.run(0)
    assert net.rps() == [RP2]


def test_a_range_takes_255_rps_and_is_sent_in_fragments():
    net = elected()
    for n in range(256):
        net.offer(RP1 + n)
    net.run(0)
    assert [(g.rp_count, len(g.rps)) for _, g in announced(net)] == [(255, 145), (255, 110)]
    assert (len(net.rps()), net.dropped()) == (255, {"rp-limit": 1})
