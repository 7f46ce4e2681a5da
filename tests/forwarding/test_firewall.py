"""On ipmr, the packets that the daemon forwards itself pass the firewall like all others."""

import socket
from pathlib import Path

import pytest

from pimd.core.io import FlowCount, Forward, Inject, Reason
from pimd.wire import ip
from pimd.wire.address import format_address, parse_address
from tests.forwarding.rig import G, Rig, S, run, udp

pytestmark = [pytest.mark.ipmr]

OWN = parse_address("10.0.0.1")


@pytest.fixture
def rig():
    with Rig("ipmr") as made:
        run("ip route add 10.9.0.0/16 via 10.0.0.2")
        yield made.start()
        made.plane.tick()  # raises whatever the kernel has refused


def firewall(*rules):
    for rule in rules:
        run(f"iptables-legacy {rule}")


def inject(rig, packet, *wires):
    rig.plane.inject(Inject(packet, frozenset(rig.index[wire] for wire in wires)))


@pytest.mark.parametrize(
    "rules",
    [
        ["-P FORWARD DROP", "-A FORWARD -i r0 -o r1 -j ACCEPT"],
        ["-A FORWARD -i r0 -o r2 -j DROP"],
    ],
    ids=["accept-rule", "drop-rule"],
)
def test_held_and_injected_packets_obey_rules_by_interface(rig, rules):
    firewall(*rules)
    Path("/proc/sys/net/ipv4/conf/all/rp_filter").write_text("1")
    inject(rig, udp(1), 1, 2)  # from a Register that is ahead of its entry
    rig.send(0, udp(2), udp(3))
    rig.upcalls(1)
    rig.set(0, [1, 2])
    inject(rig, udp(4), 1, 2)
    rig.set(0, [], punt=True)
    inject(rig, udp(5), 1, 2)
    inject(rig, udp(6), 2)
    assert rig.numbers() == {1: [1, 2, 3, 4, 5]}
    assert rig.plane.count(S, G) == FlowCount(2, 200, 0)


def test_packets_that_arrive_between_injected_ones_are_punted_in_order_and_not_forwarded(rig):
    firewall("-A FORWARD -o r2 -j DROP")
    rig.set(0, [], punt=True)
    for number in range(0, 20, 2):
        rig.send(0, udp(number))
        inject(rig, udp(number + 1), 1, 2)
    rig.send(0, udp(20))
    rig.set(0, [3])
    rig.send(0, udp(21))
    calls = rig.upcalls(11)
    assert [(c.reason, c.packet) for c in calls] == [(Reason.PUNT, udp(n)) for n in range(0, 21, 2)]
    assert rig.numbers() == {1: list(range(1, 20, 2)), 3: [21]}
    assert rig.plane.count(S, G).packets == 12


def test_a_local_senders_held_packet_obeys_the_rules(rig):
    firewall("-A FORWARD -i r0 -o r2 -j DROP")
    rig.plane.set_local_addresses(frozenset([OWN]))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, OWN.to_bytes(4))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
        sender.sendto(b"first", (format_address(G), 5000))
    rig.upcalls(1)
    rig.plane.apply([Forward(OWN, G, rig.entry(0, [1, 2]))])
    assert {wire: [p[8] for p in ps] for wire, ps in rig.out().items()} == {0: [8], 1: [7]}
    verdicts = [rig.plane.source_toward(udp(1, source=OWN), rig.index[wire]) for wire in (1, 2)]
    assert (verdicts, rig.out()) == ([OWN, None], {})


def test_members_on_either_side_get_a_held_packet_once(rig):
    members = []
    for wire in 0, 1:
        member = rig.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        member.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        member.setsockopt(socket.IPPROTO_IP, 49, 0)  # IP_MULTICAST_ALL
        member.bind((format_address(G), 5000))
        where = G.to_bytes(4) + socket.inet_aton(f"10.0.{wire}.1")
        member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, where)
        member.settimeout(10)
        rig.plane.set_local_groups(rig.index[wire], frozenset([G]))
        members.append(member)
    rig.send(0, udp(1, body=b"held"))
    rig.upcalls(1)
    rig.set(0, [1])
    rig.send(0, udp(2, body=b"next"))
    assert [[member.recv(99), member.recv(99)] for member in members] == [[b"held", b"next"]] * 2
    rig.plane.tick()
    rig.plane.tick()
    assert run("ip xfrm policy") == ""


def test_the_verdict_for_a_register_goes_by_port_and_puts_nothing_on_a_link(rig):
    firewall("-P FORWARD DROP", "-A FORWARD -i r0 -o r1 -p udp --dport 5000 -j ACCEPT")
    rig.set(0, [3], punt=True)
    other_port = udp(2)[:22] + b"\0\7" + udp(2)[24:]

    def sources(packet, wire):
        return [rig.plane.source_toward(p, rig.index[wire]) for p in ip.fragment(packet, 1500)]

    assert sources(udp(1, size=2000), 1) == [S, S]
    assert sources(udp(1, size=2000), 2) == [None, None]
    assert sources(other_port, 1) == [None]
    rig.plane.detach(rig.index[1])  # the interface toward an RP need not run PIM
    rig.plane.tick()
    assert sources(udp(3), 1) == [S]
    assert (rig.upcalls(), rig.out()) == ([], {})
    assert rig.plane.entries() == {(S, G): rig.entry(0, [3], punt=True)}


def test_a_new_plane_removes_what_a_killed_one_has_left(rig):
    rig.stop()
    assert "pimd-" not in run("ip link")
    run("ip link add name pimd-in type veth peer name pimd-out")
    run("tc filter add dev r0 ingress prio 65024 matchall action drop")
    rig.start().send(0, udp(1))
    rig.upcalls(1)
    rig.set(0, [1])
    assert rig.numbers() == {1: [1]}


@pytest.mark.tables
def test_nftables_holds_too(rig):
    chain = "type filter hook forward priority 0; policy drop; iifname r0 oifname r1 accept;"
    run("nft -f -", f"table inet test {{\nchain out {{ {chain} }}\n}}\n")
    rig.send(0, udp(1))
    rig.upcalls(1)
    rig.set(0, [1, 2])
    inject(rig, udp(2), 1, 3)
    assert rig.numbers() == {1: [1, 2]}


def test_all_31_interfaces_forward_and_obey_the_rules():
    with Rig("ipmr", 31) as rig:
        firewall("-A FORWARD -o r29 -j DROP")
        rig.start().send(0, udp(1))
        rig.upcalls(1)
        rig.set(0, [29, 30])
        rig.send(0, udp(2))
        assert rig.numbers() == {30: [1, 2]}


def test_with_rp_filter_a_decapsulated_packet_needs_no_route_and_obeys_the_rules(rig):
    run("ip route del 10.9.0.0/16")
    Path("/proc/sys/net/ipv4/conf/all/rp_filter").write_text("2")
    firewall("-P FORWARD DROP", "-A FORWARD -i pimreg -o r1 -j ACCEPT")
    inject(rig, udp(1), 1, 2)
    inject(rig, udp(2, size=1500, dont_fragment=True), 1, 2)
    assert rig.out() == {1: [udp(1), udp(2, size=1500, dont_fragment=True)]}
    assert rig.upcalls() == []
