"""Behaviour that is specific to the ebpf plane."""

import fcntl
import os
import select
import socket
import struct
import sys
import time

import pytest

from pimd.config.model import Config
from pimd.core.io import Entry, Forward
from pimd.extensions.linkcast.linux.plane import LinkcastPlane
from pimd.forwarding import held
from pimd.forwarding.choose import available, open_plane
from pimd.forwarding.ebpf import filters
from pimd.forwarding.ebpf import plane as ebpf
from pimd.forwarding.plane import PlaneError
from tests.forwarding.rig import G, Rig, S, namespace, run, udp
from tests.waiting import until

pytestmark = pytest.mark.live


@pytest.fixture
def plane():
    return "ebpf"


def test_entries_stop_forwarding_when_the_lease_is_not_renewed(rig, monkeypatch):
    rig.set(0, [1])
    monkeypatch.setattr(ebpf, "LEASE", -1)
    rig.plane.tick()
    rig.send(0, udp(1))
    assert rig.out() == {}
    monkeypatch.undo()
    rig.plane.tick()
    rig.send(0, udp(2))
    assert rig.numbers() == {1: [2]}


def test_a_new_plane_removes_a_killed_daemons_filters_everywhere(rig, monkeypatch):
    rig.set(0, [1])
    monkeypatch.setattr(filters, "_owners", {})  # a new process knows nothing of the old plane
    fresh = ebpf.EbpfPlane(max_routes=10)
    rig.send(0, udp())
    assert rig.out() == {}
    fresh.close()


def test_other_filters_see_the_packet_and_stay():
    with Rig("ebpf") as rig:
        run("tc qdisc add dev r0 clsact")
        run("tc filter add dev r0 ingress prio 60000 u32 match u8 8 0xff at 8 flowid 1:1")
        rig.start().set(0, [1])
        rig.send(0, udp())
        assert rig.numbers() == {1: [0]}
        rig.stop()
        assert "u32" in run("tc filter show dev r0 ingress")


def test_a_flood_of_new_flows_is_reported_at_a_limited_rate(rig):
    flood = [udp(group=G + n) for n in range(5000)]
    began = time.monotonic()
    rig.send(0, *flood)
    tenths = (time.monotonic() - began) * 10 + 2
    reported = sum(len(rig.upcalls()) for _ in range(20))
    assert 0 < reported <= 200 * tenths


def test_one_interfaces_wrong_packets_do_not_hide_anothers(rig):
    rig.set(0, [1])
    rig.send(2, udp(1))
    rig.send(1, udp(1))
    assert [call.interface for call in rig.upcalls(2)] == [rig.index[2], rig.index[1]]


def test_a_first_packet_larger_than_a_page_is_not_lost(rig):
    for device in "r0", "w0", "r1", "w1":
        run(f"ip link set dev {device} mtu 9000")
    rig.plane.attach(rig.index[1], "r1")
    rig.send(0, udp(1, size=9000))
    rig.upcalls(1)
    rig.set(0, [1], punt=True)
    assert [call.packet for call in rig.upcalls(1)] == [udp(1, size=9000)]
    assert rig.out() == {1: [udp(1, size=9000, ttl=7)]}


def test_150_outgoing_interfaces():
    with Rig("ebpf", 151) as rig:
        rig.start().set(0, range(1, 151))
        rig.send(0, udp(9))
        assert rig.numbers() == {wire: [9] for wire in range(1, 151)}


def test_a_device_without_ethernet_headers_works_both_ways(rig):
    with open("/dev/net/tun", "r+b", buffering=0) as tun:
        fcntl.ioctl(tun, 0x400454CA, struct.pack("16sH22x", b"tun0", 0x1001))  # TUNSETIFF
        run("ip link set dev tun0 up")
        index = socket.if_nametoindex("tun0")
        rig.plane.attach(index, "tun0")
        rig.plane.apply([Forward(S, G, Entry(index, frozenset([rig.index[1]])))])
        tun.write(udp(1))
        (frame,) = rig.frames()[1]
        assert (frame[:6].hex(), frame[14:]) == ("01005e010101", udp(1, ttl=7))
        rig.plane.apply([Forward(S, G, Entry(rig.index[0], frozenset([index])))])
        rig.send(0, udp(2))
        packet = b""
        while packet[:1] != b"\x45":  # past the kernel's own IPv6
            assert select.select([tun], [], [], 20)[0]
            packet = os.read(tun.fileno(), 2000)
        assert packet == udp(2, ttl=7)


def test_each_dropped_packet_is_counted_once_with_its_reason(rig, monkeypatch):
    run("ip link set dev r1 mtu 600")
    rig.plane.attach(rig.index[1], "r1")
    rig.set(0, [1])
    rig.send(0, udp(size=601, dont_fragment=True))
    rig.out()
    assert rig.plane.dropped() == {"too-big-with-df": 1}
    assert rig.plane.dropped() == {}

    rig.set(0, [], punt=True)
    rig.send(0, *[udp(size=1500)] * 1000)
    punted = sum(len(rig.upcalls()) for _ in range(4))
    assert rig.plane.dropped() == {"upcall-buffer-full": 1000 - punted}

    rig.send(0, *[udp(group=G + 1)] * 1000)
    rig.out()
    rig.set(0, [2], group=G + 1)
    for _ in range(4):
        rig.upcalls()
    assert rig.plane.dropped() == {"too-many-misses": 1000 - len(rig.out()[2])}

    until(lambda: rig.send(0, udp(group=G + 2)) or rig.upcalls())  # once the limit allows
    monkeypatch.setattr(held, "HOLD_TIME", -1)
    rig.plane.tick()
    assert rig.plane.dropped()["no-entry-in-time"] == 1


def test_a_big_endian_machine_is_refused_with_advice(monkeypatch):
    monkeypatch.setattr(sys, "byteorder", "big")
    assert "ebpf" not in available()
    for load in lambda: open_plane(Config(forwarding="ebpf")), lambda: LinkcastPlane(10):
        with namespace(), pytest.raises(PlaneError, match=r'big-endian: use forwarding = "ipmr"'):
            load()
