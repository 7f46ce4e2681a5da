"""The daemon follows the kernel's routes, links and addresses."""

import errno
import os
import signal
import socket
import subprocess
from contextlib import closing

import pytest

from pimd.host.kernel import Kernel
from pimd.wire import ip, pim
from pimd.wire.address import IPV4, parse_address
from tests.forwarding.rig import S, namespace, run, udp

pytestmark = pytest.mark.live
any_plane = pytest.mark.parametrize("plane", ["ebpf"])  # the plane has no part in these

CHANNEL = parse_address("232.1.1.1")
NUMBERS = iter(range(1, 60000))
MEMBER = """
timers.triggered_hello_delay = "0s"
interfaces.r2.joins = [{group = "232.1.1.1", source = "10.9.0.9"}]
"""


@pytest.fixture
def joined(pimd):
    pimd.start(MEMBER, interfaces=2)
    pimd.meet(0, "10.0.0.2", addresses=(parse_address("10.0.0.200"),))
    pimd.meet(1, "10.0.1.2")
    return pimd


def comes_by(pimd, wire, upstream):
    """Wait until the flow is joined to that neighbour, and see a packet of it forwarded."""

    def settled():
        (row,) = pimd.show("routes")
        sent_on = row["oifs"] if row["installed"] else []
        return (row["upstream"], sent_on) == (upstream, ["r2"] if upstream else [])

    pimd.until(settled)
    if wire is not None:
        pimd.rig.out()
        pimd.rig.send(wire, udp(next(NUMBERS), group=CHANNEL))
        assert [ip.addresses(p) for p in pimd.rig.out()[2] if p[9] == 17] == [(S, CHANNEL)]


@any_plane
def test_kinds_of_route(joined):
    comes_by(joined, None, None)
    run("ip route add default via 10.0.1.2")
    comes_by(joined, 1, "10.0.1.2")
    run("ip route add 10.9.0.0/16 via 10.0.0.200 metric 20 proto ospf")  # a secondary address
    comes_by(joined, 0, "10.0.0.2")
    run("ip route add blackhole 10.9.0.0/24")
    comes_by(joined, None, None)
    run("ip route replace 10.9.0.0/24 nexthop via 10.0.0.77 nexthop via 10.0.1.2")  # one runs PIM
    comes_by(joined, 1, "10.0.1.2")
    run("ip nexthop add id 7 via 10.0.0.2 dev r0")  # as zebra installs them
    run("ip route add 10.9.0.9/32 nhid 7 proto zebra")
    comes_by(joined, 0, "10.0.0.2")
    run("ip nexthop replace id 7 via 10.0.1.2 dev r1")
    comes_by(joined, 1, "10.0.1.2")
    run("ip route add default via 10.0.0.2 table 9")
    run("ip rule add to 10.9.0.9 lookup 9")
    comes_by(joined, 0, "10.0.0.2")


@pytest.mark.parametrize("blow", ["ip link set dev r1 down", "ip address flush dev r1"])
@any_plane
def test_a_route_that_vanishes_without_notice(joined, blow):
    run("ip route add 10.9.0.0/16 via 10.0.0.2")
    run("ip route add 10.9.0.0/24 via 10.0.1.2")
    comes_by(joined, 1, "10.0.1.2")
    run(blow)
    joined.until(lambda: joined.show("routes")[0]["upstream"] == "10.0.0.2")
    assert [row["iif"] for row in joined.show("forwarding")] == ["r0"]


@pytest.mark.parametrize(
    "flap",
    [
        "link set dev r1 down\nlink set dev r1 up",
        "address flush dev r1\naddress add 10.0.1.1/24 dev r1",
    ],
    ids=["link", "address"],
)
@any_plane
def test_a_route_that_vanishes_between_two_reads_of_netlink(joined, flap):
    run("ip route add 10.9.0.0/16 via 10.0.0.2")
    run("ip route add 10.9.0.0/24 via 10.0.1.2")
    comes_by(joined, 1, "10.0.1.2")
    joined.process.send_signal(signal.SIGSTOP)
    run("ip -batch -", flap)
    joined.process.send_signal(signal.SIGCONT)
    joined.until(lambda: joined.show("routes")[0]["upstream"] == "10.0.0.2", 10)


def test_a_device_that_is_replaced_between_two_reads_of_netlink(pimd):
    def add():
        run("ip link add name r3 index 900 up type veth peer name w3")
        run("ip link set dev w3 up")
        run("ip address add 10.0.3.1/24 dev r3")

    add()
    pimd.start(interfaces=4)
    pimd.until(lambda: "224.0.0.13" in run("ip maddress show dev r3"))
    pimd.process.send_signal(signal.SIGSTOP)
    run("ip link del dev r3")
    add()
    pimd.process.send_signal(signal.SIGCONT)
    pimd.until(lambda: "224.0.0.13" in run("ip maddress show dev r3"), 10)
    assert "kernel-refused" not in pimd.show("counters")["dropped"]


