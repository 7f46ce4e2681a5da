"""BFD's packets: tshark reads what we write, and damaged ones are refused by name."""

import io
from collections import Counter
from random import Random

from fuzz import bfd
from pimd.cli.decode import capture, rows_of, text
from pimd.extensions import udp
from pimd.extensions.bfd import packet
from pimd.extensions.bfd.packet import Control, State
from pimd.wire import ip
from pimd.wire.address import parse_address
from pimd.wire.errors import DecodeError
from tests.wire.captures import dissect, needs_tshark, pcap
from tests.wire.mutator import damage

CONTROL = Control(State.INIT, 1, 3, 7, 9, 50_000, 60_000, poll=True)


def wrapped(data, ends=("10.0.0.1", "10.0.0.2"), port=packet.PORT):
    source, destination = map(parse_address, ends)
    return udp.Datagram(1, source, 49152, destination, port, data, 255).packet()


def rows(*packets):
    return list(rows_of(capture.frames(io.BytesIO(pcap(packets))), Counter()))


@needs_tshark
def test_tshark_reads_our_packets(tmp_path):
    data = packet.encode(CONTROL)
    (tmp_path / "bfd").write_bytes(pcap([wrapped(data), wrapped(data, ("fe80::1", "fe80::2"))]))
    expected = {
        "udp.checksum.status": 1,
        "bfd.version": 1,
        "bfd.sta": 2,
        "bfd.diag": 1,
        "bfd.flags.p": 1,
        "bfd.flags.f": 0,
        "bfd.detect_time_multiplier": 3,
        "bfd.my_discriminator": 7,
        "bfd.your_discriminator": 9,
        "bfd.desired_min_tx_interval": 50_000,
        "bfd.required_min_rx_interval": 60_000,
    }
    frames = dissect(tmp_path / "bfd")
    assert [{key: int(each[key][0], 0) for key in expected} for each in frames] == 2 * [expected]


def test_decode_shows_bfd_and_no_other_udp():
    data = packet.encode(CONTROL)
    others = wrapped(data, port=53), wrapped(data, ("10.0.0.1", "239.1.1.1"))
    fragments = [ip.fragment(wrapped(data + bytes(99), port=port), 68) for port in (53, 3784)]
    good, bad, reassembled = rows(
        wrapped(data), wrapped(data[:9]), *others, *fragments[0], *reversed(fragments[1])
    )
    assert text.summary(good) == text.summary(reassembled)
    assert text.summary(good) == (
        "init, diagnostic control-detection-time-expired, poll, tx 50 ms, rx 60 ms, "
        "detect-mult 3, my-discriminator 7, your-discriminator 9"
    )
    assert (bad["type"], bad["protocol"], bad["reason"]) == ("malformed", "bfd", "truncated")


def test_mutants_reach_every_state_and_reason_and_a_router_survives_them():
    rng, seen, steps = Random(0), set(), []
    for _ in range(1500):
        data = bytearray(rng.choice(bfd.PAYLOADS))
        damage(rng, data, rng.choice(bfd.PAYLOADS))
        steps.append(bfd.step(bytes(data), rng.choice([0, 0, 0, 2, 0x84])))
        try:
            seen.add(packet.decode(bytes(data)).state)
        except DecodeError as error:
            seen.add(error.reason)
    assert seen == {*State, "truncated", "bad-version", "bad-length", "bad-field"}
    bfd.router(b"".join(steps))


def test_decode_survives_damaged_headers():
    rng, originals = Random(0), list(bfd.packets())
    mutants = [bytearray(rng.choice(originals)) for _ in range(1500)]
    for mutant in mutants:
        damage(rng, mutant, rng.choice(originals))
    found = rows(*map(bytes, mutants))
    assert all(text.line(row, 0) for row in found)
    assert {"bfd", "malformed"} <= {row["type"] for row in found}
