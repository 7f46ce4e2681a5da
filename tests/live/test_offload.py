"""A write with UDP_SEGMENT arrives as its datagrams, whichever way it travels."""

import select
import socket

import pytest

from tests.live.networks import CHANNEL, GROUP, line, outgoing
from tests.live.sockets import PORT, Receiver, Sender, shell

pytestmark = pytest.mark.live

UDP_SEGMENT = 103


def cross(sender, receiver, group, writes):
    """Each write has six datagrams of 700 bytes. The next waits until they have arrived."""
    sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 700)
    for write in range(writes):
        datagrams = [bytes([write, number]) * 350 for number in range(6)]
        sender.sendto(b"".join(datagrams), (group, PORT))
        arrived = []
        while sum(map(len, arrived)) < 4200 and select.select([receiver], [], [], 10)[0]:
            arrived.append(receiver.recv(9000))
        assert sorted(arrived) == datagrams, write


def offloading(lab, plan):
    net = lab(plan)
    shell(net, "src", "ethtool -K eth0 tx on sg on gso on tx-udp-segmentation on")
    return net


def test_writes_arrive_as_datagrams_in_registers_and_after_them(lab, plane):
    net = offloading(lab, line(2, plane, rp="r2"))
    with Sender(net, "src", GROUP) as sender, Receiver(net, "rcv", GROUP) as receiver:
        net.wait(lambda: outgoing(net, "r2"))
        cross(sender, receiver, GROUP, 20)
    assert net.sent("r1", "register") >= 6


def test_writes_with_df_cross_a_smaller_mtu(lab, plane):
    net = offloading(lab, line(2, plane))
    shell(net, "src", "ip link set dev eth0 mtu 9000")
    shell(net, "r1", f"ip link set dev {net.interface('r1', 'src')} mtu 9000")
    source, own = net.address("src"), net.address("rcv")
    with (
        Sender(net, "src", CHANNEL) as sender,
        Receiver(net, "rcv", CHANNEL, source=source, address=own) as receiver,
    ):
        net.wait(lambda: outgoing(net, "r1", source))
        cross(sender, receiver, CHANNEL, 5)
