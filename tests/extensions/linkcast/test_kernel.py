"""Compares linkcast.c with the Python forwarder, packet by packet."""

from random import Random

import pytest

from pimd.extensions.linkcast import encapsulation
from pimd.extensions.linkcast.encapsulation import Branch, Coding
from pimd.extensions.linkcast.forwarder import REASONS, Forwarder
from pimd.extensions.linkcast.linux.plane import LinkcastPlane
from pimd.extensions.linkcast.requests import Decapsulate, Encapsulate, VirtualLink, VirtualLinks
from pimd.wire import ip
from pimd.wire.address import IPV4, IPV6, format_address
from tests.forwarding.rig import G6, S6, G, Rig, S, on_planes, run, udp, with_header_bytes

pytestmark = pytest.mark.live

NUMBERS = [1, 2, 3, 4, 62, 63, 64, 200, 255]  # link 1 is on wire 0, and the others on 1 and 2


class Pair:
    """The kernel's program and the Python forwarder, with the same tables."""

    def __init__(self, rig):
        self.rig, self.kernel, self.python = rig, LinkcastPlane(100, rig.family), Forwarder()
        rig.callback(self.kernel.close)
        for number, index in enumerate(rig.index):
            self.kernel.attach(index, f"r{number}")
        wires = [0, *(1 + n % 2 for n in range(len(NUMBERS) - 1))]
        links = (
            VirtualLink(n, rig.index[w], 7, n, 500 if n == 4 else 1500)
            for n, w in zip(NUMBERS, wires, strict=True)
        )
        self.apply(VirtualLinks(tuple(links)))
        self.apply(Decapsulate(rig.S, rig.G, frozenset(rig.index[3:])))
        self.seen = set()

    def apply(self, change):
        self.kernel.apply(change)
        self.python.apply(change)

    def compare(self, wire, packets, copies):
        """Send packets on a wire, and check that the kernel's output and drops match Python's."""
        self.kernel.tick()
        self.rig.send(wire, *packets)
        self.rig._settle()
        self.kernel.fragment()
        expected = {}
        for index, copy in (
            each for packet in packets for each in copies(self.rig.index[wire], packet)
        ):
            if ip.is_ipv6(copy) or copy[9] != 2:  # The rig ignores IGMP.
                expected.setdefault(self.rig.index.index(index), []).append(copy)
        assert self.rig.out() == expected
        assert self.kernel.dropped() == self.python.dropped
        self.seen |= self.python.dropped.keys()
        self.python.dropped.clear()
        return expected


@pytest.fixture
def family():
    return IPV4


@pytest.fixture
def pair(plane, family):
    with Rig(plane, 5, family) as rig:
        yield Pair(rig.start())


def branch(rng, link, depth):
    links = rng.sample([*NUMBERS[1:], 9], rng.randint(0, 4 if depth else 0))
    return Branch(
        link, not links or rng.random() < 0.5, tuple(branch(rng, n, depth - 1) for n in links)
    )


def wrapped(rng, number, member_group):
    tree, origin = branch(rng, rng.choice([5, 99]), 2), rng.choice([None, None, 0, 200])
    header = encapsulation.encode(rng.choice(list(Coding)), tree, origin)
    group, ttl = (
        rng.choices([member_group, member_group + 1], [9, 1])[0],
        rng.choices([9, 2], [19, 1])[0],
    )
    packet = udp(
        number,
        size=rng.choice([40 if member_group == G else 80, 600]),
        group=group,
        ttl=ttl,
        router_alert=rng.random() < 0.2,
    )
    return encapsulation.wrap(packet, header._replace(sender=1, receiver=7))


def damaged(rng, packet):
    data, start = bytearray(packet), ip.family(packet).header_size
    end = start + encapsulation.HEADER_SIZE + packet[start + 3]
    for _ in range(rng.randint(1, 3)):
        data[rng.randrange(start, end)] = rng.choice([0, 1, 2, 63, 255, rng.randrange(256)])
    if rng.random() < 0.1:
        data = data[: rng.randrange(start, end + 1)]
    return ip.rewrite(packet, ip.header(packet), bytes(data[start:]))


# ip6mr has no part in Linkcast, and would need the slow guest.
both_families = pytest.mark.parametrize(
    ("plane", "family"),
    [("ebpf", IPV4), pytest.param("ipmr", IPV4, marks=pytest.mark.ipmr), ("ebpf", IPV6)],
    ids=["ebpf", "ipmr", "ebpf6"],
)


@both_families
def test_kernel_and_python_agree_on_valid_and_on_damaged_headers(pair, plane):
    rng, copies = Random(0), 0
    for batch in range(100 if plane == "ebpf" else 10):
        packets = [wrapped(rng, number, pair.rig.G) for number in range(40)]
        packets = [damaged(rng, each) for each in packets] if batch % 5 else packets
        copies += sum(map(len, pair.compare(0, packets, pair.python.forward).values()))
    assert pair.seen == set(REASONS)
    assert copies > 200


@pytest.mark.parametrize("coding", Coding)
def test_a_packet_from_two_origins_is_delivered_once_and_a_repeated_one_is_never_lost(pair, coding):
    def delivered(number, *origins):
        tree = Branch(5, True, (Branch(2, True),))
        headers = (encapsulation.encode(coding, tree, origin) for origin in origins)
        packets = [
            encapsulation.wrap(udp(number, size=200), header._replace(sender=1, receiver=7))
            for header in headers
        ]
        out = pair.compare(0, packets, pair.python.forward)
        assert len(out[1]) == len(origins)  # Each tree's further branches get their own copy.
        return len(out[3])

    assert delivered(1, 0, 255) == delivered(2, 255, 0) == 1
    assert delivered(3, 8, 9, 9, 8) == 2
    assert delivered(4, 8, 8, 9) == delivered(5, None, None, 9) == 3
    assert pair.seen == set()


