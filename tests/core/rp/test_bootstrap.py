"""RFC 5059 3.1.3, 3.1.5, 3.4, 3.5 and 4.1.1: checking, storing and passing on messages."""

import pytest
from msgspec.structs import replace

from pimd.config.model import InterfaceConfig, Limits
from pimd.core.rp.bsr import MAX_ZONES
from pimd.wire import ip, pim
from pimd.wire.address import Prefix
from tests.core.bench import INDEX, TO_EX, A, G, at, link
from tests.core.rp.domain import EVERYWHERE, OWN, RP1, RP2, RP3, SCOPE, Domain, P, group
from tests.wire.mutator import mutants

US = at("rp0", 5)


@pytest.mark.parametrize(
    ("how", "config", "reason"),
    [
        ({"by": ("rp0", 2)}, {}, "not-a-neighbor"),
        ({"by": ("rp0", 2), "to": US}, {"unicast_bootstrap": True}, "not-a-neighbor"),
        ({"by": ("src0", 1)}, {}, "bsr-not-rpf"),
        ({"bsr": A("10.77.0.1")}, {}, "bsr-not-rpf"),
        ({"bsr": OWN}, {}, "bsr-not-rpf"),
        ({"bsr": G}, {}, "bad-address"),
        ({"to": US}, {}, "bsr-unicast"),
        ({}, {"bsr_border": True}, "bsr-border"),
        ({}, {"boundary": (SCOPE,)}, "bsr-border"),
    ],
)
def test_a_message_that_fails_a_check_is_dropped(how, config, reason):
    net = Domain(interfaces={"rp0": InterfaceConfig(**config)})
    net.bsm(group(RP1, prefix=P("239.1.0.0/16"), scope=True), **how)
    assert (net.dropped(), net.flooded(), net.rp()) == ({reason: 1}, [], None)


def test_a_message_goes_back_out_on_a_lan_and_the_echo_is_no_cause_for_a_warning():
    net = Domain()
    net.hello("rp0", 2)
    message = net.bsm(group(RP1))
    net.bsm(group(RP1), by=("rp0", 2))
    assert net.new_messages() == [(0, name, message) for name in ("rp0", "src0", "lan0")]
    assert [event for event in net.events if event.level == "warning"] == []


def test_a_copy_that_comes_straight_back_is_not_forwarded_again():
    net = Domain()
    for pause in (0.1, 60, 0):
        net.bsm(group(RP1), tag=1)
        net.run(pause)
    assert [when for when, where, _ in net.new_messages() if where == "src0"] == [0, 60.1]


def test_borders_stop_all_messages_and_boundaries_those_of_their_zones():
    edges = {"src0": InterfaceConfig(bsr_border=True), "lan0": InterfaceConfig(boundary=(SCOPE,))}
    net = Domain(interfaces=edges)
    net.bsm(group(RP1, prefix=SCOPE))
    assert net.flooded() == ["lan0"]
    net.bsm(group(RP1, prefix=SCOPE, scope=True))
    assert net.flooded() == []
    net.bsm(group(RP1, prefix=P("238.0.0.0/7"), scope=True))
    assert net.flooded() == ["lan0"]


def test_a_message_is_fragmented_for_a_smaller_mtu():
    net = Domain()
    net.link(link("src0", 5, mtu=576))
    net.bsm(group(*range(RP1, RP1 + 100)))
    sizes = [
        (where, len(m.groups[0].rps), m.groups[0].rp_count) for _, where, m in net.new_messages()
    ]
    assert sizes == [("src0", 53, 100), ("src0", 47, 100), ("lan0", 100, 100)]


# Store RP-Set


def test_a_waiting_member_is_joined_when_its_rp_is_announced():
    net = Domain()
    net.report(TO_EX)
    net.bsm(group(RP1))
    assert "join(*,G) to rp0.1" in net.said()


