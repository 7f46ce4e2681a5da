"""The fuzz targets for IPv6, and the inputs that they start from."""

import io
import json
import struct
from contextlib import suppress

from pimd.core import io as core_io
from pimd.core.explain import explain
from pimd.core.show import TOPICS, show
from pimd.extensions import catalog
from pimd.wire import ip, mld, pim
from pimd.wire.address import ANY, IPV6, family_of
from pimd.wire.errors import DecodeError
from tests.core.test_ipv6 import DOWN, NEIGHBOR, OWN, OWN_DOWN, SOURCE, UP, Bench
from tests.wire import samples
from tests.wire.mutator import resummed
from tests.wire.samples import G6, IPV6_ENDS, RP6, S6

PAUSES = [0, 0, 0.1, 1, 3, 20, 70, 250]
STEP = struct.Struct("!BBH")  # who sends what kind of packet, what happens next, and its length
# The first byte of a step has the sender in bits 0 and 1, the destination in 2 and 3, and then:
IS_MLD, IS_DOWNSTREAM, IS_WHOLE_PACKET = 16, 32, 64
SENDERS = [NEIGHBOR, NEIGHBOR + 8, RP6, ANY]
DESTINATIONS = [IPV6.all_pim_routers, IPV6.report_routers, OWN_DOWN, OWN]
# A Hop-by-Hop header, Destination Options, and a Segment Routing Header that is followed by PIM.
HEADERS = bytes.fromhex("3c00 0104 00000000  2b00 0104 00000000  6702 0401 00000000") + bytes(16)


def packets():
    """Sound packets of every kind. The last ones have extension headers, and are fragments."""
    found = [*map(ip.encode, samples.packets(**IPV6_ENDS) + samples.extension_packets(IPV6))]
    register = pim.encode(pim.Register(found[0]), S6, RP6)
    with_headers = ip.encode(ip.Packet(S6, RP6, 0, ttl=8, payload=HEADERS + register))
    udp = ip.encode(ip.Packet(S6, G6, 17, ttl=8, payload=bytes(4) + b"\0\x20" + bytes(26)))
    return [*found, udp, with_headers, *ip.fragment_at_source(with_headers, 160, 1)]


def decoders(data):
    """A decoder raises only DecodeError, and what it accepts survives another trip."""
    for codec in (pim, mld):
        try:
            message = codec.decode(resummed(codec.PROTOCOL, data, S6, RP6), S6, RP6)
        except DecodeError:
            continue
        if isinstance(message, pim.Unknown):
            with suppress(DecodeError):
                message = catalog.load().decode(message) or message
        encoded = codec.encode(message, S6, RP6)
        assert codec.encode(codec.decode(encoded, S6, RP6), S6, RP6) == encoded
    if ip.is_ipv6(data):
        _change_packet(data)


def _change_packet(packet):
    """Whatever is done to a valid packet gives valid packets."""
    ip.datagram_identity(packet)
    onward = ip.forwarded(packet)
    with suppress(DecodeError):
        ip.decode(packet)
    if onward is None:
        return
    assert ip.identity(onward) == ip.identity(packet)
    changed = [ip.finished(onward), ip.before_forwarding(onward), *ip.segments(onward, 8)]
    if not ip.is_fragment(onward):
        changed += [ip.shortened(onward, 60), *ip.fragment(onward, 100)]
    for each in changed:
        ip.validate(each)


def decoder_seeds():
    messages = samples.packets(**IPV6_ENDS) + samples.extension_packets(IPV6)
    return [*(each.payload for each in messages), *packets()]


