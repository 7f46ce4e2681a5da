"""A message that is described once gets a codec, a scapy layer, text, JSON and a dissector."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from scapy.layers.inet import IP

import pimd
from pimd.cli import dissector
from pimd.cli.main import main
from pimd.config import discovery
from pimd.config.errors import InputError
from pimd.extensions import catalog
from pimd.wire import ip, pim
from pimd.wire.address import IPV6
from pimd.wire.errors import DecodeError
from pimd.wire.pim import fields
from tests.wire import samples
from tests.wire.captures import needs_tshark, pcap

PAGE = (Path(__file__).parents[2] / "docs/protocol.md").read_text()
PING = re.search(r"```python\n(.*?)```", PAGE, re.S)[1]
PING_BODY = bytes.fromhex("0007 01 0100 0a000001")

EVERY_KIND = """
from enum import IntFlag
from typing import NamedTuple
from pimd.wire.pim import ExtensionMessage, HelloOption
from pimd.wire.pim.fields import *

class Colour(NamedCode):
    DARK_RED = 1

class Bits(IntFlag):
    LOW = 1
    HIGH = 0x100

class Pair(NamedTuple):
    end: int
    weight: int

PAIR = Entry(Pair, PlainAddress("end"), Integer("weight", 3))

class Everything(ExtensionMessage, frozen=True):
    name, code = "every-kind", 0xEF
    offset: int
    delay: float
    on: bool
    colour: int
    bits: int
    group: int
    second: int
    route: tuple
    pairs: tuple
    best: Pair
    note: bytes
    rest: bytes
    layout = (
        Integer("offset", 2, signed=True), Quantity("delay", 2, scale=1000), Boolean("on"),
        Enumerated("colour", codes=Colour, size=2), Flags("bits", bits=Bits, size=2), Padding(),
        EncodedGroup("group"), EncodedGroup("second"), Count("route"), Count("pairs", 2),
        Length("best"), Length("note", 1), Repeated("route", Integer("step", 1)),
        Repeated("pairs", PAIR), Nested("best", PAIR), Bytes("note", label='A "note"'),
        Bytes("rest"),
    )

MESSAGES = (Everything,)
CAPABILITY = 1 << 31
HELLO_OPTIONS = (HelloOption(65200, Integer("interval", 2)),)
"""
EVERY_BODY = bytes.fromhex(
    "fffe 05dc 01 0001 0101 00 01000020ef010101 01000020ef010102"
    "02 0001 0007 02 0809 0a000001000005 0a000002000006 abcd ef"
)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a module on Python's path, and forgets it after the test."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}{os.pathsep}{Path(pimd.__file__).parents[1]}")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    names = []

    def write(name, source):
        (tmp_path / f"{name}.py").write_text(source)
        sys.path_importer_cache.pop(str(tmp_path), None)
        names.append(name)

    yield write
    catalog.load.cache_clear()
    for name in names:
        sys.modules.pop(name, None)


@pytest.fixture
def capture(install, tmp_path):
    install("ping", PING)
    install("every", EVERY_KIND)
    hello = pim.Hello(options=((65100, b"\x80\0\0\0"), (65200, b"\0\5")))
    messages = pim.Unknown(15, 0xE0, PING_BODY), pim.Unknown(15, 0xEF, EVERY_BODY), hello
    packets = (samples.packet(samples.SENDER, samples.ROUTER, each) for each in messages)
    (tmp_path / "c.pcap").write_bytes(pcap(map(ip.encode, packets)))
    return str(tmp_path / "c.pcap")


BOTH = ["--extension", "ping", "--extension", "every"]


def python(script, **options):
    return subprocess.check_output([sys.executable, "-c", script], text=True, **options)


def test_the_codec_reads_and_writes_the_described_bytes(capture):
    known = catalog.load("ping", "every")
    ping, every = known.by_name["ping"], known.by_name["every-kind"]
    message = pim.decode(pim.encode(ping(7, (0x0A000001,))))
    assert message == pim.Unknown(15, 0xE0, PING_BODY)
    assert (ping.matches(message), every.matches(message)) == (True, False)
    assert ping.decode(message) == ping(7, (0x0A000001,))
    assert every.decode(pim.Unknown(15, 0xEF, EVERY_BODY)).body() == EVERY_BODY
    with pytest.raises(ValueError, match=r"sequence.*65536 does not fit in 16 bits"):
        ping(65536).body()


def test_pimd_decode_shows_a_users_messages(capture, capsys):
    assert main(["decode", capture]) == 0
    assert "unsupported (PIM type 15.14)" in capsys.readouterr().out
    assert main(["decode", *BOTH, capture]) == 0
    assert [line.split("  ")[-1] for line in capsys.readouterr().out.splitlines()] == [
        "ping sequence 7, path 10.0.0.1",
        "every-kind 239.1.1.1, offset -2, delay 1.5, on, colour dark-red, bits low high, "
        "second 239.1.1.2, route 8 9, [end 10.0.0.1, weight 5], best [end 10.0.0.2, weight 6], "
        "note abcd, rest ef",
        "hello option 65100 (capabilities), option 65200 (interval)",
    ]
    main(["decode", *BOTH, "--json", capture])
    row = json.loads(capsys.readouterr().out.splitlines()[0])
    assert (row["type"], row["sequence"], row["path"]) == ("ping", 7, ["10.0.0.1"])


def test_a_users_messages_get_scapy_layers(capture):
    script = """
