"""`pimd decode` for IPv6. scapy builds the extension headers and the fragments."""

import pytest
from scapy.layers import inet6
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6

from pimd.extensions.qos.messages import JoinNack
from pimd.wire import igmp, ip, mld, pim
from pimd.wire.address import ANY, IPV6
from tests.cli.test_decode import MACS, kinds, run  # noqa: F401
from tests.wire import samples
from tests.wire.captures import ETHERNET, RAW, pcap
from tests.wire.mutator import mutants
from tests.wire.samples import G6, IPV6_ENDS, ROUTER6, RP6, S6, SENDER6

# ruff: noqa: F811

HELLO = ip.encode(samples.packet(SENDER6, IPV6.all_pim_routers, pim.Hello(105)))
DATA = ip.encode(ip.Packet(S6, G6, 253, payload=bytes(1460)))
REGISTER = pim.encode(pim.Register(DATA), S6, RP6)
TO_RP = IPv6(src="2001:db8:9::9", dst="2001:db8::1")


def fragments(*headers, payload=REGISTER, number=1):
    packet = TO_RP / inet6.IPv6ExtHdrHopByHop() / inet6.IPv6ExtHdrFragment(id=number, nh=103)
    for header in headers:
        del packet.lastlayer().nh
        packet /= header
    return list(map(bytes, inet6.fragment6(packet / payload, 700)))


def test_lines_have_the_names_and_versions_of_mld_and_no_ipv4_wildcard(run):
    nack = JoinNack(1, G6, ANY, 1, ANY)
    packets = [*samples.packets(**IPV6_ENDS), samples.packet(SENDER6, ROUTER6, nack)]
    packets.append(samples.packet(ANY, G6, igmp.OldReport(G6)))
    data = pcap(map(ip.encode, packets + samples.extension_packets(IPV6)))
    lines, rows = run(data)[1], run(data, "--json")[1]
    assert "0.0.0.0" not in str(lines + rows)
    assert not {"malformed", "unsupported"} & {row["type"] for row in rows}
    for expected in [
        "fe80::1 > ff02::d  assert (*, ff0e::1), rpt",
        "join (*, ff0e::1) rp 2001:db8::1, prune (2001:db8:9::9, ff0e::1, rpt)",
        "register (2001:db8:9::9, ff0e::1), null, size 44",
        "mld-query v2 general, max-response 10.0, robustness 2, interval 125",
        "mld-report v2 ff3e::8000:1 allow {2001:db8:9::9}",
        ":: > ff0e::1  mld-report v1 ff0e::1",
        "mld-done v1 ff0e::1",
        "join-nack (*, ff0e::1)",
    ]:
        assert expected in "\n".join(lines)


@pytest.mark.parametrize(
    ("link_type", "header"),
    [
        (ETHERNET, MACS + b"\x86\xdd"),
        (ETHERNET, MACS + b"\x88\xa8\0\5\x81\0\0\6\x86\xdd"),
        (113, bytes(14) + b"\x86\xdd"),
        (276, b"\x86\xdd" + bytes(18)),
        (0, b"\x1e\0\0\0"),
        (108, b"\0\0\0\x18"),
        (12, b""),
        (RAW, b""),
        (229, b""),
    ],
)
def test_link_types(run, link_type, header):
    frames = [header + HELLO + bytes(7), header + HELLO[:39]]
    assert kinds(run, pcap(frames, link_type)) == [(1, "hello")]


def test_the_checksum_of_a_packet_with_a_routing_header_is_for_its_last_address(run):
    on_the_way = IPv6(src="2001:db8:9::9", dst="2001:db8::7") / inet6.IPv6ExtHdrDestOpt()
    path = ["2001:db8::8", "2001:db8::1"]
    headers = [
        inet6.IPv6ExtHdrRouting(addresses=path, nh=103),
        inet6.IPv6ExtHdrSegmentRouting(addresses=path[::-1], nh=103),
    ]
    _, rows, _ = run(pcap(bytes(on_the_way / header / REGISTER) for header in headers), "--json")
    assert [(row["type"], row["to"]) for row in rows] == [("register", "2001:db8::1")] * 2


@pytest.mark.parametrize("headers", [(), (inet6.IPv6ExtHdrDestOpt(nh=103),)], ids=len)
def test_fragments_in_any_order_are_reassembled(run, headers):
    one, two, three = fragments(*headers)
    _, rows, _ = run(pcap([three, one, one, HELLO, two]), "--json")
    assert [(row["frame"], row["type"]) for row in rows] == [(4, "hello"), (5, "register")]
    assert rows[1]["size"] == 1500


def test_only_control_packets_are_reported_whether_whole_or_not(run):
    ping = TO_RP / inet6.IPv6ExtHdrFragment(id=2) / inet6.ICMPv6EchoRequest(data=b"\x82" * 1500)
    udp = TO_RP / inet6.IPv6ExtHdrFragment(id=3) / UDP() / bytes(1500)
    others = [*inet6.fragment6(ping, 700), inet6.fragment6(udp, 700)[1]]
    others += [TO_RP / inet6.ICMPv6ND_NS(), IPv6(src="::1", dst="::1", nh=2) / bytes(8)]
    _, rows, _ = run(pcap([*map(bytes, others), fragments()[1]]), "--json")
    assert [(row["frame"], row["protocol"], row["reason"]) for row in rows] == [
        (len(others) + 1, "pim", "fragment")
    ]


def test_a_bad_packet_is_reported(run):
    report = ip.encode(samples.packet(SENDER6, G6, igmp.OldReport(G6)))
    moved = HELLO[:23] + b"\2" + HELLO[24:]  # another source address
    _, rows, _ = run(pcap([moved, report[:-1] + b"\2", report[:60]]), "--json")
    assert [(row["protocol"], row["detail"]) for row in rows] == [
        ("pim", "wrong PIM checksum"),
        ("mld", "wrong MLD checksum"),
        ("mld", "only 60 of 72 bytes were captured"),
    ]


def test_every_mutant_of_pim_or_mld_gets_exactly_one_line(run):
    packets = list(mutants(1500, **IPV6_ENDS))
    expected = sum(each.protocol == pim.PROTOCOL or mld.is_mld(each.payload) for each in packets)
    status, lines, _ = run(pcap(map(ip.encode, packets)))
    assert (status, len(lines)) == (0, expected)