def test_a_host_cannot_send_linkcast_and_a_lan_copy_for_another_router_is_ignored(pair):
    header = encapsulation.encode(Coding.SBM, Branch(5, True, (Branch(2, True),)))._replace(
        sender=1, receiver=7
    )
    good = encapsulation.wrap(udp(), header)
    assert pair.compare(0, [good], pair.python.forward).keys() == {1, 3, 4}
    assert (
        pair.compare(
            0, [encapsulation.wrap(udp(), header._replace(receiver=8))], pair.python.forward
        )
        == {}
    )
    assert pair.seen == set()
    assert pair.compare(3, [good], pair.python.forward) == {}
    assert pair.compare(0, [with_header_bytes(good, 6, b"\x20\0")], pair.python.forward) == {}
    assert pair.seen == {"not-a-neighbor", "bad-header"}
    assert pair.rig.upcalls() == []


@pytest.mark.parametrize("size", [40, 1300, 1500])
def test_both_encapsulate_alike_and_the_other_plane_gets_the_original_packet(pair, size):
    rng = Random(size)
    headers = tuple(
        (link, encapsulation.encode(coding, branch(rng, link, 2), 9 if link == 63 else None))
        for link, coding in zip((2, 63, 9, 3), [*Coding, Coding.DBM], strict=True)
    )
    pair.apply(Encapsulate(S, G, pair.rig.index[3], headers, 1300))
    pair.rig.set(4, [0])
    packets = [
        udp(1, size=size),
        udp(2, size=size, ttl=1),
        udp(3, size=size - 4, router_alert=True, dont_fragment=True),
    ]

    def copies(index, packet):
        return pair.python.encapsulate(index, (S, G), packet)

    assert pair.compare(3, packets, copies).keys() == {1, 2}
    assert pair.compare(2, packets, copies) == {}
    pair.apply(Encapsulate(S, G, pair.rig.index[3], headers[:1], 1500))
    pair.rig.set(3, [0])
    pair.rig.send(3, udp(4))
    assert pair.rig.out()[0] == [udp(4, ttl=7)]


@on_planes("ebpf", families=[IPV6])
def test_ipv6_is_encapsulated_alike_and_the_source_is_told_if_there_is_no_room(pair):
    rig, rng = pair.rig, Random(0)
    headers = tuple(
        (link, encapsulation.encode(coding, branch(rng, link, 2), 9 if link == 63 else None))
        for link, coding in zip((2, 63, 3), Coding, strict=True)
    )
    pair.apply(Encapsulate(S6, G6, rig.index[3], headers, 1300))
    rig.set(4, [0])
    packets = [
        rig.udp(1, size=1300, tos=0x2E),
        rig.udp(2, ttl=1),
        rig.udp(3, router_alert=True),
        *rig.fragments(rig.udp(4, size=3000), 1300),
    ]

    def copies(index, packet):
        return pair.python.encapsulate(index, (S6, G6), packet)

    assert pair.compare(3, packets, copies).keys() == {1, 2}
    assert pair.seen == set()

    run("ip neighbor add fe80::99 lladdr 02:00:00:00:00:99 dev r3")
    run(f"ip route add {format_address(S6)} via fe80::99 dev r3")

    def reported_mtus(wire, packet):
        rig.send(wire, *[packet] * 5)
        rig.upcalls()
        pair.kernel.fragment()
        out = rig.out()
        assert (out.keys(), pair.kernel.dropped()) == ({3}, {"too-big": 5})
        return {int.from_bytes(ip.decode(error).payload[4:8]) for error in out[3]}

    assert reported_mtus(3, rig.udp(size=1301)) == {1300}
    # At the receiver's router, the members' link may have a smaller MTU than the path.
    run("ip link set dev r4 mtu 1350")
    pair.kernel.attach(rig.index[4], "r4")
    pair.apply(Decapsulate(S6, G6 + 1, frozenset(rig.index[4:])))
    header = encapsulation.encode(Coding.SBM, Branch(5, True))._replace(sender=1, receiver=7)
    assert reported_mtus(0, encapsulation.wrap(rig.udp(size=1400, group=G6 + 1), header)) == {1350}


@on_planes("ebpf", families=[IPV6])
def test_ipv6_from_two_origins_is_compared_by_its_whole_payload_and_hides_no_control_message(pair):
    def delivered(*packets):
        wrapped = [
            encapsulation.wrap(
                packet,
                encapsulation.encode(Coding.SBM, Branch(5, True), origin)._replace(
                    sender=1, receiver=7
                ),
            )
            for origin, packet in enumerate(packets)
        ]
        return len(pair.compare(0, wrapped, pair.python.forward).get(3, []))

    first, other, third = (
        pair.rig.udp(body=bytes(at) + b"\1\1" + bytes(900 - at)) for at in (400, 402, 404)
    )
    assert (delivered(first, first), delivered(other, third)) == (1, 2)
    for protocol, kind in (58, 131), (103, 0x20):
        assert not delivered(ip.encode(ip.Packet(S6, G6, protocol, 8, payload=bytes([kind] * 24))))
    assert pair.seen == {"bad-header"}