class _Router(Bench):
    """An IPv6 router that is a candidate BSR and RP. It checks all that it sends."""

    def __init__(self):
        candidate = {"address": "2001:db8:2::5"}
        limits = dict.fromkeys(("groups", "sources", "rp_mappings"), 8) | {"routes": 16}
        super().__init__(candidate_bsr=candidate, candidate_rp=candidate, limits=limits)
        self.entries = {}

    def drain(self):
        for output in self.router.drain():
            if isinstance(output, core_io.Send):
                ends = output.source, output.destination
                assert {family_of(each) for each in ends} == {IPV6}
                (pim if output.protocol == pim.PROTOCOL else mld).decode(output.payload, *ends)
            elif isinstance(output, core_io.Forward):
                self.entries[output.source, output.group] = output.entry
            elif isinstance(output, core_io.Event):
                assert "0.0.0.0" not in json.dumps(output.fields)

    def run(self, seconds):
        self.drain()
        end = self.now + seconds
        while (deadline := self.router.deadline()) is not None and deadline <= end:
            self.now = max(self.now, deadline)
            self.router.advance()
            self.drain()
        self.now = end

    def data(self, index, source):
        """A data packet arrives, and the plane reports it if its entry says so."""
        packet = ip.encode(ip.Packet(source, G6, 253, ttl=8, payload=str(self.now).encode()))
        if not (entry := self.entries.get((source, G6))):
            self.router.upcall(core_io.Upcall(core_io.Reason.MISS, source, G6, index))
        elif index != entry.iif or entry.punt:
            reason = core_io.Reason.PUNT if index == entry.iif else core_io.Reason.WRONG_INTERFACE
            self.router.upcall(core_io.Upcall(reason, source, G6, index, packet))


def router(data):
    """Whatever an IPv6 router hears, it sends valid messages, can be shown, and stops clean."""
    net, stream = _Router(), io.BytesIO(data)
    net.pim(DOWN, pim.Hello(pim.FOREVER, dr_priority=0))
    net.run(15)
    while len(head := stream.read(STEP.size)) == STEP.size:
        kind, then, length = STEP.unpack(head)
        packet = stream.read(length)
        if not kind & IS_WHOLE_PACKET:
            ends = SENDERS[kind & 3], DESTINATIONS[kind >> 2 & 3]
            protocol = mld.PROTOCOL if kind & IS_MLD else pim.PROTOCOL
            payload, alert = resummed(protocol, packet, *ends), protocol == mld.PROTOCOL
            packet = ip.encode(ip.Packet(*ends, protocol, payload=payload, router_alert=alert))
        net.router.receive(DOWN if kind & IS_DOWNSTREAM else UP, packet)
        net.drain()
        if then & 8:
            net.data(DOWN if then & 16 else UP, SOURCE if then & 32 else S6)
        net.run(PAUSES[then % len(PAUSES)])
    shown = (show(net.router, topic) for topic in TOPICS)
    json.dumps([rows if isinstance(rows, dict) else list(rows) for rows in shown], allow_nan=False)
    explain(net.router, G6, S6)
    net.router.stop()
    net.drain()
    assert (any(net.entries.values()), net.router.deadline()) == (False, None)


def step(packet, then=0x3B):
    """Return the input that gives the router a sample's payload, from a sender that it accepts."""
    if packet.protocol == mld.PROTOCOL:
        kind = IS_MLD | IS_DOWNSTREAM | DESTINATIONS.index(IPV6.report_routers) << 2
    elif packet.destination == IPV6.all_pim_routers:
        kind = 0 if packet.payload[:1] == b"\x24" else IS_DOWNSTREAM  # the BSR is upstream
    else:
        kind = SENDERS.index(RP6) | DESTINATIONS.index(OWN_DOWN) << 2
    return STEP.pack(kind, then, len(packet.payload)) + packet.payload


def router_seeds():
    steps = [step(each) for rp in (OWN_DOWN, RP6) for each in samples.packets(NEIGHBOR, OWN, rp)]
    steps += [STEP.pack(IS_WHOLE_PACKET, 0, len(each)) + each for each in packets()[-4:]]
    return [b"".join(steps[start : start + 6]) for start in range(len(steps))]
