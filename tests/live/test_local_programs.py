"""Programs that run on a router itself, as receivers and as senders."""

import socket

import pytest

from tests.live.networks import CHANNEL, GROUP, join, line, outgoing
from tests.live.sockets import PORT, Receiver, Sender, inside, once_each, serve, shell

pytestmark = pytest.mark.live


def transit_without_igmp(plane):
    """r2 is the DR toward r3 and runs no IGMP there, so only r3's own Join can bring a flow."""
    quiet = {"config": {"interfaces": {"r3": {"igmp": False, "dr_priority": 9}}}}
    return line(3, plane, rp="r2", routers={"r1": None, "r2": quiet, "r3": None})


@pytest.mark.parametrize("towards", ["r2", "rcv"], ids=["upstream", "downstream"])
def test_a_socket_on_the_router_receives_until_it_leaves(lab, plane, towards):
    net = lab(transit_without_igmp(plane))
    with Sender(net, "src", GROUP) as sender:
        with Receiver(net, "r3", GROUP, net.interface("r3", towards)) as receiver:
            net.wait(lambda: outgoing(net, "r2"))
            once_each(sender, receiver)
            assert receiver.numbers().count(0) == 1
        net.wait(lambda: not outgoing(net, "r2"))


def test_a_socket_that_joined_one_source_before_the_daemon_started(lab, plane):
    net = lab(transit_without_igmp(plane))
    net.stop("r3")
    source, own = net.address("src"), net.address("r3", "r2")
    with Receiver(net, "r3", CHANNEL, source=source, address=own) as receiver:
        net.restart("r3")
        net.wait(lambda: outgoing(net, "r1", source))
        with Sender(net, "src", CHANNEL) as sender:
            assert once_each(sender, receiver) == []
        assert "only to programs on this router" in shell(net, "r3", f"pimd explain {CHANNEL}")


@pytest.mark.parametrize(
    ("towards", "address"),
    [("src", "interface"), ("src", "loopback"), ("r2", "loopback")],
    ids=["by-lan", "loopback-by-lan", "loopback-by-uplink"],
)
def test_a_sender_on_the_router_is_routed_from_its_first_packet(lab, plane, towards, address):
    net = lab(line(3, plane, rp="r3"))
    source = net.address("r1", towards if address == "interface" else None)
    with (
        Receiver(net, "rcv", GROUP) as receiver,
        Sender(net, "r1", GROUP, net.interface("r1", towards), source) as sender,
    ):
        net.wait(lambda: outgoing(net, "r3"))
        assert once_each(sender, receiver) == []


def test_a_source_specific_join_finds_a_sender_on_the_loopback(lab, plane):
    net = lab(line(2, plane))
    source = net.address("r1")
    with (
        Receiver(net, "rcv", CHANNEL, source=source, address=net.address("rcv")) as receiver,
        Sender(net, "r1", CHANNEL, net.interface("r1", "src"), source) as sender,
    ):
        net.wait(lambda: outgoing(net, "r1", source))
        assert once_each(sender, receiver) == []


@pytest.mark.parametrize("by", ["uplink", "dummy"])
def test_vxlan_endpoints_flood_to_each_other(lab, plane, by):
    net = lab(line(3, plane, rp="r2"))
    for number, router in (1, "r1"), (3, "r3"):
        device, loopback = net.interface(router, "r2"), net.address(router)
        if by == "dummy":
            # Where the kernel has no dummy devices, a veth whose other end is unused does the same.
            shell(
                net,
                router,
                f"""ip link add name eth9 type dummy || ip link add eth9 type veth peer name far
                ip link set dev eth9 up multicast on; ip link set dev far up || true
                ip address add {loopback}/32 dev eth9""",
            )
            serve(net, router, "eth9")
            device = "eth9"
        shell(
            net,
            router,
            f"""ip link add name vx type vxlan id 7 dstport 4789 ttl 16 \
                group {GROUP} local {loopback} dev {device}
            ip address add 192.168.7.{number}/24 dev vx; ip link set dev vx up""",
        )
    net.wait(lambda: len(outgoing(net, "r2")) == 2)
    overlay = "239.7.7.7"  # flooded inside the VXLAN
    for one, other in ("r1", "r3"), ("r3", "r1"):
        with (
            Receiver(net, other, overlay, "vx") as receiver,
            Sender(net, one, overlay, "vx") as sender,
        ):
            once_each(sender, receiver)
    with inside(net, "r3"):
        answering = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    with inside(net, "r1"):
        asking = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    with answering, asking:  # ARP crosses as a broadcast
        answering.bind(("192.168.7.3", PORT))
        answering.settimeout(20)
        asking.sendto(b"hello", ("192.168.7.3", PORT))
        assert answering.recv(10) == b"hello"


def test_members_behind_a_router_still_get_what_it_also_receives(lab, plane):
    net = lab(transit_without_igmp(plane))
    join(net, "rcv", "r2")
    with (
        Receiver(net, "r3", GROUP, net.interface("r3", "rcv")) as local,
        Receiver(net, "rcv", GROUP) as remote,
        Sender(net, "src", GROUP) as sender,
    ):
        once_each(sender, local)
        assert once_each(sender, remote) == []


@pytest.mark.parametrize("joined_router", [False, True], ids=["alone", "with-a-joined-router"])
def test_a_socket_on_the_rp_that_joins_toward_the_source_causes_no_loop(lab, plane, joined_router):
    net = lab(line(2, plane, rp="r2", hosts={"src": "r1", "rcv": "r1"}))
    if joined_router:
        join(net, "rcv", "r2")
    with (
        Receiver(net, "r2", GROUP, net.interface("r2", "r1")) as receiver,
        Sender(net, "src", GROUP) as sender,
    ):
        net.wait(lambda: "program on this router" in shell(net, "r2", f"pimd explain {GROUP}"))
        once_each(sender, receiver)
        # The first packet travels only in a Register. A later one can also arrive natively.
        assert receiver.numbers().count(0) == 1
        assert max(map(receiver.numbers().count, range(sender.count))) <= 2
    assert not net.events("r1", "low-ttl")
    if not joined_router:  # a packet that came back to r1 would have caused an Assert
        assert net.sent("r1", "assert") == 0
