import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP, IPOption_Router_Alert, IPOption_RR, defragment
from scapy.utils import checksum as scapy_checksum

from pimd.wire import checksum, ip
from pimd.wire.errors import DecodeError
from tests.wire.samples import G, S

quick = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def udp(data=b"data!", sum=None, **header):
    header = {"src": "10.9.0.9", "dst": "239.1.1.1", "ttl": 8, "id": 77} | header
    return bytes(IP(**header) / UDP(sport=4000, dport=5000, chksum=sum) / data)


def offloaded(data=b"data!"):
    """As a veth delivers it: the checksum field holds the sum of the pseudo-header."""
    pseudo = udp()[12:20] + bytes([0, 17]) + (8 + len(data)).to_bytes(2)
    return udp(data, sum=scapy_checksum(pseudo) ^ 0xFFFF)


@quick
@given(st.binary(max_size=99))
def test_the_checksum_agrees_with_scapy(body):
    data = b"\1\0\0\0" + body
    filled = checksum.fill(data, 2)
    assert int.from_bytes(filled[2:4]) == scapy_checksum(data)
    assert checksum.valid(filled)
    assert not checksum.valid(b"\2" + filled[1:])


def test_a_packet_with_router_alert_is_what_scapy_builds():
    ours = ip.Packet(S, G, 253, 1, 0xC0, b"odd", True, 9, True)
    fields = {"src": "10.9.0.9", "dst": "239.1.1.1", "proto": 253, "ttl": 1, "tos": 0xC0, "id": 9}
    theirs = bytes(IP(**fields, flags="DF", options=[IPOption_Router_Alert()]) / b"odd")
    assert ip.encode(ours) == theirs
    assert ip.decode(theirs + bytes(18)) == ours


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (udp()[:19], "truncated"),
        (udp()[:-1], "truncated"),
        (udp(version=5), "bad-version"),
        (udp(ihl=4), "bad-length"),
        (udp(len=19), "bad-length"),
        (udp(chksum=1), "bad-checksum"),
        (udp(flags="MF"), "fragment"),
        (udp(frag=1), "fragment"),
    ],
)
def test_a_bad_packet_is_refused_with_its_reason(packet, reason):
    with pytest.raises(DecodeError) as caught:
        ip.decode(packet)
    assert caught.value.reason == reason


def test_forwarding_spends_a_hop_and_drops_the_links_padding():
    assert ip.forwarded(udp() + bytes(9)) == udp(ttl=7)
    assert ip.forwarded(udp(tos=4), tos=0xB8) == udp(ttl=7, tos=0xB8)
    assert ip.forwarded(udp(tos=4), tos=0) == udp(ttl=7)


@pytest.mark.parametrize("packet", [udp(ttl=1), udp(ttl=0), udp(chksum=1), udp()[:-1], b""])
def test_a_spent_or_damaged_packet_is_not_forwarded(packet):
    assert ip.forwarded(packet) is None


@quick
@given(st.binary(max_size=64))
def test_a_udp_checksum_left_to_the_device_is_completed(data):
    assert ip.forwarded(offloaded(data)) == udp(data, ttl=7)


def test_a_completed_checksum_of_zero_is_sent_as_all_ones():
    data = udp(bytes(2))[26:28]
    assert ip.forwarded(offloaded(data))[26:28] == b"\xff\xff"


@pytest.mark.parametrize("field", [0, 0x1234])
def test_an_absent_or_wrong_udp_checksum_is_left_alone(field):
    assert ip.forwarded(udp(sum=field)) == udp(sum=field, ttl=7)


def test_copies_of_a_packet_share_an_identity_and_other_packets_do_not():
    copies = [udp(), udp(ttl=3, tos=8), offloaded(), udp() + bytes(4)]
    others = [udp(), udp(id=78), udp(b"date!"), udp(src="10.9.0.8"), udp(dst="239.1.1.2")]
    assert len({ip.identity(packet) for packet in copies}) == 1
    assert len({ip.identity(packet) for packet in others}) == len(others)


@pytest.mark.parametrize("mtu", [68, 576, 1499])
def test_fragments_fit_and_make_the_packet_again(mtu):
    packet = udp(bytes(range(256)) * 5 + bytes(192))
    pieces = ip.fragment(packet, mtu)
    assert max(map(len, pieces)) <= mtu
    assert all(checksum.valid(piece[:20]) for piece in pieces)
    assert bytes(defragment([IP(piece) for piece in pieces])[0]) == packet


def test_a_fragment_can_be_cut_again():
    first, last = ip.fragment(udp(bytes(1992)), 1020)
    heads = [ip.header(piece) for half in (first, last) for piece in ip.fragment(half, 620)]
    places = [(head.offset, head.more_fragments) for head in heads]
    assert places == [(0, True), (600, True), (1000, True), (1600, False)]


def test_later_fragments_carry_only_the_options_marked_for_copying():
    options = [IPOption_RR(routers=["0.0.0.0"]), IPOption_Router_Alert()]
    first, second = ip.fragment(udp(bytes(100), options=options), 100)
    assert [option.option for option in IP(first).options][:2] == [7, 20]
    assert [option.option for option in IP(second).options] == [20]


def test_dont_fragment_is_obeyed():
    packet = udp(bytes(1472), flags="DF")
    assert ip.fragment(packet, 1500) == [packet]
    assert ip.fragment(packet, 1499) == []


def test_the_dummy_header_follows_the_rfcs_table():
    header = ip.dummy_header(S, G)
    read = IP(header)
    assert (read.ihl, read.len, read.frag, read.flags, read.proto) == (5, 20, 0, 0, 103)
    assert scapy_checksum(header) == 0
    assert ip.addresses(header) == (S, G)
