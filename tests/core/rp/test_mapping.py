"""Group-to-RP mapping and the hash function (RFC 7761 4.7.1 and 4.7.2)."""

import ctypes
from collections import Counter

from pimd.config.model import StaticRp
from pimd.core.show import show
from pimd.wire import pim
from pimd.wire.address import rp_hash
from tests.core.bench import SSM, TO_EX, A, G
from tests.core.rp.domain import RP1, RP2, RP3, SCOPE, Domain, P, group


def static(address, *ranges):
    return StaticRp(address=address, groups=tuple(map(P, ranges)))


def test_the_longest_static_range_wins():
    net = Domain(static=(static(RP1, "239.0.0.0/8", "225.0.0.0/8"), static(RP2, "239.1.1.0/24")))
    groups = ["239.1.1.1", "239.1.2.1", "225.0.0.1", "226.0.0.1"]
    assert [net.rp(A(text)) for text in groups] == [RP2, RP1, RP1, None]


def test_the_hash_is_what_32_bit_c_arithmetic_gives():
    def in_c(group, mask, rp):
        inner = ctypes.c_uint32(1103515245 * (group & mask) + 12345).value
        return ctypes.c_uint32(1103515245 * (inner ^ rp) + 12345).value & 0x7FFFFFFF

    for length, mask in [(0, 0), (30, 0xFFFFFFFC), (32, 0xFFFFFFFF)]:
        assert rp_hash(G, length, RP1) == in_c(G, mask, RP1)


def test_the_hash_matches_the_values_that_cisco_routers_print():
    assert rp_hash(G, 0, A("2.2.2.2")) == 1524600152
    assert rp_hash(G, 0, A("3.3.3.3")) == 450145259


def test_equal_rps_share_the_groups_four_at_a_time():
    net = Domain(static=(static(RP1, "239.0.0.0/8"), static(RP2, "239.0.0.0/8")))
    blocks = [{net.rp(A("239.1.0.0") + 4 * n + i) for i in range(4)} for n in range(100)]
    assert {len(block) for block in blocks} == {1}
    assert set.union(*blocks) == {RP1, RP2}


def test_of_equal_hashes_the_highest_address_wins():
    twin = RP1 + 2**31
    assert rp_hash(G, 30, twin) == rp_hash(G, 30, RP1)
    net = Domain()
    net.bsm(group(twin, RP1))
    assert net.rp() == twin


def test_length_goes_before_priority_and_priority_before_the_hash():
    net = Domain()
    near = group(pim.BootstrapRp(RP2, 150, 9), pim.BootstrapRp(RP3, 150, 8), prefix=SCOPE)
    net.bsm(group(RP1, priority=0), near)
    assert Counter(net.rp(G + n) for n in range(64)) == {RP3: 64}


def test_a_static_rp_is_the_fallback_for_the_same_range_and_wins_with_a_longer_one():
    net = Domain(static=(static(RP1, "224.0.0.0/4"), static(RP3, "225.0.0.0/8")))
    net.bsm(group(RP2, holdtime=20))
    assert (net.rp(), net.rp(A("225.0.0.1"))) == (RP2, RP3)
    assert [row["origin"] for row in net.show("rp")] == ["bsr", "static", "static"]
    net.run(20)
    assert net.rp() == RP1


def test_a_bidir_range_has_no_sparse_mode_rp():
    net = Domain()
    net.bsm(group(RP1), group(RP2, prefix=SCOPE, bidir=True))
    assert (net.rp(), net.rp(A("225.0.0.1"))) == (None, RP1)


def test_show_gives_the_mapping_that_serves_a_group():
    net = Domain()
    net.bsm(group(RP1), group(RP2, prefix=SCOPE))
    assert list(show(net.router, "rp", G)) == [
        {
            "groups": "239.0.0.0/8",
            "address": "10.255.1.2",
            "origin": "bsr",
            "priority": 192,
            "mode": "sparse",
            "expires": 150,
        }
    ]
    assert list(show(net.router, "rp", SSM)) == []


def test_a_reload_moves_the_groups_whose_rp_changed():
    net = Domain(static=(static(RP1, "224.0.0.0/4"),))
    net.route(RP2, "src0", 1)
    net.report(TO_EX)
    net.said()
    net.configure(rp=(static(RP1, "239.0.0.0/8"),))
    assert net.said() == []
    net.configure(rp=(static(RP2, "239.0.0.0/8"),))
    assert sorted(net.said()) == ["join(*,G) to src0.1", "prune(*,G) to rp0.1"]
