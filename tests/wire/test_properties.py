"""Every decoder reads back what its encoder wrote, and meets other bytes with DecodeError alone."""

from collections import Counter
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pimd.wire import igmp, ip, pim
from pimd.wire.address import Prefix
from pimd.wire.errors import DecodeError
from tests.wire import samples
from tests.wire.mutator import mutants, resummed

quick = settings(derandomize=True, database=None, deadline=None, max_examples=50)
CODECS = {pim.PROTOCOL: pim, igmp.PROTOCOL: igmp}
REASONS = {
    "truncated",
    "bad-checksum",
    "bad-version",
    "bad-length",
    "bad-family",
    "bad-mask",
    "unknown-type",
}


def bits(count):
    return st.integers(0, 2**count - 1)


def some(items):
    return st.lists(items, max_size=4).map(tuple)


flag, address, data = st.booleans(), bits(32), st.binary(max_size=40)
packets = st.builds(
    ip.Packet, address, address, bits(8), bits(8), bits(8), data, flag, bits(16), flag
)
ranges = st.builds(pim.GroupRange, st.builds(Prefix.of, address, st.integers(0, 32)), flag, flag)
sources = some(
    st.builds(pim.Source, address, st.just(False), flag)
    | st.builds(pim.Source, address, st.just(True), st.just(True))
)
rps = some(st.builds(pim.BootstrapRp, address, bits(16), bits(8)))
MESSAGES = {
    "hello": st.builds(
        pim.Hello,
        st.none() | bits(16),
        st.none() | st.builds(pim.LanPruneDelay, flag, bits(15), bits(16)),
        st.none() | bits(32),
        st.none() | bits(32),
        some(address),
        some(st.tuples(st.integers(25, 65535), data)),
    ),
    "register": st.builds(pim.Register, packets.map(ip.encode), flag, flag),
    "register-stop": st.builds(pim.RegisterStop, address, address),
    "join-prune": st.builds(
        pim.JoinPrune, address, bits(16), some(st.builds(pim.GroupSet, address, sources, sources))
    ),
    "assert": st.builds(pim.Assert, address, address, flag, bits(31), bits(32)),
    "bootstrap": st.builds(
        pim.Bootstrap,
        address,
        bits(8),
        st.integers(0, 32),
        bits(16),
        some(st.builds(pim.BootstrapGroup, ranges, st.integers(4, 255), rps)),
        flag,
    ),
    "candidate-rp": st.builds(pim.CandidateRp, address, bits(8), bits(16), some(ranges)),
    "unknown": st.builds(pim.Unknown, st.sampled_from([6, 7, *range(9, 16)]), bits(8), data),
    "igmp-query": st.builds(
        igmp.Query, address, bits(7).map(lambda n: n / 10), some(address), flag, bits(3), bits(7)
    ),
    "igmp-report": st.builds(
        igmp.Report, some(st.builds(igmp.Record, bits(8), address, some(address)))
    )
    | st.builds(igmp.OldReport, address, st.integers(1, 2)),
    "igmp-leave": st.builds(igmp.Leave, address),
}


@pytest.mark.parametrize("name", [*pim.NAMES, "unknown", *igmp.NAMES])
@quick
@given(st.data())
def test_a_message_survives_the_wire(name, draws):
    message = draws.draw(MESSAGES[name])
    codec = igmp if name in igmp.NAMES else pim
    assert codec.decode(codec.encode(message)) == message


@quick
@given(packets)
def test_a_packet_survives_the_wire(packet):
    assert ip.decode(ip.encode(packet)) == packet


@quick
@given(packets, st.integers(0, 23), bits(8), st.integers(0, 70), st.integers(0, 80))
def test_a_damaged_ip_header_raises_only_decode_error(packet, at, byte, length, mtu):
    raw = ip.encode(packet)
    raw = (raw[:at] + bytes([byte]) + raw[at + 1 :])[:length]
    assert 0 <= ip.identity(raw) < 2**64
    if onward := ip.forwarded(raw):
        assert ip.validate(onward).ttl == raw[8] - 1
    with suppress(DecodeError):
        assert all(len(piece) <= mtu for piece in ip.fragment(raw, mtu))
        assert ip.decode(raw).source == ip.addresses(raw)[0]


def outcome(protocol, payload):
    """What a decoder accepts, it must read the same way after writing it."""
    codec = CODECS[protocol]
    try:
        message = codec.decode(payload)
    except DecodeError as error:
        return error.reason
    again = codec.decode(codec.encode(message))
    assert again.groups == message.groups if message.name == "join-prune" else again == message
    return message.name


@pytest.mark.parametrize("protocol", CODECS)
@settings(quick, max_examples=300)
@given(st.sampled_from([*range(0x20, 0x2A), 0x11, 0x12, 0x16, 0x17]), st.binary(max_size=80))
def test_any_bytes_under_a_good_checksum_give_a_message_or_a_reason(protocol, first, rest):
    result = outcome(protocol, resummed(protocol, bytes([first]) + rest))
    assert result in REASONS | set(MESSAGES)


def test_every_message_cut_at_every_length_gives_a_message_or_a_reason():
    for packet in samples.packets():
        for length in range(len(packet.payload)):
            cut = resummed(packet.protocol, packet.payload[:length])
            assert outcome(packet.protocol, cut) in REASONS | set(MESSAGES)


def test_mutants_reach_every_message_and_every_reason_and_nothing_else():
    seen = Counter(outcome(packet.protocol, packet.payload) for packet in mutants(20_000))
    assert set(seen) == REASONS | set(MESSAGES)


def test_the_mutator_repeats_for_a_seed():
    assert list(mutants(200, 1)) == list(mutants(200, 1)) != list(mutants(200, 2))