@pytest.mark.parametrize(
    ("groups", "left"),
    [
        ([group(RP2, RP3)], [RP2, RP3]),
        ([group(pim.BootstrapRp(RP1, 0, 192), RP2)], [RP2]),
        ([group()], []),
        ([group(RP3, prefix=SCOPE)], [RP1, RP2]),
        ([], [RP1, RP2]),
    ],
    ids=["replaced", "holdtime 0", "no RPs", "another range", "empty message"],
)
def test_a_message_replaces_the_ranges_that_it_lists(groups, left):
    net = Domain()
    net.bsm(group(RP1, RP2))
    net.bsm(*groups)
    assert net.rps() == left


def test_an_empty_scoped_message_removes_nothing():
    net = Domain()
    net.bsm(group(RP1, prefix=SCOPE, scope=True))
    net.bsm(group(prefix=SCOPE, scope=True))
    assert net.rp() == RP1


def test_each_mapping_has_its_own_timer_and_priority():
    net = Domain()
    net.bsm(group(RP1, RP2))
    net.bsm(group(pim.BootstrapRp(RP1, 10, 1), pim.BootstrapRp(RP2, 20, 2)))
    chosen = []
    for _ in range(3):
        chosen.append(net.rp())
        net.run(10)
    assert chosen == [RP1, RP2, None]


def test_a_new_hash_mask_applies_to_ranges_that_the_message_does_not_list():
    net = Domain()
    net.bsm(group(RP1, RP2))
    assert len({net.rp(G + n) for n in range(64)}) == 2
    net.bsm(group(RP3, prefix=P("225.0.0.0/8")), hash_mask_length=0)
    assert len({net.rp(G + n) for n in range(64)}) == 1


def test_a_range_in_fragments_is_used_only_when_all_of_one_message_are_here():
    net = Domain()
    net.bsm(group(RP1))
    net.bsm(group(RP2, count=2), tag=50)
    net.bsm(group(RP3, count=2), tag=51)
    net.bsm(group(RP3, count=2), tag=51)
    assert net.rps() == [RP1]
    net.bsm(group(RP2, count=2), tag=51)
    assert net.rps() == [RP2, RP3]
    net.run(279)
    assert net.rps() == [RP2, RP3]


def test_unusable_ranges_and_rps_are_left_out():
    net = Domain()
    outside = group(RP2, prefix=P("225.0.0.0/8"))
    net.bsm(group(0, RP1, prefix=SCOPE, scope=True), outside, group(RP2, prefix=P("10.0.0.0/8")))
    assert [(row["groups"], A(row["address"])) for row in net.show("rp")] == [(str(SCOPE), RP1)]
    assert net.dropped() == {"bad-address": 3}


def test_at_the_limit_known_rps_are_refreshed_and_new_ones_wait_for_room():
    net = Domain(limits=Limits(rp_mappings=2))
    net.bsm(group(RP2, RP3))
    net.run(100)
    net.bsm(group(RP1, RP2, RP3))
    net.run(100)
    assert (net.rps(), net.dropped()) == ([RP2, RP3], {"rp-limit": 1})
    net.bsm(group(RP1, RP2))
    assert net.rps() == [RP1, RP2]


def test_zones_and_stored_fragments_are_bounded():
    net = Domain(limits=Limits(rp_mappings=3))
    for n in range(MAX_ZONES + 5):
        net.bsm(group(prefix=Prefix.of(G + n), scope=True))
        net.bsm(group(RP1 + n, count=255), tag=0)
    assert (len(net.show("bsr")), net.dropped()) == (1 + MAX_ZONES, {"zone-limit": 5})
    net.new_messages()
    net.hello("src0", 1, generation_id=2)
    assert len([m for _, _, m in net.new_messages() if m.scope is None]) == 4


# New neighbours


