"""Several datagrams in one packet (GSO and GRO) on the eBPF plane, from real UDP sockets."""

import socket
import sys
from pathlib import Path

import pytest

from pimd.core.io import FlowCount, Forward, Reason
from pimd.extensions.linkcast import encapsulation
from pimd.extensions.linkcast.linux.plane import LinkcastPlane
from pimd.extensions.linkcast.requests import Encapsulate, VirtualLink, VirtualLinks
from pimd.wire import ip
from pimd.wire.address import parse_address
from tests.forwarding.rig import G, S, run, udp
from tests.live.captures import datagrams, frames, has_good_checksum
from tests.live.networks import GROUP, join
from tests.live.test_registers import tunnel

pytestmark = pytest.mark.live

UDP_SEGMENT, IP_MTU_DISCOVER, IP_PMTUDISC_DO = 103, 10, 2
SIX = [bytes([number]) * 700 for number in range(6)]


@pytest.fixture
def plane():
    return "ebpf"


@pytest.fixture
def rig(rig):
    """S is behind wire 0. The other wires carry what a real one would: single datagrams."""
    run("ip address add 10.9.0.9/32 dev w0")
    for wire in 1, 2, 3:
        run(f"ethtool --offload r{wire} tx off")
    return rig


def write(pieces=SIX, *, address="10.9.0.9", df=False):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(address))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, len(pieces[0]))
        if df:
            sender.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DO)
        sender.sendto(b"".join(pieces), (GROUP, 5000))


def data(packets):
    assert all(map(has_good_checksum, packets))
    return [packet[28:] for packet in packets]


def narrow(rig, wire, mtu):
    run(f"ip link set dev r{wire} mtu {mtu}")
    rig.plane.attach(rig.index[wire], f"r{wire}")


def test_a_flows_first_write_and_a_later_one_are_punted_forwarded_and_counted_as_datagrams(rig):
    write()
    assert [call.reason for call in rig.upcalls(1)] == [Reason.MISS]
    rig.set(0, [1], punt=True)
    write()
    assert data([call.packet for call in rig.upcalls(2)]) == SIX * 2
    assert data(rig.out()[1]) == SIX * 2
    assert rig.plane.count(S, G) == FlowCount(12, 12 * 728, 0)


def test_a_write_on_the_wrong_interface_is_reported_as_datagrams(rig):
    rig.set(2, [1])
    write()
    calls = rig.upcalls(1)
    assert {call.reason for call in calls} == {Reason.WRONG_INTERFACE}
    assert data([call.packet for call in calls]) == SIX
    assert rig.plane.count(S, G) == FlowCount(0, 0, 6)


def test_datagrams_that_gro_has_merged_are_punted_apart(rig):
    run("ethtool --offload w0 tso off tx-udp-segmentation off")
    run("ethtool --offload r0 gro on rx-udp-gro-forwarding on")
    seen = rig.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0))
    seen.bind(("r0", 0x0800))
    seen.settimeout(20)
    rig.set(0, [1], punt=True)
    write()
    assert len(seen.recv(9000)) > 728  # otherwise nothing was merged
    assert data([call.packet for call in rig.upcalls(6)]) == SIX


def test_over_a_smaller_mtu_each_datagram_passes_whole_or_in_fragments(rig):
    narrow(rig, 1, 728)
    narrow(rig, 2, 727)
    rig.set(0, [1, 2, 3])
    write([*SIX, b"last"])
    rig.upcalls()
    out = rig.out()
    assert data(out[1]) == data(out[3]) == [*SIX, b"last"]
    assert out[2] == [piece for packet in out[3] for piece in ip.fragment(packet, 727)]
    assert len(out[2]) == 13


def test_with_df_only_the_datagrams_that_fit_pass_and_the_others_are_counted(rig):
    narrow(rig, 1, 600)
    rig.set(0, [1])
    write([*SIX[:2], b"last"], df=True)
    rig.upcalls()
    assert data(rig.out()[1]) == [b"last"]
    assert rig.plane.dropped() == {"too-big-with-df": 2}


@pytest.mark.parametrize("last", [b"x", b"x" * 40, b"x" * 41, bytes(range(200))], ids=len)
@pytest.mark.parametrize("overlap_begins", ["before", "between"])
def test_complete_matches_a_write_with_its_datagrams_on_the_other_path(rig, overlap_begins, last):
    rig.set(0, [2], once=True, old=(1, [2]) if overlap_begins == "before" else None)
    write([*SIX, last])
    rig.upcalls()
    first = rig.out()[2]
    assert data(first) == [*SIX, last]
    rig.set(1, [2], once=True, old=(0, [2]))
    rig.send(1, *first, udp(body=b"new"))
    assert [packet[28:] for packet in rig.out()[2]] == [b"new"]


