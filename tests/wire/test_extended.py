"""The extensions' messages: our codec against scapy's layers, the dissector and `pimd decode`."""

import json
import subprocess
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP
from scapy.utils import wrpcap

from pimd import layers as x
from pimd.cli.main import main
from pimd.extensions import catalog
from pimd.extensions.advert import Advert
from pimd.extensions.interdomain.messages import JoinVia
from pimd.extensions.linkcast import encapsulation
from pimd.extensions.linkcast import messages as c
from pimd.extensions.linkstate.messages import (
    LinkEcho,
    LinkProbe,
    LinkState,
    LinkStateAck,
    LinkStateUpdate,
)
from pimd.extensions.nack import NackReason
from pimd.extensions.qos import messages as e
from pimd.extensions.relocation import messages as r
from pimd.extensions.switching import messages as s
from pimd.wire import pim
from pimd.wire.address import Prefix
from pimd.wire.address import parse_address as A
from pimd.wire.errors import DecodeError

FLOW, NAMED = (A("232.1.1.1"), A("10.9.0.9")), {"group": "232.1.1.1", "source": "10.9.0.9"}
ONE, TWO = "10.0.0.1", "10.0.0.2"
ADVERT = Advert(
    A(ONE),
    A(TWO),
    3,
    9000,
    4000,
    (Prefix.parse("10.0.0.0/24"),),
    ((A(ONE), 1500),),
    ((*FLOW[::-1], 5000),),
)
LINK = x.PIMLink(
    sequence=7,
    lifetime=900,
    cost=3,
    router=ONE,
    address=TWO,
    reservable=9000,
    available=4000,
    subnets=[x.PIMLinkSubnet(address="10.0.0.0")],
    neighbors=[x.PIMLinkNeighbor(address=ONE, delay_us=1500)],
    flows=[x.PIMLinkFlow(**NAMED, rate=5000)],
)
VOTES = {"requester": ONE, "number": 5, "accepts": 2, "refuses": 1, "offered": 9, "headroom": 8}
FIGURES = {"current_delay": 20_000, "current_loss": 250_000, "current_rate": 7}
FIGURES |= {"other_delay": 2**32 - 1, "other_loss": 10**6, "other_rate": 0}
FLAGS = {"switch": "0x11", "switch_back": True, "switch_measured": True}
FLAGS |= dict.fromkeys(("switch_for_rp", "switch_consent", "switch_majority"), False)
FLAGS |= dict.fromkeys(("switch_undo", "switch_notice"), False)
COUNTS = {"packets": 3, "octets": 900, "clock": 10**12, "periodic": True, "correction": -9}
G, GROUP = FLOW[0], {"group": NAMED["group"]}
TERM = GROUP | {"epoch": 4, "holdtime_ms": 9, "lifetime_ms": 8, "overlap_ms": 7, "appoints": True}
TERM |= {"hashed_rp": ONE, "rp": TWO, "old_rp": ONE}
FIRST, SECOND = [x.PIMAddress(address=ONE)], [x.PIMAddress(address=TWO)]
ENDS = GROUP | {"number": 5, "state": 1, "candidate": ONE, "start": TWO, "target": ONE}
HOP = {"router": ONE, "subnet": TWO, "metric": 6}
STEP = {"router": ONE, "address": TWO, "incoming": 1, "outgoing": 2, "mtu": 1500}
# A message, the same as a layer, and every field that the dissector should show of it.
VECTORS = [
    (
        e.QosJoin(5, *FLOW, 10**10, 40, (A(ONE),), (A(TWO),)),
        x.PIMQosJoin(
            number=5,
            **NAMED,
            rate=10**10,
            hops=[x.PIMAddress(address=ONE)],
            trail=[x.PIMAddress(address=TWO)],
        ),
        NAMED | {"number": 5, "holdtime": 40, "rate": 10**10, "route": ONE, "trail": TWO},
    ),
    (
        e.QosConfirm(5, *FLOW, 8, (A(ONE),)),
        x.PIMQosConfirm(number=5, **NAMED, rate=8, path=[x.PIMAddress(address=ONE)]),
        NAMED | {"number": 5, "holdtime": 0, "rate": 8, "path": ONE},
    ),
    (
        e.JoinNack(5, *FLOW, NackReason.LOOP, A(ONE), 6),
        x.PIMJoinNack(number=5, **NAMED, reason="loop", link=ONE, held=6),
        NAMED | {"number": 5, "reason": 3, "held": 6, "link": ONE},
    ),
    (
        LinkStateUpdate((LinkState(7, 900, ADVERT),)),
        x.PIMLinkState(states=[LINK]),
        NAMED
        | {"sequence": 7, "lifetime": 900, "cost": 3, "router": ONE, "address": TWO, "rate": 5000}
        | {"reservable": 9000, "available": 4000, "subnet": "10.0.0.0", "prefix_length": 24}
        | {"neighbor": ONE, "delay": 1500},
    ),
    (
        LinkStateAck(((A(ONE), A(TWO), 7),)),
        x.PIMLinkStateAck(states=[x.PIMLinkAcked(router=ONE, address=TWO, sequence=7)]),
        {"router": ONE, "address": TWO, "sequence": 7},
    ),
    (LinkProbe(1), x.PIMLinkProbe(token=1), {"token": "0x00000001"}),
    (LinkEcho(2), x.PIMLinkEcho(token=2), {"token": "0x00000002"}),
    *(
        (
            kind(
                A(ONE), 5, *FLOW, 0x11, s.RefusalReason.LOSS, 2, 1, 9, 8, s.Quality(0.02, 0.25, 7)
            ),
            x.PIMSwitch(options="back+measured", reason="loss", **NAMED, **VOTES, **FIGURES),
            NAMED | VOTES | FIGURES | FLAGS | {"objection": 3},
        )
        for kind in s.MESSAGES[:6]
    ),
    (
        s.PathProbe(1, *FLOW, True, 4),
        x.PIMPathProbe(token=1, **NAMED, spt=1, hops=4),
        NAMED | {"token": "0x00000001", "spt": True, "hops": 4, "periodic": False},
    ),
    (
        s.PathEcho(1, *FLOW, 3, 900, 10**12, True, (A(ONE),), True, -9),
        x.PIMPathEcho(token=1, **NAMED, **COUNTS, moves_others=1, via=[x.PIMAddress(address=ONE)]),
        NAMED | COUNTS | {"token": "0x00000001", "moves_others": True, "via": ONE},
    ),
    (
        r.CostQuery(G, 5, True, False, (A(ONE),), (A(TWO),), (A(ONE),)),
        x.PIMCostQuery(**GROUP, number=5, paper=1, sources=FIRST, members=SECOND, others=FIRST),
        GROUP
        | {"number": 5, "paper": True, "by_route": False}
        | {"source": ONE, "member": TWO, "other": ONE},
    ),
    (
        r.CostReply(G, 5, A(ONE), 7.5),
        x.PIMCostReply(**GROUP, number=5, candidate=ONE, halves=15),
        GROUP | {"number": 5, "candidate": ONE, "halves": 15},
    ),
    *(
        (
            kind(G, A(ONE), A(TWO), 4, A(ONE), 9, 8, 7, True, (A(TWO),)),
            x.PIMRPTerm(**TERM, sources=SECOND),
            TERM | {"source": TWO},
        )
        for kind in (r.NewRp, r.IAmRp, r.RpConfirm, r.RpAsk)
    ),
    (
        r.RpCensus(G, 5, A(ONE)),
        x.PIMRPRoll(**GROUP, number=5, address=ONE),
        GROUP | {"number": 5, "rp": ONE},
    ),
    (
        r.RpReport(G, 5, A(ONE), True),
        x.PIMRPRoll(**GROUP, number=5, address=ONE, blocked=1),
        GROUP | {"number": 5, "address": ONE, "blocked": True},
    ),
    (
        r.RpTrace(G, 5, A(ONE), A(TWO), A(ONE), 1, (r.Hop(A(ONE), A(TWO), 6),)),
        x.PIMRPTrace(**ENDS, hops=[x.PIMRPHop(**HOP)]),
        ENDS | HOP,
    ),
    (
        JoinVia(*FLOW, A(ONE), True, 210),
        x.PIMJoinVia(**NAMED, border=ONE, branch=1),
        NAMED | {"border": ONE, "branch": True, "holdtime": 210},
    ),
    *(
        (
            kind(FLOW[1], (G,), 9, (c.Hop(A(ONE), A(TWO), 1, 2, 1500),)),
            x.PIMLinkcast(
                source=NAMED["source"],
                groups=[NAMED["group"]],
                holdtime_ms=9,
                hops=[x.PIMLinkcastHop(**STEP)],
            ),
            NAMED | STEP | {"holdtime_ms": 9},
        )
        for kind in c.MESSAGES
    ),
]


