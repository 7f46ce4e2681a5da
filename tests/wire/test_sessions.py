"""BGP and BGMP: our codecs against tshark, scapy and damage."""

import json
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pimd import layers as x
from pimd.cli.main import main
from pimd.extensions.interdomain import bgmp, bgp
from pimd.extensions.interdomain.bgmp import AttributeType, Entry
from pimd.extensions.interdomain.framing import Keepalive, Notification, Open, SessionError
from pimd.wire.address import Prefix
from pimd.wire.address import parse_address as A

CAPTURE = Path(__file__).parents[3] / "shared" / "captures" / "bgp-4byte-asn.pcap"
G, S = "239.1.1.1", "10.9.0.9"


def nest(kind, *nested, **fields):
    return x.BGMPAttribute(type=kind, nested=list(nested), **fields)


def group(*nested):
    return nest("group", *nested, flag=1, address=G)


def update(*entries, **fields):
    return bgmp.Update(
        tuple(Entry(verb, A(G), source and A(source), **fields) for verb, source in entries)
    )


SOURCE = nest("source", flag=1, address=S)
ASKED = {"flag": 2, "number": 5, "rate": 10**10, "holdtime": 40}
VECTORS = [
    (Open(90, A(S)), x.BGMPOpen(identifier=S)),
    (Notification(3, 2, b"x", False), x.BGMPNotification(open=1, code=3, subcode=2, data=b"x")),
    (update((AttributeType.JOIN, 0)), x.BGMPUpdate(attributes=[nest("join", group())])),
    (update((AttributeType.PRUNE, S)), x.BGMPUpdate(attributes=[group(nest("prune", SOURCE))])),
    (
        update((AttributeType.JOIN_NACK, S), **ASKED, addresses=(A(S),)),
        x.BGMPUpdate(attributes=[group(nest("join-nack", SOURCE, **ASKED, routers=[S]))]),
    ),
]
ROUTE = bgp.Attributes(
    next_hop=A(S), bandwidth=5, local_pref=7, others=((99, bytes(300)),)
).through(70000)
SAMPLES = [
    *((bgmp, message) for message, _ in VECTORS),
    (bgp, Open(90, A(S), 70000, True, True)),
    (bgp, bgp.Update((Prefix.parse("10.0.0.0/9"),), (Prefix.parse("0.0.0.0/0"),), ROUTE)),
    (bgp, Notification(6, 2)),
    (bgp, Keepalive()),
]


@pytest.mark.parametrize(("message", "layer"), VECTORS)
def test_bgmp_agrees_with_its_layers(message, layer):
    data = bgmp.encode(message)
    assert bytes(x.BGMP() / layer) == data
    assert x.BGMP(data).show(dump=True).count("###[") == (x.BGMP() / layer).show(dump=True).count(
        "###["
    )


def test_the_nestings_of_section_5_4():
    switch = x.BGMPUpdate(attributes=[nest("prune", group(nest("join", SOURCE))), nest(200)])
    assert bgmp.decode(bytes(x.BGMP() / switch)) == update(
        (AttributeType.PRUNE, 0), (AttributeType.JOIN, S)
    )
    for wrong in nest("join", nest("prune")), group(SOURCE), group(group()), nest("join", SOURCE):
        with pytest.raises(SessionError, match="within"):
            bgmp.decode(bytes(x.BGMP() / x.BGMPUpdate(attributes=[wrong])))


@given(st.sampled_from(SAMPLES), st.integers(0, 70), st.binary(max_size=3))
def test_a_message_comes_back_and_a_damaged_one_is_read_or_refused(sample, at, junk):
    dialect, message = sample
    data = dialect.encode(message)
    assert (dialect.length(data), dialect.decode(data)) == (len(data), message)
    data = data[:at] + junk + data[at + len(junk) :]
    with suppress(SessionError):
        if (size := dialect.length(data)) <= len(data):
            dialect.decode(data[:size])


@pytest.mark.skipif(not CAPTURE.exists(), reason="no ../shared/captures")
def test_a_real_capture_decodes_as_in_tshark(capsys):
    assert main(["decode", str(CAPTURE), "--json"]) == 0
    rows = list(map(json.loads, capsys.readouterr().out.splitlines()))
    paths = "bgp.update.path_attribute.as_path_segment."
    fields = [
        "frame.number",
        "bgp.type",
        "bgp.nlri_prefix",
        "bgp.withdrawn_prefix",
        paths + "as4",
        paths + "as2",
    ]
    tshark = ["tshark", "-r", CAPTURE, "-Ybgp", "-Tfields", *(f"-e{field}" for field in fields)]
    lines = subprocess.check_output(tshark, text=True).splitlines()
    kinds = ["bgp-open", "bgp-update", "bgp-notification", "bgp-keepalive"]
    assert len({row["frame"] for row in rows}) == len(lines) > 30
    for number, *theirs in (line.split("\t") for line in lines):
        own = [row for row in rows if row["frame"] == int(number)]

        def listed(key, own=own):
            return ",".join(str(each).split("/")[0] for row in own for each in row.get(key, ()))

        assert ",".join(str(kinds.index(row["type"]) + 1) for row in own) == theirs[0]
        assert [listed("unicast"), listed("unicast_withdrawn")] == theirs[1:3]
        wide, narrow = (each.split(",") if each else [] for each in theirs[3:])
        assert listed("path") == ",".join(narrow[: max(0, len(narrow) - len(wide))] + wide)
