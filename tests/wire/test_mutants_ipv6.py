"""Damaged IPv6 packets: the decoders name each fault, and a router survives them all."""

from collections import Counter
from random import Random

from fuzz import ipv6
from pimd.wire import membership, mld, pim
from pimd.wire.address import IPV6
from pimd.wire.errors import DecodeError
from tests.wire.mutator import damage, mutants
from tests.wire.samples import IPV6_ENDS
from tests.wire.test_properties import REASONS


def outcome(packet):
    ipv6.decoders(packet.payload)
    try:
        if packet.protocol == mld.PROTOCOL:
            return mld.name_of(membership.decode(packet))
        return pim.decode(packet.payload, packet.source, packet.destination).name
    except DecodeError as error:
        return error.reason


def test_mutants_reach_every_message_and_every_reason_and_nothing_else():
    seen = Counter(map(outcome, mutants(6000, **IPV6_ENDS)))
    assert set(seen) == {*REASONS, *pim.NAMES, *membership.names(IPV6), "unknown"}


def test_damaged_extension_headers_are_read_or_refused():
    rng, originals = Random(0), ipv6.packets()[-5:]
    for _ in range(3000):
        packet = bytearray(rng.choice(originals))
        damage(rng, packet, rng.choice(originals))
        ipv6.decoders(bytes(packet))


def test_a_router_that_receives_mutants_stops_cleanly():
    packets = enumerate(mutants(2000, **IPV6_ENDS))
    ipv6.router(b"".join(ipv6.step(each, then=number % 8 * 8 + 2) for number, each in packets))