@pytest.fixture
def capture(tmp_path):
    hello = pim.Hello(105, options=((65100, b"\0\0\0\1"), (65101, b"\0\0\0\7")))
    cut = pim.Unknown(15, 0x80, VECTORS[0][0].body()[:-3])
    messages = [*(message for message, _, _ in VECTORS), hello, cut]
    wrpcap(
        str(tmp_path / "c.pcap"),
        [IP(src=ONE, dst=TWO, proto=103) / pim.encode(m) for m in messages],
    )
    return tmp_path / "c.pcap"


@pytest.mark.parametrize(("message", "layer", "_"), VECTORS, ids=[v[0].name for v in VECTORS])
def test_the_codec_and_the_layers_agree(message, layer, _):
    data = pim.encode(message)
    shared = isinstance(layer, x.PIMSwitch | x.PIMRPTerm | x.PIMRPRoll | x.PIMLinkcast)
    header = x.PIM(flags=message.code) if shared else x.PIM()
    assert bytes(header / layer) == data
    assert isinstance(x.PIM(data).payload, type(layer))
    assert catalog.load().decode(pim.decode(data)) == message


def test_the_dissector_shows_every_field_and_leaves_standard_pim_to_wireshark(capture, capsys):
    main(["dissector"])
    command = [
        "tshark",
        "-r",
        capture,
        "-Tek",
        "-X",
        f"lua_script:{capsys.readouterr().out.strip()}",
    ]
    lines = map(json.loads, subprocess.check_output(command, text=True).splitlines())
    *ours, hello, cut = (line["layers"] for line in lines if "layers" in line)

    def fields(node):
        for key, value in node.items():
            for each in value if isinstance(value, list) else [value]:
                if isinstance(each, dict):
                    yield from fields(each)
                elif key.startswith("pimd_pimd_"):
                    yield key.removeprefix("pimd_pimd_"), str(each)

    for (message, _, shown), frame in zip(VECTORS, ours, strict=True):
        found = dict(fields(frame))
        assert int(found.pop("message"), 16) == message.code
        assert int(found.pop("checksum"), 16) == int.from_bytes(pim.encode(message)[2:4])
        assert found == {key: str(value) for key, value in shown.items()}
    assert hello["pim"]["pim_pim_holdtime"] == "105"
    assert dict(fields(hello))["domain"] == "7"
    assert "ends before its fields" in json.dumps(cut)


