"""The fuzz target for BFD: a router whose neighbour sends any bytes to the BFD port."""

import io
import json

from pimd.extensions import udp
from pimd.extensions.bfd import packet
from pimd.extensions.bfd.packet import Control, State
from pimd.wire.address import parse_address
from tests.extensions.bfd.bench import BfdBench

PAUSES = [0, 0, 0.01, 0.2, 1, 5, 120]
OURS = 0xFFFFFFFF  # as Your Discriminator, it stands for the session's own
PAYLOADS = [
    packet.encode(Control(state, 0, 3, 7, OURS, 50_000, 50_000, **flags))
    for state in (State.DOWN, State.INIT, State.UP, State.ADMIN_DOWN)
    for flags in ({}, {"poll": True}, {"final": True}, {"demand": True})
]


def packets():
    """Yield each payload in an IPv4 and in an IPv6 packet."""
    for ends in ("10.0.0.1", "10.0.0.2"), ("fe80::1", "fe80::2"):
        source, destination = map(parse_address, ends)
        for data in PAYLOADS:
            yield udp.Datagram(1, source, 49152, destination, packet.PORT, data, 255).packet()


def step(data, then=0):
    """Encode one step of `router`'s input: what happens next, a length and a payload."""
    return bytes([then, len(data[:255])]) + data[:255]


def router(data):
    """Whatever arrives, the router sends valid packets, can be shown, and stops clean."""
    net, stream = BfdBench(), io.BytesIO(data)
    while len(head := stream.read(2)) == 2:
        payload = stream.read(head[1])
        if payload[8:12] == OURS.to_bytes(4) and net.show("bfd"):
            payload = payload[:8] + net.row()["discriminator"].to_bytes(4) + payload[12:]
        net.deliver(payload)
        net.run(PAUSES[head[0] % len(PAUSES)])
        net.drained()
        if head[0] & 0x80:
            net.hello("lan0", 1)
    json.dumps(net.show("bfd"), allow_nan=False)
    net.explain()
    net.router.stop()
    net.drain()
    for request in net.requests(udp.Repeat):
        packet.decode(request.datagram.data)
        assert request.count == 0 or request.shortest > 0.2
    assert net.router.deadline() is None


def router_seeds():
    return [step(PAYLOADS[4]) + step(data, then) for data in PAYLOADS for then in (2, 0x84)]
