"""A write with UDP_SEGMENT is one packet in the kernel, and must be forwarded as six datagrams."""

import socket

import pytest

from pimd.core.io import Forward, Reason
from pimd.wire.address import format_address, parse_address
from tests.forwarding.rig import G, S, run
from tests.waiting import until

UDP_SEGMENT, IP_TRANSPARENT = 103, 19
DATA = [bytes([number]) * 700 for number in range(6)]

pytestmark = pytest.mark.parametrize("plane", [pytest.param("ipmr", marks=pytest.mark.ipmr)])


def write(rig, device, source=S):
    """Send the six datagrams at once. Below the device's MTU, the packet has DF set."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.IPPROTO_IP, IP_TRANSPARENT, 1)
        sender.bind((format_address(source), 0))
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 700)
        sender.sendto(b"".join(DATA), (format_address(G), 5000))


def arrived(rig, wire):
    found = []

    def complete():
        rig.upcalls()
        found.extend(packet[28:] for packet in rig.out().get(wire, []))
        return sum(map(len, found)) >= 4200

    until(complete, 10)
    return found


@pytest.mark.parametrize("mtu", [1500, 9000], ids=["without-df", "with-df"])
def test_first_and_later_writes_cross_a_smaller_mtu_as_datagrams(rig, mtu):
    for device, size in ("r0", mtu), ("w0", mtu), ("r1", 1000):
        run(f"ip link set dev {device} mtu {size}")
    for wire in 0, 1:
        rig.plane.attach(rig.index[wire], f"r{wire}")
    write(rig, "w0")
    rig.upcalls(1)
    rig.set(0, [1])
    assert arrived(rig, 1) == DATA
    write(rig, "w0")
    assert arrived(rig, 1) == DATA


def test_punts_and_wrong_interface_reports_hold_one_datagram_each(rig):
    rig.set(0, [], punt=True)
    write(rig, "w0")
    assert [call.packet[28:] for call in rig.upcalls(1) + rig.upcalls()] == DATA
    write(rig, "w2")
    (call,) = rig.upcalls(1)
    assert (call.reason, call.packet[28:]) == (Reason.WRONG_INTERFACE, DATA[0])


def test_a_local_senders_first_write_is_forwarded_as_datagrams(rig):
    own = parse_address("10.0.0.1")
    rig.plane.set_local_addresses(frozenset([own]))
    write(rig, "r0", own)
    rig.upcalls(1)
    rig.plane.apply([Forward(own, G, rig.entry(0, [1]))])
    assert arrived(rig, 1) == DATA