def test_a_new_neighbour_gets_our_hello_and_then_each_stored_fragment():
    net = Domain()
    stored = [net.bsm(group(RP1, count=2), tag=5), net.bsm(group(RP2, count=2), tag=5)]
    stored.append(net.bsm(group(RP3, prefix=SCOPE, scope=True)))
    start = len(net.sent)
    net.hello("host0", 9, dr_priority=99)
    hello, *rest = [message for _, _, message in net.sent[start:]]
    assert isinstance(hello, pim.Hello)
    assert rest == [replace(message, no_forward=True) for message in stored]


@pytest.mark.parametrize(
    ("other", "primes"), [({}, True), ({"dr_priority": 1}, False), ({"dr_priority": None}, False)]
)
def test_on_a_lan_the_dr_among_the_other_routers_sends_the_stored_bsm(other, primes):
    net = Domain()
    net.hello("lan0", 9, **other)
    net.bsm(group(RP1))
    net.new_messages()
    net.hello("lan0", 1, generation_id=2)
    assert net.flooded() == ["lan0"] * primes


def test_older_routers_get_the_stored_bsm_by_unicast_but_not_across_a_bsr_border():
    settings = {
        "lan0": InterfaceConfig(unicast_bootstrap=True),
        "host0": InterfaceConfig(bsr_border=True),
    }
    net = Domain(interfaces=settings)
    net.bsm(group(RP1))
    net.new_messages()
    net.hello("lan0", 2)
    net.hello("host0", 2)
    assert [(to, m.no_forward) for _, to, m in net.new_messages()] == [
        ("lan0", True),
        (at("lan0", 2), False),
    ]


@pytest.mark.parametrize("how", [{"no_forward": True}, {"to": at("src0", 5)}])
def test_a_starting_router_accepts_one_no_forward_bsm_from_any_neighbour_and_forwards_it(how):
    net = Domain(interfaces={"src0": InterfaceConfig(unicast_bootstrap=True)})
    net.bsm(group(RP1, count=2), by=("src0", 1), tag=5, **how)
    net.bsm(group(RP2, count=2), by=("src0", 1), tag=5, **how)
    net.bsm(group(RP3), by=("src0", 1), tag=6, **how)
    assert (net.rps(), net.dropped()) == ([RP1, RP2], {"bsr-not-starting": 1})
    assert [(to, m.no_forward) for _, to, m in net.new_messages()] == [
        ("rp0", False),
        ("lan0", False),
    ] * 2


def test_a_no_forward_bsm_is_refused_a_period_after_the_start():
    net = Domain()
    net.run(61)
    net.bsm(group(RP1), no_forward=True)
    assert (net.rp(), net.dropped()) == (None, {"bsr-not-starting": 1})


def test_a_preferred_candidate_uses_the_old_bsrs_rps_while_it_takes_over():
    net = Domain(bsr={"priority": 200})
    net.bsm(group(RP1), no_forward=True)
    assert (net.state()[0], net.rp(), net.flooded()) == ("pending", RP1, EVERYWHERE)


@pytest.mark.parametrize("delay", [1, 8], ids=["pending", "elected"])
def test_a_restarted_bsr_learns_its_candidates_back_from_a_neighbour(delay):
    net = Domain(bsr={}, rp={})
    net.run(delay)
    net.bsm(group(OWN, RP1), bsr=OWN, priority=64, no_forward=True)
    net.run(20)
    announced = [[rp.address for rp in g.rps] for _, m in net.originated() for g in m.groups]
    assert announced
    assert all(rps == [OWN, RP1] for rps in announced)


def test_mutated_packets_leave_bounded_state_that_stops_cleanly():
    limits = Limits(rp_mappings=20, groups=20, sources=20, routes=50)
    net = Domain(bsr={"priority": 100}, rp={}, limits=limits)
    net.route(P("0.0.0.0/0"), "lan0", 1)
    for packet in mutants(10_000):
        net.router.receive(INDEX["lan0"], ip.encode(packet))
        net.drain()
        net.run(0.1)
    assert 0 < len(net.show("rp")) <= 20
    net.router.stop()
    net.drain()
    assert net.router.deadline() is None
