"""What each fuzz target does with an input, and the inputs that it starts from."""

import io
import json
import struct
from collections import Counter
from contextlib import suppress

from fuzz import bfd, ipv6
from pimd.cli.decode import capture, rows_of, text
from pimd.config.model import Limits
from pimd.core.show import TOPICS
from pimd.extensions import catalog
from pimd.wire import igmp, ip, pim
from pimd.wire.address import ALL_PIM_ROUTERS
from pimd.wire.errors import DecodeError
from tests.core.bench import INDEX, LOCAL_S, S, at
from tests.core.rp.domain import OWN, RP1, Domain
from tests.wire import samples
from tests.wire.captures import ETHERNET, RAW, pcap, section
from tests.wire.mutator import resummed

NEIGHBORS = [("lan0", 1), ("lan0", 9), ("rp0", 1), ("src0", 1)]
PAUSES = [0, 0, 0.1, 1, 3, 20, 70, 250]
STEP = struct.Struct("BBB")  # who sends what kind of packet, what happens next, and its length
IS_IGMP, IS_UNICAST = 4, 8
OTHER_FORMATS = [
    "05 11 00 07 03 04 0000 81820405023f46",  # a Linkcast header
    "0010 0200 000c 0000 0008 0201 ef010101",  # a BGMP UPDATE
    "ff" * 16 + "0019 02 0002 080a 0000",  # a BGP UPDATE
    "04 0003",  # an MSDP KeepAlive
    "01 0020 02 0aff0002 00000020 ef010101 0a000102 00000020 ef010102 0a000102",  # an MSDP SA
    # An MSDP SA with a data packet.
    "01 0028 01 0aff0002 00000020 ef010101 0a000102 45000014 00000000 4011 7fd5 0a000102 ef010101",
]


def decoders(data):
    """A decoder raises only DecodeError, and what it accepts survives another trip."""
    for codec in (pim, igmp):
        try:
            message = codec.decode(resummed(codec.PROTOCOL, data))
        except DecodeError:
            continue
        if isinstance(message, pim.Unknown):
            with suppress(DecodeError):
                message = catalog.load().decode(message) or message
        encoded = codec.encode(message)
        assert codec.encode(codec.decode(encoded)) == encoded
    for decoder in catalog.load().decoders:
        with suppress(DecodeError):
            if isinstance(decoder, catalog.IpDecoder | catalog.UdpDecoder):
                decoder.read(data)
            elif (size := decoder.length(bytearray(data))) and size <= len(data):
                decoder.read(data[:size], {}, {})
    ip.identity(data)
    ip.forwarded(data)
    with suppress(DecodeError):
        ip.fragment(data, 68)
        ip.decode(data)


def decoder_seeds():
    packets = samples.packets() + samples.extension_packets()
    seeds = [seed for packet in packets for seed in (packet.payload, ip.encode(packet))]
    return [*seeds, *map(bytes.fromhex, OTHER_FORMATS), *bfd.PAYLOADS]


def captures(data):
    """`pimd decode` prints valid JSON, and fails only with its own message."""
    with suppress(capture.CaptureError):
        for row in rows_of(capture.frames(io.BytesIO(data)), Counter()):
            json.dumps(row, allow_nan=False)
            text.line(row, 0.0)


def capture_seeds():
    for packet in map(ip.encode, samples.packets() + samples.extension_packets()):
        unsummed = packet[:10] + bytes(2) + packet[12:]
        yield pcap(ip.fragment(packet, 68), RAW)
        yield section([(ETHERNET, "eth0")], [(0, 1, bytes(12) + b"\x08\0" + unsummed)])
    yield from (pcap([packet], RAW) for packet in bfd.packets())
    packets = ipv6.packets()
    yield from (pcap([packet], RAW) for packet in packets)
    yield pcap([bytes(12) + b"\x86\xdd" + packet for packet in packets[-4:]], ETHERNET)


def router(data):
    """Whatever a router hears, it sends valid messages, can be shown, and stops clean."""
    limits = Limits(groups=8, sources=8, routes=16, rp_mappings=8)
    net, stream = Domain(bsr={}, rp={}, limits=limits), io.BytesIO(data)
    net.run(15)
    while len(head := stream.read(STEP.size)) == STEP.size:
        kind, then, length = STEP.unpack(head)
        name, host = NEIGHBORS[kind % len(NEIGHBORS)]
        protocol = igmp.PROTOCOL if kind & IS_IGMP else pim.PROTOCOL
        payload = resummed(protocol, stream.read(length))
        destination = OWN if kind & IS_UNICAST else ALL_PIM_ROUTERS
        packet = ip.Packet(at(name, host), destination, protocol, payload=payload)
        net.router.receive(INDEX[name], ip.encode(packet))
        net.drain()
        if then & 8:
            net.data(["rp0", "src0", "lan0", "host0"][then >> 4 & 3], LOCAL_S if then & 64 else S)
        net.run(PAUSES[then % len(PAUSES)])
    json.dumps([net.show(topic) for topic in TOPICS], allow_nan=False)
    net.explain(source=S)
    net.router.stop()
    net.drain()
    assert (net.entries, net.router.deadline()) == ({}, None)


def router_seeds():
    steps = []
    for rp in (OWN, RP1):
        for packet in samples.packets(sender=RP1, rp=rp):
            unicast = packet.destination == samples.ROUTER
            kind = IS_IGMP * (packet.protocol == igmp.PROTOCOL) | IS_UNICAST * unicast
            kind |= 2 * (packet.payload[0] == 0x24)  # a Bootstrap message must come from rp0
            steps.append(STEP.pack(kind, 0x1B, len(packet.payload)) + packet.payload)
    return [b"".join(steps[start : start + n]) for start in range(len(steps)) for n in (1, 6)]


TARGETS = {
    "decoders": (decoders, decoder_seeds),
    "captures": (captures, capture_seeds),
    "router": (router, router_seeds),
    "bfd": (bfd.router, bfd.router_seeds),
    "decoders6": (ipv6.decoders, ipv6.decoder_seeds),
    "router6": (ipv6.router, ipv6.router_seeds),
}
