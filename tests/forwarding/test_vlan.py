"""Tagged frames, on every plane."""

import socket
import struct

import pytest

from pimd.core.io import Entry, Forward
from tests.forwarding.rig import G, S, kernel_planes, run, udp

SOL_PACKET, PACKET_AUXDATA, TP_STATUS_VLAN_VALID = 263, 8, 16
PRIORITY_5, VLAN_7 = b"\x81\0\xa0\0", b"\x81\0\xa0\7"


def tap(rig, device):
    made = rig.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0))
    made.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
    made.bind((device, 3))
    made.settimeout(20)
    return made


def is_tagged(tap, packet):
    """Linux takes a tag off before a packet socket sees the frame, and reports it apart."""
    while True:
        data, ((_, _, details),), _, _ = tap.recvmsg(2000, 100)
        if data == packet:
            return bool(struct.unpack_from("=I", details)[0] & TP_STATUS_VLAN_VALID)


@kernel_planes
def test_a_frame_with_a_priority_tag_is_forwarded_and_leaves_untagged(rig):
    far = tap(rig, "w1")
    rig.send(0, rig.udp(1), tag=PRIORITY_5)
    rig.upcalls(1)
    rig.set(0, [1])
    rig.send(0, rig.udp(2), tag=PRIORITY_5)
    assert rig.numbers() == {1: [1, 2]}
    assert [is_tagged(far, rig.udp(n, ttl=7)) for n in (1, 2)] == [False, False]


def test_a_frame_of_a_vlan_is_not_forwarded_from_the_parent_device(rig):
    rig.set(0, [1])
    rig.send(0, udp(1), udp(2, group=G + 1), tag=VLAN_7)
    assert (rig.upcalls(), rig.out()) == ([], {})


@pytest.mark.ipmr  # the guest has VLAN devices
def test_a_frame_of_a_vlan_arrives_on_its_device_alone(rig):
    run("ip link add link r0 name r0.7 up type vlan id 7")
    run("ip address add 10.0.7.1/24 dev r0.7")
    index = socket.if_nametoindex("r0.7")
    rig.plane.attach(index, "r0.7")
    rig.plane.apply([Forward(S, G, Entry(index, frozenset([rig.index[1]])))])
    rig.send(0, udp(1), tag=VLAN_7)
    assert (rig.upcalls(), rig.numbers()) == ([], {1: [1]})


@pytest.mark.live
@pytest.mark.parametrize("plane", ["ebpf"])
def test_later_filters_see_the_priority_tag(rig):
    mirror = "u32 match u8 0 0 action mirred egress mirror dev r2"
    run(f"tc filter add dev r0 ingress prio 60000 protocol all {mirror}")
    far = tap(rig, "w2")
    rig.set(0, [1])
    rig.send(0, udp(1), tag=PRIORITY_5)
    assert is_tagged(far, udp(1))
    assert rig.numbers()[1] == [1]