ODD = """\
link add name x0 up type veth peer name x1
address add 10.64.0.1 peer 0.0.0.0/32 dev x0
address add 10.64.0.2 peer 0.0.0.0/0 dev x0
address add 10.64.0.3/0 dev x0
address add 239.9.9.9/32 dev r0 autojoin
address add 10.64.0.4 peer 0.0.0.0/32 dev r0
link add name \udcff\udcfe up type veth peer name x2
link set dev x2 up
route add unreachable 10.65.0.0/16
route add multicast 239.0.0.0/8 dev x0
route add 10.66.0.0/16 tos 0x10 dev r0 mtu 600
nexthop add id 1 blackhole
link set dev x1 mtu 68
"""


@pytest.mark.parametrize("when", ["before", "after"])
def test_no_netlink_message_stops_the_daemon(pimd, when):
    if when == "after":
        pimd.start()
    subprocess.run(["ip", "-batch", "-"], input=os.fsencode(ODD), check=True)
    if when == "before":
        pimd.start()
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as wire:  # IGMP, to the odd name
        query = ip.encode(ip.Packet(0, parse_address("224.0.0.1"), 2, payload=bytes(8)))
        wire.sendto(query, ("x2", 0x0800, 0, 0, b"\1\0\x5e\0\0\1"))
    run("ip address add 10.64.0.9/24 dev r2")
    run("ip address del 10.0.2.1/24 dev r2")
    pimd.until(lambda: pimd.show("interfaces")[2]["address"] == "10.64.0.9")
    assert pimd.show("interfaces")[0]["address"] == "10.0.0.1"


@pytest.mark.parametrize("address", ["10.7.0.0/31", "10.7.0.0 peer 10.7.0.1"])
@any_plane
def test_renumbering_to_a_point_to_point_link(joined, address):
    joined.until(lambda: any(packet[9] == pim.PROTOCOL for packet in joined.rig.out().get(1, ())))
    run(f"ip address add {address} dev r1")
    run("ip address del 10.0.1.1/24 dev r1")
    joined.until(lambda: "10.7.0.0" in {row["address"] for row in joined.show("interfaces")})
    said = [ip.decode(p) for p in joined.rig.out()[1] if p[9] == pim.PROTOCOL]
    hellos = [(p.source, pim.decode(p.payload).holdtime) for p in said]
    goodbye = hellos.index((parse_address("10.0.1.1"), 0))
    assert set(hellos[goodbye + 1 :]) == {(parse_address("10.7.0.0"), 105)}
    joined.meet(1, "10.7.0.1")
    run("ip route add 10.9.0.0/16 via 10.7.0.1")
    comes_by(joined, 1, "10.7.0.1")


def test_an_interface_may_come_go_and_come_again(pimd):
    def state():
        return next(row["state"] for row in pimd.show("interfaces") if row["name"] == "r3")

    pimd.start(interfaces=4)
    for _ in range(2):
        pimd.until(lambda: state() == "missing")
        run("ip link add name r3 up type veth peer name w3")
        pimd.until(lambda: state() == "down")
        run("ip link set dev w3 up")
        pimd.until(lambda: state() == "no-address")
        run("ip address add 10.0.3.1/24 dev r3")
        pimd.until(lambda: state() == "up")
        assert "224.0.0.13" in run("ip maddress show dev r3")
        run("ip link del dev r3")
    assert "kernel-refused" not in pimd.show("counters")["dropped"]


@any_plane
def test_a_netlink_overrun_loses_no_change(joined):
    joined.process.send_signal(signal.SIGSTOP)
    noise = (f"route add 10.50.{n >> 8}.{n & 255}/32 via 10.0.0.2\n" for n in range(20_000))
    run("ip -batch -", "".join(noise) + "route add 10.9.0.0/16 via 10.0.1.2\n")
    joined.process.send_signal(signal.SIGCONT)
    comes_by(joined, 1, "10.0.1.2")
    assert joined.show("status")["netlink_overruns"] > 0


def test_an_overrun_right_after_the_deletion_of_a_link_does_not_hide_it():
    class OverrunsOnce(socket.socket):
        overran = False

        def recv(self, size):
            if index not in kernel.devices and not self.overran:
                self.overran = True
                raise OSError(errno.ENOBUFS, "No buffer space available")
            return super().recv(size)

    with namespace(), closing(Kernel(IPV4)) as kernel:
        run("ip link add name gone type bridge")
        index = socket.if_nametoindex("gone")
        kernel.read_all()
        kernel._notifications = OverrunsOnce(fileno=kernel._notifications.detach())
        kernel._notifications.setblocking(False)
        run("ip link delete dev gone")
        changes = kernel.read_notifications()
        assert (kernel.overruns, changes.replaced, changes.links) == (1, {index}, {index: None})


@pytest.mark.parametrize("wires", [25])
def test_more_interfaces_than_one_socket_may_have_memberships(pimd):
    assert int(run("cat /proc/sys/net/ipv4/igmp_max_memberships")) < 25
    pimd.start(interfaces=25)
    for wire in range(25):
        pimd.meet(wire, f"10.0.{wire}.2")
    assert len(pimd.show("neighbors")) == 25