def test_complete_forwards_those_datagrams_of_a_write_that_the_other_path_has_not_brought(rig):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, S.to_bytes(4))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 700)
        sender.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DO)
        rig.set(0, [2])
        sender.sendto(b"".join(SIX[:2]), (GROUP, 5000))
        ahead = rig.out()[2][0]  # unconnected and with DF, each write has identification 0
        rig.set(0, [2], once=True, old=(1, [2]))
        rig.send(1, ahead)
        sender.sendto(b"".join(SIX[:2]), (GROUP, 5000))
    rig.upcalls()
    assert data(rig.out()[2]) == SIX[:2]


def test_linkcast_wraps_each_datagram(rig):
    kernel = LinkcastPlane(10)
    rig.callback(kernel.close)
    for wire in 0, 1:
        kernel.attach(rig.index[wire], f"r{wire}")
    kernel.apply(VirtualLinks((VirtualLink(1, rig.index[1], 7, 1, 1500),)))
    header = encapsulation.encode(encapsulation.Coding.SBM, encapsulation.Branch(1, True))
    kernel.apply(Encapsulate(S, G, rig.index[0], ((1, header),), 1480))
    for pieces in SIX, SIX[:2]:  # the second write is smaller than the MTU
        write(pieces)
        rig.upcalls()
        kernel.fragment()
        assert [(packet[9], packet[-700:]) for packet in rig.out()[1]] == [(253, p) for p in pieces]
    rig.send(0, udp(1, body=b"tagged"), tag=b"\x81\0\xa0\0")
    assert [(packet[9], packet[-6:]) for packet in rig.out()[1]] == [(253, b"tagged")]


@pytest.mark.parametrize("pieces", [SIX, SIX[:1]], ids=len)
def test_what_a_vxlan_device_leaves_to_offload_is_done_inside_its_packets(rig, pieces):
    rig.plane.set_local_addresses(frozenset([parse_address("10.0.1.1")]))
    run("ip link add vx type vxlan id 7 group 239.7.7.7 local 10.0.1.1 dev r1 ttl 8")
    Path("/proc/sys/net/ipv6/conf/vx/disable_ipv6").write_text("1")
    run("ip address add 192.168.7.1/24 dev vx")
    run("ip link set dev vx up")
    write(pieces, address="192.168.7.1")
    (miss,) = rig.upcalls(1)
    rig.plane.apply([Forward(miss.source, miss.group, rig.entry(1, [2]))])
    out = [packet for packet in rig.out()[2] if packet[59] == socket.IPPROTO_UDP]
    assert data([packet[50:] for packet in out]) == pieces
    assert all(ip.validate(p).length == len(p) == 20 + int.from_bytes(p[24:26]) for p in out)
    assert all(p[26:28] == bytes(2) or has_good_checksum(p) for p in out)


def test_a_daemon_registers_each_datagram(lab, plane, tmp_path):
    net = lab(tunnel(plane), out=tmp_path)
    net.exec("src", ["ethtool", "--offload", "eth0", "tx", "on", "gso", "on"], check=True)
    net.exec("src", ["ethtool", "--offload", "eth0", "tx-udp-segmentation", "on"], check=True)
    join(net, "rcv", "r2")
    program = (
        "from socket import *; s = socket(AF_INET, SOCK_DGRAM);"
        f"s.setsockopt(IPPROTO_IP, IP_MULTICAST_TTL, 8); s.setsockopt(17, {UDP_SEGMENT}, 700);"
        f"s.sendto(b''.join(bytes([n]) * 700 for n in range(6)), ('{GROUP}', 6000))"
    )
    for total in 6, 12:  # the flow's first write, and a later one
        net.exec("src", [sys.executable, "-c", program], check=True)
        net.wait(lambda total=total: sum(r["packets"] for r in net.forwarding("r3")) == total)
    net.close()
    links = frames((tmp_path / "capture.pcapng").read_bytes())
    assert list(map(len, datagrams(links["r1-src"]))) == [4228] * 2  # otherwise offload was not on
    assert data(datagrams(links["r3-rcv"])) == SIX * 2
