from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from pimd.wire import ip, pim
from pimd.wire.address import Prefix
from tests.wire.samples import ROUTER, RP, G, S

quick = settings(derandomize=True, database=None, deadline=None, max_examples=80)
STAR = pim.Source(RP, True, True)
mtus = st.sampled_from([68, 69, 100, 576, 1500, 9000, 65536])


def size(message):
    return ip.HEADER_SIZE + len(pim.encode(message))


def sources(count, rpt=False):
    return tuple(pim.Source(S + i, rpt=rpt) for i in range(count))


def pack(sets, mtu=1500):
    return list(pim.join_prunes(ROUTER, 210, sets, mtu))


def entries(sets):
    return Counter(
        (entry.group, verb, source)
        for entry in sets
        for verb, listed in enumerate((entry.joins, entry.prunes))
        for source in listed
    )


@quick
@given(st.lists(st.tuples(st.integers(0, 400), st.integers(0, 400)), max_size=5), mtus)
def test_every_entry_is_sent_once_in_messages_that_fit(counts, mtu):
    sets = [pim.GroupSet(G + i, sources(j), sources(p, True)) for i, (j, p) in enumerate(counts)]
    messages = pack(sets, mtu)
    assert all(message.groups and size(message) <= mtu for message in messages)
    assert entries(entry for message in messages for entry in message.groups) == entries(sets)


def test_messages_are_filled_to_the_mtu_or_to_255_groups():
    sets = [pim.GroupSet(G + i, (STAR,)) for i in range(300)]
    assert [len(m.groups) for m in pack(sets)] == [73, 73, 73, 73, 8]
    assert [len(m.groups) for m in pack(sets, 9000)] == [255, 45]


def test_a_shared_tree_join_moves_to_the_next_message_with_all_its_prunes():
    filler, shared = pim.GroupSet(G, sources(100)), pim.GroupSet(G + 1, (STAR,), sources(100, True))
    assert [m.groups for m in pack([filler, shared])] == [(filler,), (shared,)]


def test_source_joins_make_way_for_the_shared_trees_prunes():
    whole = pim.GroupSet(G, (*sources(150), STAR), sources(150, True))
    assert [m.groups for m in pack([whole])] == [
        (pim.GroupSet(G, (STAR,), sources(150, True)),),
        (pim.GroupSet(G, sources(150)),),
    ]


def test_of_too_many_prunes_only_the_lowest_are_sent():
    (message,) = pack([pim.GroupSet(G, (STAR,), sources(500, True)[::-1])])
    assert message.groups == (pim.GroupSet(G, (STAR,), sources(180, True)),)
    assert size(message) > 1500 - 8


def bootstrap(counts, scoped=False):
    groups = tuple(
        pim.BootstrapGroup(
            pim.GroupRange(Prefix.of(G + i), scope=scoped and i == 0),
            count,
            tuple(pim.BootstrapRp(RP + n, 150, 0) for n in range(count)),
        )
        for i, count in enumerate(counts)
    )
    return pim.Bootstrap(ROUTER, 64, 30, 7, groups)


@quick
@given(st.lists(st.integers(0, 255), max_size=5), st.booleans(), mtus)
def test_semantic_fragments_fit_keep_their_zone_and_add_up(counts, scoped, mtu):
    whole = bootstrap(counts, scoped)
    fragments = list(pim.bootstraps(whole, mtu))
    assert all(size(f) <= mtu and (f.scope, f.tag) == (whole.scope, 7) for f in fragments)
    for group in whole.groups:
        parts = [g for f in fragments for g in f.groups if g.range == group.range]
        assert {part.rp_count for part in parts} == {group.rp_count}
        assert tuple(rp for part in parts for rp in part.rps) == group.rps


def test_a_range_that_fits_one_fragment_is_not_split():
    fragments = pim.bootstraps(bootstrap([100, 100, 20]), 1500)
    assert [[len(g.rps) for g in f.groups] for f in fragments] == [[100], [100, 20]]


def test_a_stray_scope_bit_does_not_make_a_fragment_scoped():
    groups = bootstrap([100]).groups + bootstrap([100], scoped=True).groups
    fragments = pim.bootstraps(pim.Bootstrap(ROUTER, 64, 30, 7, groups), 1500)
    assert [f.scope for f in fragments] == [None, None]


def test_an_advertisement_holds_at_most_255_ranges_and_never_none():
    def lengths(count, mtu):
        groups = tuple(pim.GroupRange(Prefix.of(G + i)) for i in range(count))
        return [len(m.groups) for m in pim.candidate_rps(pim.CandidateRp(RP, 0, 150, groups), mtu)]

    assert lengths(300, 9000) == [255, 45]
    assert lengths(100, 576) == [67, 33]
    assert lengths(0, 1500) == []
