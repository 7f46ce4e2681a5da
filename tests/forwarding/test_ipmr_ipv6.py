"""What is particular to ipmr in IPv6. Each test covers several things, because QEMU is slow."""

import socket

import pytest

from pimd.core.io import Entry, Forward, Inject, Reason
from pimd.forwarding.plane import PlaneError
from pimd.wire import ip
from pimd.wire.address import IPV6, format_address, parse_address
from tests.forwarding.rig import G6, S6, Rig, own_address, run
from tests.forwarding.test_local import member, received, sender
from tests.waiting import until

pytestmark = pytest.mark.tables

OWN = [parse_address(own_address(wire, IPV6)) for wire in range(4)]
ICMPV6, DESTINATION_OPTIONS, UDP_SEGMENT = 58, 60, 103


@pytest.fixture
def rig():
    with Rig("ipmr", family=IPV6) as made:
        run(f"ip route add {format_address(S6)} via fe80::99 dev r0")
        made.start().plane.set_local_addresses(frozenset(OWN))
        yield made
        made.plane.tick()  # raises whatever the kernel has refused


def forward_chain(rules):
    chain = f"type filter hook forward priority 0; {rules}"
    run("nft -f -", f"flush ruleset\ntable inet test {{\nchain out {{ {chain} }}\n}}\n")


def inject(rig, packet, *wires):
    rig.plane.inject(Inject(packet, frozenset(rig.index[wire] for wire in wires)))


def test_the_firewall_holds_for_held_injected_registered_and_reassembled_packets(rig):
    forward_chain("policy drop; iifname r0 oifname r1 udp dport 5000 accept;")
    inject(rig, rig.udp(1), 1, 2)  # from a Register that is ahead of its entry
    rig.send(0, rig.udp(2))
    rig.upcalls(1)
    rig.set(0, [1, 2])
    rig.set(0, [], punt=True)
    inject(rig, rig.udp(3), 1, 2)
    rig.send(0, rig.udp(4))
    inject(rig, rig.udp(5), 1, 2)
    assert [call.packet for call in rig.upcalls(1)] == [rig.udp(4)]
    assert rig.numbers() == {1: [1, 2, 3, 5]}
    assert rig.plane.count(S6, G6).packets == 2

    pieces = rig.fragments(rig.udp(6, size=2000), 1500)
    for wire, verdict in (1, S6), (2, None):
        assert [rig.plane.source_toward(p, rig.index[wire]) for p in pieces] == [verdict] * 2
    assert (rig.upcalls(), rig.out()) == ([], {})

    # With connection tracking, the kernel reassembles a datagram before the daemon gets it.
    forward_chain("ct state invalid drop;")
    rig.set()
    own = member(rig, 1)
    rig.send(0, *rig.fragments(rig.udp(7, body=bytes(3000)), 1400))
    rig.upcalls(1)
    rig.set(0, [1])
    assert [len(packet) for packet in rig.out()[1]] == [1400, 1400, 352]
    assert received(rig, own) == [bytes(3000)]


def test_packets_that_cannot_be_forwarded_are_answered_or_counted(rig):
    run("ip neighbor add fe80::99 lladdr 02:00:00:00:00:99 dev r0")
    rig.set_mtu(1, 1300)
    rig.set(0, [1, 2])
    rig.send(0, rig.udp(1, size=1500))
    inject(rig, rig.udp(2, size=1500), 1)
    out = rig.out()
    errors = [ip.decode(packet) for packet in out.pop(0)]
    told = [
        (e.protocol, e.destination, e.payload[0], int.from_bytes(e.payload[4:8])) for e in errors
    ]
    assert told == [(ICMPV6, S6, 2, 1300)] * 2  # Packet Too Big
    assert out == {2: [rig.udp(1, size=1500, ttl=7)]}

    link_local, whole = parse_address("fe80::9"), rig.udp(group=G6 + 1)
    cut_short = whole[:6] + bytes([DESTINATION_OPTIONS]) + whole[7:40] + b"\x11\xff" + whole[42:]
    rig.send(0, cut_short, *[rig.udp(source=link_local)] * 3)
    assert [call.source for call in rig.upcalls(1)] == [link_local]  # the core then warns of it
    assert rig.plane.dropped() == {"bad-ipv6-header": 1, "unroutable-source": 3}


def test_programs_and_tunnels_on_the_router(rig):
    # So many addresses make the filters too long for the short jumps of classic BPF.
    rig.plane.set_local_addresses(frozenset([*OWN, *range(OWN[0] + 1, OWN[0] + 397)]))
    own, looped = member(rig, 1), sender(rig)
    looped.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 700)
    datagrams = [bytes([number]) * 700 for number in range(3)]
    looped.send(b"".join(datagrams))
    rig.upcalls(1)
    rig.plane.apply([Forward(OWN[0], G6, rig.entry(0, [1]))])
    looped.send(b"".join(datagrams))
    until(lambda: not rig.upcalls() and rig.plane.count(OWN[0], G6).packets == 6, 10)
    assert received(rig, own) == datagrams * 2
    assert rig.plane.count(OWN[0], G6).wrong_interface == 0

    # The member's copies have not used up the kernel's one report in 3 s.
    rig.set(0, [1])
    rig.send(0, rig.udp(1))
    rig.send(2, rig.udp(2))
    assert [(c.reason, c.packet) for c in rig.upcalls(1)] == [(Reason.WRONG_INTERFACE, rig.udp(2))]

    unlooped = sender(rig)
    unlooped.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
    rig.plane.tick()
    unlooped.sendto(b"not routed", ("ff0e::7", 5000))
    rig.out()
    rig.plane.tick()
    unlooped.sendto(b"not routed", ("ff0e::7", 5000))
    rig.out()
    with pytest.raises(PlaneError, match=r"ff0e::7 from 2001:db8::1 .* IPV6_MULTICAST_LOOP"):
        rig.plane.tick()

    run("ip link add vx up type vxlan id 7 group ff0e::8 local 2001:db8:0:2::1 dev r2 ttl 8")
    tunnel, outer = socket.if_nametoindex("vx"), parse_address("ff0e::8")
    rig.plane.attach(tunnel, "vx")
    rig.plane.set_local_groups(rig.index[2], frozenset([outer]))
    rig.plane.apply([Forward(OWN[2], outer, rig.entry(2, [3]))])
    rig.plane.apply([Forward(OWN[0], G6, Entry(rig.index[0], frozenset([tunnel])))])
    looped.send(b"inside")
    rig.upcalls()
    flooded = {w: [p[7] for p in ps if p.endswith(b"inside")] for w, ps in rig.out().items()}
    assert flooded == {0: [8], 2: [8], 3: [7]}


def test_a_second_table_forwards_from_both_interfaces_without_the_daemon(rig):
    rig.set(0, [2, 3], old=(1, [2]))
    rig.send(1, rig.udp(1))
    rig.send(0, rig.udp(2))
    assert rig.numbers() == {2: [1, 2], 3: [2]}
    rig.set(0, [2, 3])
    rig.plane.tick()
    assert "7761" not in run("ip -6 mrule")
    assert "7761" not in run("ip -6 mroute show table all")
