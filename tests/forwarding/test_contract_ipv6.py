"""The behaviour that every plane must have in IPv6, and that IPv4 has no counterpart of."""

from pimd.core.io import Forward, Inject
from pimd.forwarding import too_big
from pimd.wire import ip
from pimd.wire.address import IPV6, format_address, parse_address
from tests.forwarding.rig import G6, S6, every_ipv6_plane, on_planes, run, udp

HOP_BY_HOP, DESTINATION_OPTIONS, ICMPV6, PIM = 0, 60, 58, 103


def with_options(packet, *kinds, size=8):
    """Insert extension headers of these kinds. Each has one option, which receivers skip."""
    for kind in reversed(kinds):
        header = bytes([packet[6], size // 8 - 1, 0x1E, size - 4]).ljust(size, b"\0")
        length = (len(packet) - 40 + size).to_bytes(2)
        packet = packet[:4] + length + bytes([kind]) + packet[7:40] + header + packet[40:]
    return packet


def message(protocol, kind, size=24):
    return ip.encode(ip.Packet(S6, G6, protocol, 8, payload=bytes([kind]).ljust(size, b"\0")))


@every_ipv6_plane
def test_extension_headers_and_icmp_pass_unchanged(rig):
    rig.set(0, [1])
    packets = [
        with_options(rig.udp(1), HOP_BY_HOP, DESTINATION_OPTIONS),
        with_options(rig.udp(2), DESTINATION_OPTIONS, size=256),
        message(ICMPV6, 128),  # an Echo Request
        # The second fragment's data begins with the type of an MLD Query.
        *rig.fragments(
            ip.encode(ip.Packet(S6, G6, ICMPV6, 8, payload=b"\x80" + b"\x82" * 2000)), 1500
        ),
    ]
    rig.send(0, *packets)
    assert rig.out() == {1: list(map(ip.forwarded, packets))}


@every_ipv6_plane
def test_small_scopes_and_link_local_sources_are_not_forwarded_even_with_an_entry(rig):
    groups = map(parse_address, ["ff00::1:1", "ff01::1:1", "ff02::1:1", "ff12::1:1", "ff32::1:1"])
    sources = map(parse_address, ["fe80::9", "febf::9", "::"])
    flows = [*((S6, group) for group in groups), *((source, G6) for source in sources)]
    rig.send(0, *(udp(source=source, group=group) for source, group in flows))
    assert {call.group for call in rig.upcalls()} <= {G6}
    realm_local = parse_address("ff03::1:1")
    flows.append((S6, realm_local))
    rig.plane.apply([Forward(*flow, rig.entry(0, [1])) for flow in flows])
    rig.send(0, *(udp(source=source, group=group) for source, group in flows))
    assert rig.out() == {1: [udp(group=realm_local, ttl=7)]}


@on_planes("ebpf", families=[IPV6])
def test_mld_and_pim_are_not_forwarded_even_behind_extension_headers(rig):
    rig.set(0, [1], punt=True)
    for packet in *(message(ICMPV6, kind) for kind in (130, 131, 132, 143)), message(PIM, 0x20):
        rig.send(0, packet, with_options(packet, HOP_BY_HOP, DESTINATION_OPTIONS))
    assert (rig.upcalls(), rig.out(), rig.plane.dropped()) == ([], {}, {})
    rig.send(0, with_options(message(PIM, 0x20), *[DESTINATION_OPTIONS] * 9))
    link_local = parse_address("fe80::9")
    rig.send(0, *[rig.udp(source=link_local)] * 3)
    assert (rig.upcalls(1)[0].source, rig.out()) == (link_local, {})  # the core then warns of it
    assert rig.plane.dropped() == {"bad-ipv6-header": 1, "unroutable-source": 3}


@on_planes("ebpf", families=[IPV6])
def test_a_packet_that_is_too_big_is_counted_and_its_source_is_told_at_a_limited_rate(
    rig, monkeypatch
):
    def told():
        rig.upcalls()
        out = rig.out()
        errors = [ip.decode(packet) for packet in out.pop(0, [])]
        assert {(error.protocol, error.destination) for error in errors} <= {(ICMPV6, S6)}
        return [(e.payload[:2], int.from_bytes(e.payload[4:8]), e.payload[8:]) for e in errors], out

    run("ip neighbor add fe80::99 lladdr 02:00:00:00:00:99 dev r0")
    run(f"ip route add {format_address(S6)} via fe80::99 dev r0")
    monkeypatch.setattr(too_big, "PERIOD", 600)
    rig.set_mtu(1, 1300)
    rig.set_mtu(2, 1400)
    rig.set(0, [1, 2, 3])
    fits, large = rig.udp(1, size=1300), [rig.udp(n, size=1500) for n in range(2, 22)]
    rig.send(0, fits, *large)
    errors, out = told()
    assert errors == [(b"\2\0", 1300, large[0][:1232])]
    assert {wire: len(packets) for wire, packets in out.items()} == {1: 1, 2: 1, 3: 21}
    assert rig.plane.dropped() == {"packet-too-big": 20}

    # The same holds for packets from Registers. No error answers an ICMPv6 error.
    for packet in message(ICMPV6, 1, 1400), *large:
        rig.plane.inject(Inject(packet, frozenset([rig.index[2]])))
    assert told() == ([(b"\2\0", 1400, large[0][:1232])], {})
    assert rig.plane.dropped() == {"packet-too-big": 21}


@every_ipv6_plane
def test_once_tells_packets_apart_that_differ_anywhere_in_their_payload(rig):
    def body(place):
        """The bodies have equal checksums, as each has the same 16-bit word in another place."""
        return bytes(place) + b"\1\1" + bytes(1398 - place)

    rig.set(0, [2], old=(1, [2]), once=True)
    old, new = ([rig.udp(body=body(at)) for at in range(first, 1400, 28)] for first in (0, 2))
    for wire, packets in (1, old), (0, new), (0, old), (1, new):
        rig.send(wire, *packets)
        rig.upcalls()
    assert sorted(rig.out()[2]) == sorted(map(ip.forwarded, old + new))
