import subprocess
import sys

import pytest
from scapy.layers.inet import IP, UDP
from scapy.packet import Packet, Padding, Raw

from pimd import layers as x
from pimd.wire import igmp, ip, pim
from pimd.wire.address import MULTICAST
from pimd.wire.errors import DecodeError
from tests.wire import samples
from tests.wire.samples import ROUTER, RP, G, S

GROUP, SOURCE = "239.1.1.1", "10.9.0.9"
DATA = IP(src=SOURCE, dst=GROUP) / UDP() / b"hi"
ENDS = {"src": "10.0.3.1", "dst": "10.0.3.5"}
EVERYTHING = pim.GroupRange(MULTICAST)
OPTIONS = [
    x.PIMHoldtime(),
    x.PIMLANPruneDelay(tracking=1),
    x.PIMDRPriority(dr_priority=7),
    x.PIMGenerationID(generation_id=9),
    x.PIMAddressList(addresses=[x.PIMAddress(address=SOURCE)]),
    x.PIMOption(type=65100, value=b"\1"),
]
STAR = x.PIMSource(address="10.255.0.1", wildcard=1, rpt=1)
SET = x.PIMGroupSet(group=GROUP, joins=[STAR], prunes=[x.PIMSource(address=SOURCE, rpt=1)])
RANGE = x.PIMBootstrapGroup(rps=[x.PIMBootstrapRP(address="10.255.0.1")])

BUILT = [
    (
        x.PIM() / x.PIMHello(options=OPTIONS),
        pim.Hello(105, pim.LanPruneDelay(True, 500, 2500), 7, 9, (S,), ((65100, b"\1"),)),
    ),
    (x.PIM() / x.PIMHello(options=[]), pim.Hello()),
    (x.PIM() / x.PIMRegister() / DATA, pim.Register(bytes(DATA))),
    (x.PIM() / x.PIMRegisterStop(group=GROUP, source=SOURCE), pim.RegisterStop(G, S)),
    (
        x.PIM() / x.PIMJoinPrune(upstream="10.0.3.5", groups=[SET]),
        pim.JoinPrune(
            ROUTER,
            210,
            (pim.GroupSet(G, (pim.Source(RP, True, True),), (pim.Source(S, rpt=True),)),),
        ),
    ),
    (
        x.PIM() / x.PIMAssert(group=GROUP, source=SOURCE, rpt=1, preference=110, metric=20),
        pim.Assert(G, S, True, 110, 20),
    ),
    (
        x.PIM(flags=0x80) / x.PIMBootstrap(bsr="10.0.3.5", tag=7, groups=[RANGE]),
        pim.Bootstrap(
            ROUTER,
            64,
            30,
            7,
            (pim.BootstrapGroup(EVERYTHING, 1, (pim.BootstrapRp(RP, 150, 192),)),),
            True,
        ),
    ),
    (
        x.PIM() / x.PIMCandidateRP(address="10.255.0.1", groups=[x.PIMGroup()]),
        pim.CandidateRp(RP, 192, 150, (EVERYTHING,)),
    ),
    (x.IGMPQuery(), igmp.Query(version=2)),
    (
        x.IGMPv3Query(group=GROUP, sources=[SOURCE], suppress=1),
        igmp.Query(G, 10, (S,), True, 2, 125),
    ),
    (x.IGMPReport(group=GROUP, type=0x12), igmp.OldReport(G, 1)),
    (x.IGMPLeave(group=GROUP), igmp.Leave(G)),
    (
        x.IGMPv3Report(records=[x.IGMPRecord(type="allow", group=GROUP, sources=[SOURCE])]),
        igmp.Report((igmp.Record(igmp.RecordType.ALLOW, G, (S,)),)),
    ),
]


@pytest.mark.parametrize(("built", "message"), BUILT, ids=[m.name for _, m in BUILT])
def test_the_layers_build_the_bytes_that_the_daemon_does_and_read_them_back(built, message):
    codec = pim if isinstance(message, pim.Message) else igmp
    raw = bytes(IP(**ENDS) / built)
    packet = ip.decode(raw)
    assert (packet.protocol, packet.payload) == (codec.PROTOCOL, codec.encode(message))
    assert IP(raw).payload.layers() == built.layers()


def rebuilt(layer):
    """A copy from the fields alone, so that no bytes remembered from dissection are used."""

    def copy(value):
        if isinstance(value, list):
            return [copy(item) for item in value]
        return rebuilt(value) if isinstance(value, Packet) else value

    assert not isinstance(layer, Raw | Padding)
    fresh = type(layer)(**{name: copy(value) for name, value in layer.fields.items()})
    if isinstance(layer, x.PIMRegister):
        return fresh / bytes(layer.payload)
    return fresh / rebuilt(layer.payload) if layer.payload else fresh


@pytest.mark.parametrize(
    "packet", samples.packets(), ids=lambda p: f"{p.protocol}-{p.payload[0]:x}"
)
def test_every_byte_that_the_daemon_sends_lands_in_a_field(packet):
    assert bytes(rebuilt(IP(ip.encode(packet)).payload)) == packet.payload


def test_full_messages_are_read_to_their_end():
    sources = tuple(range(S, S + 366))
    join = pim.JoinPrune(ROUTER, 210, (pim.GroupSet(G, tuple(map(pim.Source, sources[:181]))),))
    assert len(x.PIM(pim.encode(join)).groups[0].joins) == 181
    assert len(x.IGMPv3Query(igmp.encode(igmp.Query(G, 1, sources))).sources) == 366


def test_an_ipv6_address_list_stays_bytes_and_the_next_option_is_read():
    options = [x.PIMOption(type=24, value=b"\2\0" + bytes(16)), x.PIMHoldtime()]
    read = x.PIM(bytes(x.PIM() / x.PIMHello(options=options)))
    assert [type(option) for option in read.options] == [x.PIMOption, x.PIMHoldtime]


@pytest.mark.parametrize(
    ("built", "reason"),
    [
        (x.PIM(chksum=1) / x.PIMHello(), "bad-checksum"),
        (x.PIM() / x.PIMJoinPrune(group_count=2, groups=[SET]), "truncated"),
    ],
    ids=["checksum", "count"],
)
def test_a_script_can_make_a_message_wrong_on_purpose(built, reason):
    with pytest.raises(DecodeError) as caught:
        pim.decode(bytes(built))
    assert caught.value.reason == reason


def test_our_layers_win_where_scapys_own_were_loaded_first():
    script = """
import scapy.contrib.igmp, scapy.contrib.pim
from scapy.layers.inet import IP
from pimd.layers import *
for layer in PIM() / PIMHello(), IGMPLeave():
    print(type(IP(bytes(IP(src="10.0.0.1", dst="10.0.0.2") / layer)).payload).__module__)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["pimd.layers.pim", "pimd.layers.igmp"]


def test_the_submodules_of_the_first_release_can_be_imported():
    import pimd.layers.switch
    from pimd.layers.qos import PIMQosJoin

    assert PIMQosJoin is pimd.layers.PIMQosJoin
    assert pimd.layers.switch.PIMSwitch is pimd.layers.PIMSwitch