def test_pimd_decode_reads_them(capture, capsys):
    assert main(["decode", str(capture)]) == 0
    assert "join-nack (10.9.0.9, 232.1.1.1), reason loop, link 10.0.0.1" in capsys.readouterr().out
    main(["decode", str(capture), "--json"])
    rows = list(map(json.loads, capsys.readouterr().out.splitlines()))
    names = [message.name for message, _, _ in VECTORS]
    assert sorted(names) == sorted(catalog.load().by_name)
    assert [row["type"] for row in rows] == [*names, "hello", "malformed"]
    assert (rows[7]["flags"], rows[7]["reason"]) == (["back", "measured"], "loss")
    assert (rows[7]["current"]["delay"], rows[7]["other"]["delay"]) == (0.02, None)
    assert (rows[0]["rate"], rows[0]["route"]) == (10**10, [ONE])
    assert rows[3]["states"][0]["advert"]["flows"] == [NAMED | {"rate": 5000}]


@pytest.mark.parametrize("flags", [0x00, 0x10])
def test_a_state_refresh_is_never_read_as_a_switch(flags, tmp_path, capsys):
    group, source = bytes([1, 0, 0, 32, 239, 1, 1, 1]), bytes([1, 0, 10, 0, 0, 1])
    data = pim.encode(pim.Unknown(9, flags, group + 2 * source + bytes(80)))
    assert catalog.load().decode(pim.decode(data)) is None
    assert x.PIMSwitch not in x.PIM(data)
    wrpcap(str(tmp_path / "c.pcap"), [IP(src=ONE, dst="224.0.0.13", proto=103) / data])
    main(["dissector"])
    script = f"lua_script:{capsys.readouterr().out.strip()}"
    shown = subprocess.check_output(["tshark", "-r", tmp_path / "c.pcap", "-X", script], text=True)
    assert "State-Refresh" in shown


def test_a_linkcast_packet(tmp_path, capsys):
    tree = encapsulation.Branch(
        1, True, (encapsulation.Branch(2, True), encapsulation.Branch(70, True))
    )
    header = encapsulation.encode(encapsulation.Coding.SBM, tree)._replace(sender=3, receiver=4)
    packet = encapsulation.wrap(
        bytes(IP(src=ONE, dst=NAMED["group"]) / UDP(sport=9, dport=9) / "hi"), header
    )
    layer = IP(packet)[x.Linkcast]
    assert (layer.code.hex(), layer.receiver, layer[UDP].load) == ("81820405023f46", 4, b"hi")
    wrpcap(str(tmp_path / "c.pcap"), [IP(packet)])
    main(["decode", str(tmp_path / "c.pcap")])
    assert "linkcast sbm of 7 bytes, pointer 0, member, link 2, link 70" in capsys.readouterr().out
    main(["dissector"])
    tshark = [
        "tshark",
        "-r",
        tmp_path / "c.pcap",
        "-X",
        f"lua_script:{capsys.readouterr().out.strip()}",
        "-Tfields",
    ]
    shown = subprocess.check_output(
        [*tshark, "-epimd.code", "-epimd.receiver", "-eudp.dstport"], text=True
    )
    assert shown.split() == ["81820405023f46", "4", "9"]


@given(
    st.sampled_from([v[0] for v in VECTORS]),
    st.integers(0, 80),
    st.binary(max_size=6),
    st.booleans(),
)
def test_a_damaged_message_is_read_or_refused(message, at, junk, cut):
    body = message.body()
    damaged = body[:at] + junk + (b"" if cut else body[at + len(junk) :])
    with suppress(DecodeError):
        read = catalog.load().decode(pim.Unknown(message.type, message.code, damaged))
        assert read is None or catalog.load().decode(pim.decode(pim.encode(read))) == read
