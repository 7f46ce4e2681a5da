"""The datagrams in a packet of GSO or GRO."""

import pytest

from pimd.wire import ip
from tests.live.captures import has_good_checksum

DATA = bytes(range(251)) * 10


def aggregate(data=DATA, protocol=17, **fields):
    payload = b"\x04\xd2\x13\x88" + (8 + len(data)).to_bytes(2) + b"\x12\x34" + data
    return ip.encode(ip.Packet(0x0A090009, 0xEF010101, protocol, 8, payload=payload, **fields))


@pytest.mark.parametrize(
    ("size", "sizes"), [(1255, [1255] * 2), (701, [701] * 3 + [407]), (2509, [2509, 1])]
)
def test_each_is_a_whole_datagram_with_its_own_length_and_checksum(size, sizes):
    found = ip.segments(aggregate(), size)
    datagrams = [ip.decode(packet).payload for packet in found]
    assert [int.from_bytes(each[4:6]) - 8 for each in datagrams] == sizes
    assert b"".join(each[8:] for each in datagrams) == DATA
    assert {each[:4] for each in datagrams} == {b"\x04\xd2\x13\x88"}
    assert all(map(has_good_checksum, found))


def test_the_identification_counts_up_and_the_rest_of_the_header_stays():
    packet = aggregate(identification=0xFFFF, tos=0x2E, dont_fragment=True, router_alert=True)
    found = [ip.decode(each) for each in ip.segments(packet, 1000)]
    assert [each.identification for each in found] == [0xFFFF, 0, 1]
    assert {(p.ttl, p.tos, p.dont_fragment, p.router_alert) for p in found} == {
        (8, 0x2E, True, True)
    }


@pytest.mark.parametrize(
    ("packet", "size"),
    [
        (aggregate(), 0),
        (aggregate(), len(DATA)),
        (aggregate(protocol=6), 700),
        (ip.fragment(aggregate(), 1500)[0], 700),
    ],
    ids=["no size", "one datagram", "not UDP", "a fragment"],
)
def test_any_other_packet_is_left_as_it_is(packet, size):
    assert ip.segments(packet, size) == [packet]
