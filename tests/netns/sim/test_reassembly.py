from hypothesis import given, settings
from hypothesis import strategies as st

from netns.sim.reassembly import TIMEOUT, Reassembler
from pimd.wire import ip


def packet(size=3000, identification=7):
    payload = bytes(n % 251 for n in range(size))
    return ip.encode(ip.Packet(1, 2, 253, 9, payload=payload, identification=identification))


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.integers(1, 5000), st.integers(68, 1500), st.randoms(use_true_random=False))
def test_fragments_of_two_packets_in_any_order_make_both_again(size, mtu, rng):
    wholes = [packet(size, 1), packet(size, 2)]
    fragments = [fragment for whole in wholes for fragment in ip.fragment(whole, mtu)]
    rng.shuffle(fragments)
    reassembler = Reassembler()
    assert sorted(filter(None, (reassembler.add(f, 0) for f in fragments))) == wholes


def test_a_fragment_that_comes_too_late_completes_nothing():
    first, last = ip.fragment(packet(2000), 1500)
    reassembler = Reassembler()
    assert [reassembler.add(first, 0), reassembler.add(last, TIMEOUT)] == [None, None]


def test_overlapping_fragments_discard_the_packet():
    fragments = ip.fragment(packet(2000), 1500)[0], ip.fragment(packet(2000), 1200)[1]
    reassembler = Reassembler()
    assert [reassembler.add(fragment, 0) for fragment in fragments] == [None, None]
