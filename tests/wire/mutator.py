"""A seeded, finite stream of damaged control packets.

Only the PIM, IGMP or MLD payload is damaged: the IP addresses stay those given, so the packets go
nowhere but to the router under test. Most get a right checksum again, or they would all stop at
the first check.
"""

from random import Random

from msgspec.structs import replace

from pimd.wire import checksum, pim
from pimd.wire.address import ANY, IPV6, family_of
from tests.wire import samples

EDGES = (0, 1, 2, 4, 31, 32, 33, 0x7F, 0x80, 0xE0, 0xFE, 0xFF)
MAX_PAYLOAD = 1400


def mutants(count, seed=0, *, sender=samples.SENDER, router=samples.ROUTER, rp=samples.RP):
    """Yield `count` ip.Packets from `sender`. Every 50th is a sound Hello, to stay a neighbour."""
    rng, originals = Random(seed), samples.packets(sender, router, rp)
    for number in range(count):
        if number % 50 == 0:
            yield originals[0]
            continue
        original = rng.choice(originals)
        payload = bytearray(original.payload)
        for _ in range(rng.choice((1, 1, 1, 2, 3, 8))):
            damage(rng, payload, rng.choice(originals).payload)
        payload = bytes(payload[:MAX_PAYLOAD])
        if rng.random() < 0.9:
            payload = resummed(original.protocol, payload, sender, original.destination)
        yield replace(original, payload=payload)


def resummed(protocol, payload, source=ANY, destination=ANY):
    """The payload with its checksum made right. IPv6 needs the packet's addresses for that."""
    if len(payload) < 4:
        return payload
    covered = 8 if protocol == pim.PROTOCOL and payload[0] == 0x21 else len(payload)
    data, pseudo = payload[:2] + bytes(2) + payload[4:covered], 0
    if family_of(destination) is IPV6:
        pseudo = checksum.pseudo_header(source, destination, protocol, len(data))
    return checksum.fill(data, 2, pseudo) + payload[covered:]


def damage(rng, data, other):
    """Change the bytearray in one random way. `other` has bytes that may be spliced in."""
    at = rng.randrange(len(data)) if data else 0
    match rng.randrange(8) if data else 4:
        case 0:
            data[at] ^= 1 << rng.randrange(8)
        case 1:
            data[at] = rng.choice(EDGES)
        case 2:
            data[at] = rng.randrange(256)
        case 3:
            del data[at:]
        case 4:
            data[at:at] = rng.randbytes(rng.randint(1, 16))
        case 5:
            del data[at : at + rng.randint(1, 8)]
        case 6:
            data += data[at:] * rng.randint(1, 8)
        case 7:
            data[at:] = other[rng.randrange(len(other)) :]
