"""The scapy layers and the dissector for IPv6, against the daemon's codec and against tshark."""

import subprocess
from xml.etree import ElementTree

import pytest
from scapy.layers import inet6
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6

from pimd import layers as x
from pimd.cli import dissector
from pimd.wire import ip, pim
from pimd.wire.address import ANY, IPV4, IPV6, format_address
from tests.layers.test_layers import rebuilt
from tests.wire import samples
from tests.wire.captures import dissect, needs_tshark, pcap
from tests.wire.samples import G6, IPV6_ENDS, ROUTER6, RP6, S6, SENDER6

HEADER = IPv6(src="fe80::1", dst="fe80::5", hlim=1)
GROUP, SOURCE, RP = map(format_address, (G6, S6, RP6))
DATA = IPv6(src=SOURCE, dst=GROUP) / UDP(sport=9, dport=9) / b"hi"
EVERYTHING = pim.GroupRange(IPV6.multicast)
STAR = x.PIMSource(address=RP, wildcard=1, rpt=1)
RANGE = x.PIMBootstrapGroup(rps=[x.PIMBootstrapRP(address=RP)])
ENCODED_GROUP = "02000080 ff0e0000000000000000000000000001"
ENCODED_RP = "20010db8000000000000000000000001"

# A layer, the daemon's message, and the bytes after the PIM header.
VECTORS = [
    (
        x.PIMHello(options=[x.PIMAddressList(addresses=[x.PIMAddress(address=RP)])]),
        pim.Hello(addresses=(RP6,)),
        f"0018 0012 0200 {ENCODED_RP}",
    ),
    (x.PIMRegister() / DATA, pim.Register(bytes(DATA)), "00000000" + bytes(DATA).hex()),
    (
        x.PIMRegister(null=1) / IPv6(src=SOURCE, dst=GROUP, hlim=1) / x.PIM(version=0),
        pim.Register(ip.dummy_header(S6, G6), null=True),
        "40000000 60000000 0004 67 01 20010db8000900000000000000000009"
        "ff0e0000000000000000000000000001 0000d2b9",
    ),
    (
        x.PIMRegisterStop(group=GROUP),
        pim.RegisterStop(G6, ANY),
        f"{ENCODED_GROUP} 0200 {'00' * 16}",
    ),
    (
        x.PIMJoinPrune(upstream="fe80::5", groups=[x.PIMGroupSet(group=GROUP, joins=[STAR])]),
        pim.JoinPrune(ROUTER6, 210, (pim.GroupSet(G6, (pim.Source(RP6, True, True),)),)),
        f"0200 fe800000000000000000000000000005 00 01 00d2 {ENCODED_GROUP} 0001 0000"
        f"02000780 {ENCODED_RP}",
    ),
    (
        x.PIMAssert(group=GROUP, source=RP, rpt=1, preference=110, metric=20),
        pim.Assert(G6, RP6, True, 110, 20),
        f"{ENCODED_GROUP} 0200 {ENCODED_RP} 8000006e 00000014",
    ),
    (
        x.PIMBootstrap(bsr=RP, tag=7, groups=[RANGE]),
        pim.Bootstrap(
            RP6, 64, 126, 7, (pim.BootstrapGroup(EVERYTHING, 1, (pim.BootstrapRp(RP6, 150, 192),)),)
        ),
        f"0007 7e 40 0200 {ENCODED_RP} 02000008 ff{'00' * 15} 01010000 0200 {ENCODED_RP} 0096c000",
    ),
    (
        x.PIMCandidateRP(address=RP, groups=[x.PIMGroup()]),
        pim.CandidateRp(RP6, 192, 150, (EVERYTHING,)),
        f"01 c0 0096 0200 {ENCODED_RP} 02000008 ff{'00' * 15}",
    ),
]


@pytest.mark.parametrize(("layer", "message", "body"), VECTORS, ids=[v[1].name for v in VECTORS])
def test_the_layers_build_the_bytes_that_the_daemon_does_and_read_them_back(layer, message, body):
    expected = pim.encode(message, SENDER6, ROUTER6)
    assert expected[4:] == bytes.fromhex(body)
    for below in HEADER, HEADER / inet6.IPv6ExtHdrHopByHop() / inet6.IPv6ExtHdrDestOpt():
        built = below / x.PIM() / layer
        packet = ip.decode(bytes(built))
        assert (packet.protocol, packet.payload) == (pim.PROTOCOL, expected)
        assert IPv6(bytes(built)).layers() == built.layers()


def test_every_byte_that_the_daemon_sends_lands_in_a_field():
    standard = [each for each in samples.packets(**IPV6_ENDS) if each.protocol == pim.PROTOCOL]
    for packet in standard + samples.extension_packets(IPV6):
        read = IPv6(ip.encode(packet))
        copy = rebuilt(read.payload)
        copy.chksum = None
        assert bytes(IPv6(src=read.src, dst=read.dst) / copy)[40:] == packet.payload


def test_an_extensions_unset_addresses_follow_the_packet():
    link = x.PIMLink(address=RP, subnets=[x.PIMLinkSubnet(address="2001:db8::")])
    read = IPv6(bytes(HEADER / x.PIM() / x.PIMLinkState(states=[link, link])))
    assert [(each.family, each.router, each.address) for each in read.states] == [
        (0x0200, "::", RP)
    ] * 2


@needs_tshark
def test_tshark_accepts_the_vectors_and_the_checksums_of_the_extensions(tmp_path):
    frames = [bytes(HEADER / x.PIM() / layer) for layer, _, _ in VECTORS]
    frames += map(ip.encode, samples.extension_packets(IPV6))
    (tmp_path / "c.pcap").write_bytes(pcap(frames))
    shown = dissect(tmp_path / "c.pcap")
    assert [frame["pim.cksum.status"][0] for frame in shown] == ["1"] * len(frames)
    assert not any("_ws.malformed" in frame for frame in shown[: len(VECTORS)])


@needs_tshark
def test_the_dissector_shows_the_same_fields_in_both_families(tmp_path):
    ipv4, ipv6 = (list(map(ip.encode, samples.extension_packets(each))) for each in (IPV4, IPV6))
    in_tunnel = ip.encode(ip.Packet(S6, RP6, 4, payload=ipv4[0]))
    (tmp_path / "c.pcap").write_bytes(pcap([*ipv4, *ipv6, in_tunnel]))
    command = ["tshark", "-nr", tmp_path / "c.pcap", "-X", f"lua_script:{dissector.BUNDLED}"]
    output = subprocess.check_output([*command, "-Tpdml"], text=True)
    assert "ends before" not in output
    assert f"Link {SOURCE}" in output
    *frames, tunnelled = (
        [
            (field.get("name"), field.get("show"))
            for field in packet.iter("field")
            if field.get("name").startswith("pimd.") and field.get("name") != "pimd.checksum"
        ]
        for packet in ElementTree.fromstring(output).iter("packet")
    )
    as_ipv6 = {format_address(samples.G): GROUP, format_address(samples.S): SOURCE}
    expected = [
        [(f"{name}_ip6", as_ipv6[v]) if v in as_ipv6 else (name, v) for name, v in frame]
        for frame in frames[: len(ipv4)]
    ]
    assert (frames[len(ipv4) :], tunnelled) == (expected, frames[0])
