import argparse
import gzip
import json
import os
import struct
import subprocess
import sys
from random import Random

import pytest

from pimd.cli import decode
from pimd.wire import igmp, ip, pim
from pimd.wire.address import ALL_PIM_ROUTERS
from tests.wire import samples
from tests.wire.captures import ETHERNET, RAW, block, pcap, section
from tests.wire.mutator import mutants
from tests.wire.samples import ROUTER, SENDER, G, S

HELLO = ip.encode(samples.packet(SENDER, ALL_PIM_ROUTERS, pim.Hello(105)))
DATA = ip.encode(ip.Packet(S, G, 17, payload=bytes(1480)))
BIG = ip.encode(samples.packet(SENDER, ROUTER, pim.Register(DATA)))
MACS = bytes(12)


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Decode these bytes. Gives the exit status, the rows or lines, and the errors."""
    monkeypatch.chdir(tmp_path)

    def run(data, *flags, name="x.pcap"):
        if data is not None:
            (tmp_path / name).write_bytes(data)
        parser = argparse.ArgumentParser()
        decode.add_arguments(parser)
        status = decode.run(parser.parse_args([name, *flags]))
        out, errors = capsys.readouterr()
        lines = out.splitlines()
        return status, [json.loads(line) for line in lines] if flags else lines, errors

    return run


def kinds(run, data):
    status, rows, errors = run(data, "--json")
    assert (status, errors) == (0, "")
    return [(row["frame"], row["type"]) for row in rows]


def test_a_row_names_its_frame_and_other_frames_are_left_out(run):
    assert run(pcap([DATA, HELLO]), "--json")[1] == [
        {
            "frame": 2,
            "type": "hello",
            "time": 2.5,
            "interface": None,
            "from": "10.0.3.1",
            "to": "224.0.0.13",
            "holdtime": 105,
            "lan_prune_delay": None,
            "dr_priority": None,
            "generation_id": None,
            "addresses": [],
            "options": [],
        }
    ]


def test_every_message_has_a_line_for_people(run):
    _, lines, _ = run(pcap(map(ip.encode, samples.packets())))
    assert lines[1].startswith("     2    1.000000  10.0.3.1 > 224.0.0.13  join-prune ")
    said = [line.rpartition("  ")[2] for line in lines]
    for expected in [
        "join-prune upstream 10.0.3.5, holdtime 210, join (*, 239.1.1.1) rp 10.255.0.1, "
        "prune (10.9.0.9, 239.1.1.1, rpt), join (10.9.0.9, 232.1.1.1), "
        "prune (10.9.0.10, 232.1.1.1)",
        "assert (10.9.0.9, 239.1.1.1), preference 110, metric 20",
        "register (10.9.0.9, 239.1.1.1), null, size 20",
        "register-stop (10.9.0.9, 239.1.1.1)",
        "candidate-rp address 10.0.3.1, priority 192, holdtime 150, 224.0.0.0/4, 239.192.0.0/14",
        "igmp-query v3 general, max-response 10.0, robustness 2, interval 125",
        "igmp-report v3 232.1.1.1 allow {10.9.0.9}",
        "igmp-leave v2 239.1.1.1",
    ]:
        assert expected in said


@pytest.mark.parametrize(
    ("link_type", "header"),
    [
        (ETHERNET, MACS + b"\x08\0"),
        (ETHERNET, MACS + b"\x81\0\0\5\x08\0"),
        (ETHERNET, MACS + b"\x88\xa8\0\5\x81\0\0\6\x08\0"),
        (113, bytes(14) + b"\x08\0"),
        (113, bytes(14) + b"\x81\0\0\5\x08\0"),
        (276, b"\x08\0" + bytes(18)),
        (0, b"\2\0\0\0"),
        (RAW, b""),
        (228, b""),
    ],
)
def test_link_types(run, link_type, header):
    assert kinds(run, pcap([header + HELLO + bytes(7), b"", header], link_type)) == [(1, "hello")]


def test_a_frame_that_is_not_ip_is_not_read_as_ip(run):
    status, rows, errors = run(pcap([MACS + b"\x08\6" + HELLO], ETHERNET))
    assert (status, rows, errors) == (0, [], "x.pcap: no PIM or IGMP packets\n")


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("nanoseconds", [False, True])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_pcap_in_every_form(run, order, nanoseconds, pack):
    _, (row,), _ = run(pack(pcap([HELLO], RAW, order, nanoseconds)), "--json")
    assert (row["type"], row["time"]) == ("hello", 1.5)


def test_pcapng_sections_each_have_their_own_interfaces_and_byte_order(run):
    taps = [(RAW, "r1-r2"), (ETHERNET, "Zürich")]
    data = section(taps, [(1, 1500, MACS + b"\x08\0" + HELLO), (0, 2000, HELLO)])
    data += block(5, bytes(12)) + block(3, struct.pack("<I", len(HELLO)) + HELLO)
    data += section([(RAW, "lan")], [(0, 250, HELLO)], ">")
    rows = [(r["frame"], r["interface"], r["time"]) for r in run(data, "--json")[1]]
    assert rows == [(1, "Zürich", 1.5), (2, "r1-r2", 2.0), (3, "r1-r2", None), (4, "lan", 0.25)]


def test_an_interfaces_name_cannot_drive_the_terminal(run):
    (line,) = run(section([(RAW, "a\x1b[2J\nb")], [(0, 0, HELLO)]))[1]
    assert "a?[2J?b 10.0.3.1" in line


def test_fragments_in_any_order_are_reported_at_the_frame_that_completes_them(run):
    one, two, three = ip.fragment(BIG, 600)
    _, rows, _ = run(pcap([three, one, one, HELLO, two]), "--json")
    assert [(row["frame"], row["type"]) for row in rows] == [(4, "hello"), (5, "register")]
    assert rows[1]["size"] == 1500


def test_fragments_seen_on_two_links_make_two_packets(run):
    frames = [(tap, 0, piece) for piece in ip.fragment(BIG, 1500) for tap in (0, 1)]
    data = section([(RAW, "a"), (RAW, "b")], frames)
    assert kinds(run, data) == [(3, "register"), (4, "register")]


def test_every_packet_that_lacks_a_fragment_is_reported(run):
    packets = [
        ip.Packet(S, ROUTER, pim.PROTOCOL, payload=bytes(99), identification=n) for n in range(300)
    ]
    _, rows, _ = run(pcap(ip.fragment(ip.encode(p), 68)[0] for p in packets), "--json")
    assert [(r["frame"], r["reason"]) for r in rows] == [(n + 1, "fragment") for n in range(300)]


@pytest.mark.parametrize(
    ("packet", "reason", "detail"),
    [
        (BIG[:96], "truncated", "only 96 of 1528 bytes were captured"),
        (HELLO[:-1] + b"\0", "bad-checksum", "wrong PIM checksum"),
        (HELLO[:8] + b"\2" + HELLO[9:], "bad-checksum", "wrong IP header checksum"),
    ],
    ids=["snapshot", "pim", "ip"],
)
def test_a_bad_packet_is_reported_and_the_next_is_read(run, packet, reason, detail):
    status, (bad, good), _ = run(pcap([packet, HELLO]), "--json")
    assert (bad["type"], bad["reason"], bad["detail"]) == ("malformed", reason, detail)
    assert (status, good["type"]) == (0, "hello")


def test_an_ip_checksum_left_to_the_device_is_no_fault(run):
    assert kinds(run, pcap([HELLO[:10] + bytes(2) + HELLO[12:]])) == [(1, "hello")]


def test_what_pimd_does_not_speak_is_named(run):
    frames = [
        ip.encode(samples.packet(SENDER, ALL_PIM_ROUTERS, pim.Unknown(9, 0, bytes(32)))),
        ip.encode(samples.packet(SENDER, ALL_PIM_ROUTERS, pim.Unknown(14, 0x30, b""))),
        ip.encode(ip.Packet(SENDER, G, igmp.PROTOCOL, payload=b"\x14\4" + bytes(6))),
    ]
    _, rows, _ = run(pcap(frames), "--json")
    assert {row["type"] for row in rows} == {"unsupported"}
    assert [row["detail"] for row in rows] == [
        "PIM State Refresh",
        "PIM type 14.3",
        "PIMv1",
    ]


TWO = pcap([HELLO, HELLO])
TWO_NG = section([(RAW, "a")], [(0, 0, HELLO)] * 2)


@pytest.mark.parametrize(
    ("data", "frames", "error"),
    [
        (None, 0, "No such file or directory"),
        (b"", 0, "empty"),
        (b"name: diamond\n", 0, "not a pcap or pcapng capture"),
        (TWO[:10], 0, "the capture is cut short before its first frame"),
        (TWO[:-1], 1, "the capture is cut short after frame 1"),
        (TWO + b"\0", 2, "the capture is cut short after frame 2"),
        (TWO + b"\xff" * 16, 2, "the capture is damaged after frame 2"),
        (gzip.compress(TWO)[:-4], 2, "the capture is cut short after frame 2"),
        (TWO_NG[:-1], 1, "the capture is cut short after frame 1"),
        (TWO_NG[:-1] + b"\1", 1, "the capture is damaged after frame 1"),
        (section([], [(0, 0, HELLO)]), 0, "the capture is damaged before its first frame"),
        (pcap([HELLO] * 3, 105), 0, "3 frames of link type 105 left out; pimd reads Ethernet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gives_what_it_holds_and_then_says_what_is_wrong(run, data, frames, error):
    status, lines, errors = run(data)
    assert (status, len(lines)) == (1, frames)
    assert errors.startswith(f"x.pcap: {error}")


@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_every_mutant_gets_exactly_one_line(run, flags):
    status, lines, _ = run(pcap(map(ip.encode, mutants(3000))), *flags)
    assert (status, len(lines)) == (0, 3000)


@pytest.mark.parametrize(
    "sound", [TWO, TWO_NG, gzip.compress(TWO_NG, mtime=0)], ids=["pcap", "pcapng", "gzip"]
)
def test_a_damaged_file_never_fails_without_a_message(run, sound):
    rng = Random(0)
    for at in range(len(sound)):
        status, _, errors = run(sound[:at] + rng.randbytes(1) + sound[at + 1 :])
        assert status == 0 or errors.startswith("x.pcap: ")


def test_a_piped_capture_is_decoded_as_it_comes_and_a_closed_output_is_no_error():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-m", "pimd", "decode", "-", "--json"]
    environment = os.environ | {"PYTHONUNBUFFERED": ""}
    with subprocess.Popen(command, env=environment, **pipes) as child:
        child.stdin.write(pcap([HELLO]))
        child.stdin.flush()
        assert json.loads(child.stdout.readline())["type"] == "hello"
        child.stdout.close()
        child.stdin.write(pcap([HELLO])[24:])
        child.stdin.close()
        assert (child.stderr.read(), child.wait()) == (b"", 0)