from pimd.layers import PIM, PIMAddress, layers_of
ping, every = layers_of("ping"), layers_of("every")
for layer in (
    ping.PIMPing(sequence=7, path=[PIMAddress(address="10.0.0.1")]),
    every.PIMEveryKind(
        offset=-2, delay=1500, on=1, colour="dark-red", bits="low+high", group="239.1.1.1",
        second="239.1.1.2", route_=[8, 9], best_end="10.0.0.2", best_weight=6, note=b"\\xab\\xcd",
        pairs=[every.PIMEveryKindPairsEntry(end="10.0.0.1", weight=5)], rest=b"\\xef",
    ),
):
    data = bytes(PIM() / layer)
    print(data[:2].hex(), data[4:].hex(), PIM(data).lastlayer().name)
"""
    assert python(script).splitlines() == [
        f"2fe0 {PING_BODY.hex()} PIM Ping",
        f"2fef {EVERY_BODY.hex()} PIM Every Kind",
    ]


@needs_tshark
def test_tshark_shows_a_users_messages(capture, capsys, tmp_path):
    assert main(["dissector", *BOTH]) == 0
    path = Path(capsys.readouterr().out.strip())
    assert path.is_relative_to(tmp_path / "cache")
    assert path.parent.stat().st_mode & 0o777 == 0o700
    expected = {"ping.sequence": "7", "ping.router": "10.0.0.1", "capabilities.every": "1"}
    own = {"offset": "-2", "delay": "1500", "on": "1", "colour": "1", "bits.high": "1"}
    own |= {"second": "239.1.1.2", "step": "8,9", "end": "10.0.0.1", "weight": "5"}
    own |= {"best_end": "10.0.0.2", "note": "abcd", "rest": "ef", "interval": "5"}
    expected |= {f"every.{name}": value for name, value in own.items()}
    command = ["tshark", "-r", capture, "-X", f"lua_script:{path}", "-Tfields", "-e_ws.malformed"]
    shown = subprocess.check_output([*command, *(f"-epimd.{n}" for n in expected)], text=True)
    shown = shown.replace("True", "1")  # versions of tshark differ in how they print it
    columns = zip(*(line.split("\t") for line in shown.splitlines()), strict=True)
    assert ["".join(column) for column in columns] == ["", *expected.values()]


@needs_tshark
def test_a_users_messages_work_over_ipv6(install, tmp_path, capsys):
    option = 'HELLO_OPTIONS = (HelloOption(65200, PlainAddress("owner")),)'
    install("every", EVERY_KIND + option)
    layout = fields.Entry(kind := catalog.load("every").by_name["every-kind"], *kind.layout)
    messages = samples.example(layout, IPV6), pim.Hello(options=((65200, IPV6.pack(samples.RP6)),))
    packets = (samples.packet(samples.SENDER6, samples.ROUTER6, each) for each in messages)
    (capture := tmp_path / "c.pcap").write_bytes(pcap(map(ip.encode, packets)))
    assert main(["dissector", "--extension", "every"]) == 0
    command = ["tshark", "-r", capture, "-X", f"lua_script:{capsys.readouterr().out.strip()}"]
    command += [f"-epimd.every.{name}" for name in ("group_ip6", "best_weight", "owner_ip6")]
    shown = subprocess.check_output([*command, "-Tfields"], text=True)
    assert shown.split() == ["ff0e::1", "32", "2001:db8::1"]


def test_the_dissector_in_the_package_is_current(tmp_path, capsys):
    main(["dissector", "--output", str(tmp_path / "new.lua")])
    assert capsys.readouterr().out == f"{tmp_path / 'new.lua'}\n"
    current = (tmp_path / "new.lua").read_text() == dissector.BUNDLED.read_text()
    assert current, "run scripts/build-dissector"
    assert main(["dissector", "--output", str(tmp_path / "no" / "new.lua")]) == 1
    assert "new.lua: cannot write the dissector: No such file" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("(Ping,)", "(Ping, Ping)", "Ping uses code 0xE0 of PIM type 15, as Ping of ping does"),
        ('"ping"', '"hello"', 'Ping uses the name "hello", as pimd itself does'),
        ("(Ping,)", "Ping", "MESSAGES must be a tuple"),
        ("(Ping,)", "(int,)", "which is no ExtensionMessage class"),
        ("(Ping,)", "(Ping,)\nCAPABILITY = 17", "CAPABILITY must be one bit"),
        ("0xE0", "0x1E0", "Ping: it needs a code of one byte"),
        ('"sequence"', '"seq"', "the attribute 'sequence' needs exactly one field"),
        ("sequence", "time", "'time' cannot be the name of an attribute"),
        ('Count("path")', 'Count("hops")', "Count('hops') needs a later Repeated('hops')"),
        ('"sequence", 2', '"sequence", 16', "the size of 'sequence' must be one of"),
        ('"router"', '"sequence"', "different types have the filter name pimd.ping.sequence"),
        ("MESSAGES =", "1 / 0\nMESSAGES =", "ping.py:13: ZeroDivisionError"),
        ("MESSAGES =", "import absent\nMESSAGES =", "No module named 'absent'"),
        ("MESSAGES =", "MESSAGES = =", "SyntaxError"),
    ],
)
def test_a_wrong_description_gets_a_clear_error(install, capsys, old, new, cause):
    install("ping", PING.replace(old, new))
    assert main(["dissector", "--extension", "ping"]) == 1
    error = capsys.readouterr().err
    assert error.startswith('pimd: extension "ping": ')
    assert cause in error


def test_a_missing_module_gets_a_clear_error():
    with pytest.raises(InputError, match="no such module on Python's path"):
        discovery.part("absent.module", "messages")
    with pytest.raises(InputError, match="the name of a Python module"):
        discovery.part("ping.py", "messages")
    assert discovery.part("pimd.wire", "absent") is None


@pytest.mark.parametrize("message", samples.extension_messages(), ids=lambda m: m.name)
def test_every_bundled_message_survives_the_codec_and_any_cut(message):
    from pimd import layers

    body = message.body()
    assert catalog.load().decode(pim.decode(pim.encode(message))) == message
    dissected = IP(ip.encode(samples.packet(samples.SENDER, samples.ROUTER, message)))
    assert type(dissected.lastlayer()).__name__ in layers.__all__
    with pytest.raises(DecodeError) as caught:
        message.decode(pim.Unknown(message.type, message.code, body[:-1]))
    assert caught.value.reason == "truncated"


def test_the_codecs_do_not_import_scapy():
    script = "import sys; from pimd.extensions import catalog; catalog.load().decoders\n"
    assert python(script + "print('scapy' in sys.modules)") == "False\n"


@pytest.mark.parametrize("name", [each.name for each in catalog.load().extensions if each.messages])
def test_the_tools_work_without_an_extensions_folder(name, tmp_path):
    shutil.copytree(Path(pimd.__file__).parent, tmp_path / "pimd")
    shutil.rmtree(tmp_path / "pimd" / "extensions" / name)
    (tmp_path / "c.pcap").write_bytes(pcap(map(ip.encode, samples.extension_packets())))
    script = """
import pimd.layers
from pimd.cli.main import main
assert main(["decode", "--json", "c.pcap"]) == main(["dissector", "--output", "d.lua"]) == 0
"""
    *rows, _ = python(script, cwd=tmp_path).splitlines()
    gone = catalog.Formats(f"pimd.extensions.{name}").messages
    expected = ["unsupported" if kind in gone else kind.name for kind in catalog.load().messages]
    assert [json.loads(row)["type"] for row in rows] == expected
    if shutil.which("tshark"):
        command = ["tshark", "-r", "c.pcap", "-X", "lua_script:d.lua", "-Tfields", "-epimd.message"]
        shown = subprocess.check_output(command, cwd=tmp_path, text=True).split()
        assert len(shown) == len(expected) - len(gone)
