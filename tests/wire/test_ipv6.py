"""IPv6 addresses, packets, MLD and PIM. scapy's own IPv6 layers are the independent judge."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers import inet6
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6

from pimd.wire import igmp, ip, mld, pim
from pimd.wire.address import (
    ANY,
    IPV4,
    IPV6,
    Prefix,
    embedded_rp,
    format_address,
    is_default_ssm,
    is_routable_group,
    is_unicast,
    parse_address,
    rp_hash,
)
from pimd.wire.errors import DecodeError

A, P = parse_address, Prefix.parse
S, G, RP, ROUTER = A("2001:db8:1::9"), A("ff0e::1"), A("2001:db8::1"), A("fe80::1")
ALL = IPV6.all_pim_routers


def udp(*headers, size=40, **fields):
    packet = IPv6(src="2001:db8:1::9", dst="ff0e::1", **fields)
    for header in headers:
        packet /= header
    return packet / UDP(sport=1, dport=2) / bytes(n % 251 for n in range(size))


class TestAddresses:
    def test_the_families_do_not_overlap(self):
        assert A("::1") != A("0.0.0.1")
        assert not P("0.0.0.0/0").covers(A("::1"))
        assert not P("::/0").covers(A("0.0.0.1"))
        assert (str(P("::/0")), format_address(P("2001:db8::/120").last)) == (
            "::/0",
            "2001:db8::ff",
        )

    def test_any_is_all_zeros_in_both(self):
        assert (IPV4.pack(ANY), IPV6.pack(ANY), IPV6.unpack(bytes(16))) == (
            bytes(4),
            bytes(16),
            ANY,
        )

    @pytest.mark.parametrize("group", ["ff00::1", "ff01::1", "ff02::d", "ff12::1", "ff32::1"])
    def test_groups_of_link_local_scope_or_less_are_not_routed(self, group):
        assert not is_routable_group(A(group))

    def test_only_addresses_that_leave_their_link_can_be_sources(self):
        texts = ["::", "::1", "::ffff:10.0.0.1", "fe80::1", "ff0e::1", "fd00::1", "2001:db8::1"]
        assert [text for text in texts if is_unicast(A(text))] == ["fd00::1", "2001:db8::1"]

    def test_the_ssm_range_has_every_scope(self):
        texts = ["ff35::1", "ff3e::8000:1", "ff3e:30:2001:db8::1", "ff1e::1"]
        assert [is_default_ssm(A(text)) for text in texts] == [True, True, False, False]

    @pytest.mark.parametrize(
        ("group", "rp"),
        [
            ("ff7e:140:2001:db8:beef:feed::1234", "2001:db8:beef:feed::1"),
            ("ff75:f20:2001:db8:dead::42", "2001:db8::f"),
            ("ff7e:100:2001:db8::1", None),  # no prefix
            ("ff7e:141:2001:db8::1", None),  # a prefix of 65 bits
            ("ff7e:110:fe80::1", None),
            ("ff7e:110::1", None),
            ("fffe:120:2001:db8::1", None),
        ],
    )
    def test_embedded_rp(self, group, rp):
        assert embedded_rp(A(group)) == (rp and A(rp))

    def test_the_hash_uses_the_digest_of_rfc_7761(self):
        digest = 0x3FFE0B00 ^ 0x0C180001 ^ 0x10
        assert rp_hash(A("ff0e::7"), 126, A("3ffe:b00:c18:1::10")) == rp_hash(
            0xFF0E0004, 32, digest
        )


class TestPackets:
    OPTIONS = inet6.IPv6ExtHdrHopByHop(), inet6.IPv6ExtHdrDestOpt()

    def test_forwarding_keeps_the_flow_label_and_the_extension_headers(self):
        packet = bytes(udp(*self.OPTIONS, hlim=5, fl=77, tc=3))
        assert ip.header(packet)[:3] == (56, 3, len(packet))
        assert ip.forwarded(packet, 0xB8) == bytes(udp(*self.OPTIONS, hlim=4, fl=77, tc=0xB8))
        assert ip.identity(ip.forwarded(packet, 0xB8)) == ip.identity(packet)
        assert ip.forwarded(bytes(udp(hlim=1))) is None

    def test_only_the_source_fragments(self):
        packet = bytes(udp(*self.OPTIONS, size=3000))
        assert ip.fragment(packet, 1280) == []
        pieces = ip.fragment_at_source(packet, 1280, 7)
        assert [len(piece) <= 1280 and ip.is_fragment(piece) for piece in pieces] == [True] * 3
        assert bytes(inet6.defragment6([IPv6(piece) for piece in pieces]))[40:] == packet[40:]
        assert len(set(map(ip.datagram_identity, pieces))) == 3

    def test_a_merged_packet_is_split_with_right_checksums(self):
        head = IPv6(src="2001:db8:1::9", dst="ff0e::1") / UDP(sport=1, dport=2)
        pieces = ip.segments(bytes(head / b"aaabbbc"), 3)
        assert pieces == [bytes(head / data) for data in (b"aaa", b"bbb", b"c")]
        assert ip.shortened(bytes(head / b"aaabbbc"), 51) == pieces[0]

    @given(st.sampled_from([0, 17, 43, 44, 60]), st.integers(0, 60), st.binary(max_size=60))
    def test_any_chain_of_headers_is_read_or_refused(self, kind, length, rest):
        packet = bytes(IPv6(src="::1", dst="ff0e::1", nh=kind, plen=length)) + rest
        ip.identity(packet)
        try:
            assert len(ip.decode(packet).payload) <= length
        except DecodeError as error:
            assert error.reason in ("truncated", "bad-length", "fragment")  # noqa: PT017


class TestMld:
    RECORD = inet6.ICMPv6MLDMultAddrRec(rtype=5, dst="ff0e::1", sources=["2001:db8:1::9"])

    @pytest.mark.parametrize(
        ("message", "layer"),
        [
            (igmp.Query(G, 1.5, version=2), inet6.ICMPv6MLQuery(mrd=1500, mladdr="ff0e::1")),
            (igmp.Query(ANY, 65.536), inet6.ICMPv6MLQuery2(mrd=0x9000)),
            (
                igmp.Query(G, 1.0, (S,), True, 2, 125),
                inet6.ICMPv6MLQuery2(
                    mrd=1000, mladdr="ff0e::1", S=1, QRV=2, QQIC=125, sources=["2001:db8:1::9"]
                ),
            ),
            (igmp.OldReport(G), inet6.ICMPv6MLReport(mladdr="ff0e::1")),
            (igmp.Leave(G), inet6.ICMPv6MLDone(mladdr="ff0e::1")),
            (igmp.Report((igmp.Record(5, G, (S,)),)), inet6.ICMPv6MLReport2(records=[RECORD])),
        ],
    )
    def test_each_message_has_the_bytes_that_scapy_builds(self, message, layer):
        alert = inet6.IPv6ExtHdrHopByHop(options=inet6.RouterAlert())
        theirs = bytes(IPv6(src="fe80::1", dst="ff0e::1", hlim=1) / alert / layer)
        packet = ip.Packet(ROUTER, G, 58, payload=mld.encode(message, ROUTER, G), router_alert=True)
        assert (ip.encode(packet), ip.decode(theirs)) == (theirs, packet)
        assert mld.decode(packet.payload, ROUTER, G) == message
        with pytest.raises(DecodeError, match="checksum"):
            mld.decode(packet.payload, A("fe80::2"), G)

    def test_89_sources_fit_into_a_query_on_ethernet(self):
        assert mld.sources_per_query(1500) == 89  # RFC 3810 5.1.10


RANGE = pim.GroupRange(P("ff05::/16"), scope=True)
MESSAGES = [
    pim.Hello(105, addresses=(RP, S)),
    pim.Register(bytes(udp())),
    pim.Register(ip.dummy_header(S, G), null=True),
    pim.RegisterStop(G, ANY),
    pim.JoinPrune(ROUTER, 210, (pim.GroupSet(G, (pim.Source(RP, True, True),), (pim.Source(S),)),)),
    pim.Assert(G, S, False, 110, 20),
    pim.Bootstrap(RP, 64, 126, 1, (pim.BootstrapGroup(RANGE, 1, (pim.BootstrapRp(RP, 150, 1),)),)),
    pim.CandidateRp(RP, 192, 150, (RANGE, pim.GroupRange(P("ff00::/8")))),
]


class TestPim:
    @pytest.mark.parametrize("message", MESSAGES, ids=lambda message: message.name)
    def test_the_checksum_covers_the_pseudo_header(self, message):
        data = pim.encode(message, ROUTER, ALL)
        covered = data[:8] if isinstance(message, pim.Register) else data
        assert inet6.in6_chksum(103, IPv6(src="fe80::1", dst="ff02::d"), covered) == 0
        assert pim.decode(data, ROUTER, ALL) == message
        with pytest.raises(DecodeError, match="checksum"):
            pim.decode(data, A("fe80::2"), ALL)

    @pytest.mark.parametrize(
        "message",
        [
            pim.Register(ip.dummy_header(A("10.0.0.1"), A("239.1.1.1")) + bytes(20), null=True),
            pim.Register(ip.dummy_header(S, G)[:-1] + b"\0", null=True),
            pim.Unknown(2, 0, pim.encode(pim.RegisterStop(A("239.1.1.1"), ANY))[4:]),
        ],
    )
    def test_the_other_family_or_a_damaged_dummy_header_is_refused(self, message):
        with pytest.raises(DecodeError):
            pim.decode(pim.encode(message, S, RP), S, RP)

    def test_an_ipv4_register_cannot_hold_ipv6(self):
        with pytest.raises(DecodeError, match="version 6"):
            pim.decode(pim.encode(pim.Register(bytes(udp()))))

    def test_join_prunes_fill_the_mtu(self):
        sets = [pim.GroupSet(G, tuple(pim.Source(S + n) for n in range(200)))]
        sizes = [
            40 + len(pim.encode(m, ROUTER, ALL)) for m in pim.join_prunes(ROUTER, 1, sets, 1500)
        ]
        assert len(sizes) == 3
        assert 1500 - 20 < max(sizes) <= 1500
