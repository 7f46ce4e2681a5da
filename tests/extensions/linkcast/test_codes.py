"""The tree codes: their sizes, and that forwarding by them reaches exactly the members."""

from collections import Counter
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pimd.extensions.linkcast.encapsulation import Coding
from pimd.extensions.linkcast.messages import Hop
from pimd.extensions.linkcast.requests import Encapsulate
from pimd.extensions.linkcast.topology import SourceTopology
from pimd.wire import ip
from tests.extensions.linkcast.trees import HOSTS, Tree, trees
from tests.forwarding.rig import G, S, udp


@pytest.mark.parametrize("coding", Coding)
@settings(max_examples=60)
@given(trees(250))
def test_any_tree_reaches_exactly_its_members(coding, tree):
    packet, topology = udp(ttl=255), tree.topology()
    delivered = tree.forward(
        Encapsulate(S, G, HOSTS, *topology.codes(tree.members, [coding])), packet
    )
    assert delivered == {m: [udp(ttl=254 - len(topology.path(m)))] for m in tree.members}


@given(st.randoms(use_true_random=True), st.integers(1, 50), st.sampled_from([0.1, 0.6, 1]))
def test_the_sizes_are_those_of_formulas_1_and_2(rng, size, branching_share):
    tree = Tree(rng, size, branching_share)
    topology = tree.topology()
    first = topology.path(min(tree.members))[0]
    members = [each for each in tree.members if topology.path(each)[0] == first]
    links = {router for each in members for router in topology.path(each)}
    factors = Counter(tree.parent[router] for router in links - {first}).values()
    branching, relays = [factor for factor in factors if factor > 1], list(factors).count(1)

    def size_of(*codings):
        ((_, header),) = topology.codes(members, codings).headers
        return len(header.code)

    assert size_of(Coding.SBM) == len(links) + sum(branching) + len(branching)
    assert size_of(Coding.DBM) == len(links) - 1 + sum(branching) + relays
    assert size_of(*Coding) == min(map(size_of, Coding))


@pytest.mark.parametrize("coding", Coding)
def test_a_router_with_150_links_and_a_tree_too_large_for_one_header(coding):
    tree = Tree(Random(0), 302, 1)
    tree.parent = {1: 0} | dict.fromkeys(range(2, 152), 1) | {n + 150: n for n in range(2, 153)}
    tree.ids = {n: {} for n in range(303)}
    for child, parent in tree.parent.items():
        tree.ids[child][parent], tree.ids[parent][child] = 1, len(tree.ids[parent]) + 1
    tree.members = set(range(152, 303))
    codes = tree.topology().codes(tree.members, [coding])
    delivered = tree.forward(
        Encapsulate(S, G, HOSTS, *codes), udp(1, size=1500, dont_fragment=True)
    )
    assert len(codes.headers) > 1
    assert delivered.keys() == tree.members
    for fragments in delivered.values():
        assert b"".join(fragment[20:] for fragment in fragments) == udp(1, size=1500)[20:]
        assert [ip.header(fragment).more_fragments for fragment in fragments] == [True, False]


@given(st.lists(st.lists(st.integers(1, 8), min_size=1, max_size=6, unique=True), min_size=1))
def test_paths_that_disagree_still_give_a_tree_with_the_latest_one(paths):
    topology = SourceTopology()
    for path in paths:
        topology.learn(
            [Hop(r, r, below, 9, 1500) for below, r in zip([0, *path], path, strict=False)],
            path[-1],
        )
    assert topology.path(paths[-1][0]) == paths[-1][::-1]
    assert all(len(topology.path(path[0])) <= 8 for path in paths)
