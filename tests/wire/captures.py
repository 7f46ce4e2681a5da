"""Writes capture files by hand, and asks tshark what they hold."""

import shutil
import struct
import subprocess
from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

import pytest

SHARED = Path(__file__).parents[3] / "shared" / "captures"
ETHERNET, RAW = 1, 101

needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")


def pcap(frames, link_type=RAW, order="<", nanoseconds=False):
    """Frame n comes at n + 0.5 seconds."""
    magic, half = (0xA1B23C4D, 500_000_000) if nanoseconds else (0xA1B2C3D4, 500_000)
    return struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, 65535, link_type) + b"".join(
        struct.pack(order + "IIII", number, half, len(frame), len(frame)) + frame
        for number, frame in enumerate(frames, 1)
    )


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    size = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + size + body + size


def section(taps, frames, order="<"):
    """A pcapng section. Taps are (link type, name); frames are (tap, milliseconds, bytes)."""
    data = block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order)
    for link_type, name in taps:
        name = name.encode()
        options = struct.pack(order + "HH", 2, len(name)) + name + bytes(-len(name) % 4)
        options += struct.pack(order + "HHB3x", 9, 1, 3) + bytes(4)
        data += block(1, struct.pack(order + "HxxI", link_type, 0) + options, order)
    for tap, time, frame in frames:
        head = struct.pack(order + "5I", tap, 0, time, len(frame), len(frame))
        data += block(6, head + frame, order)
    return data


def dissect(path):
    """For each frame, every value that tshark shows, in order, by the field's name."""
    command = ["tshark", "-n", "-r", path, "-T", "pdml"]
    command += ["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"]
    output = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout
    frames = []
    for packet in ElementTree.fromstring(output).iter("packet"):
        fields = defaultdict(list)
        for field in packet.iter():
            fields[field.get("name")].append(field.get("show"))
        frames.append(fields)
    return frames
