"""The daemon with IPv6 on: its sockets, its netlink, and its commands."""

import errno
import json
import select
import socket
import struct
from contextlib import closing

import pytest

from pimd.host.client import ControlError, request
from pimd.host.instances import Instances
from pimd.host.kernel import Kernel
from pimd.wire import igmp, ip, membership, pim
from pimd.wire.address import IPV4, IPV6, Prefix
from tests.forwarding.rig import namespace, run, wires
from tests.live.daemon.dual_stack import PEER_MAC, A, Wire, batch, events, show, sysctl, udp

pytestmark = pytest.mark.live
any_plane = pytest.mark.parametrize("plane", ["ebpf"])  # the plane has no part in these

ON = 'ipv6 = true\ntimers.triggered_hello_delay = "0s"\n'
RPS = """
qos.enabled = true
rp = [
    {address = "10.0.0.1"},
    {address = "2001:db8::1"},
    {address = "2001:db8:9::9", groups = ["ff05::/16"]},
]
"""


@pytest.fixture
def links(pimd):
    found = [Wire(pimd.rig, number) for number in range(3)]
    batch("\n".join(f"address add 2001:db8:{n}::1/64 dev r{n} nodad" for n in range(3)))
    return found


def meet(pimd, wire, address):
    def known():
        wire.hello(address)
        return (wire.name, address) in show(pimd, "neighbors", "interface", "address")

    pimd.until(known)


@any_plane
def test_neighbors_members_registers_and_commands(pimd, links):
    source, members, toward_rp = links
    run("ip route add 2001:db8:9::/48 via fe80::2 dev r2")
    run(f"ip neighbor add fe80::2 lladdr {PEER_MAC} dev r2")
    pimd.start(ON + RPS)
    meet(pimd, toward_rp, "fe80::2")
    meet(pimd, toward_rp, "10.0.2.2")
    hellos = pimd.until(lambda: [h for h in source.messages(pim.Hello) if h[0].source >> 128])
    head, hello = hellos[0]
    assert (head.source, head.ttl, head.tos) == (A("fe80::1"), 1, 0xC0)
    assert hello.addresses == (A("2001:db8::1"),)

    members.report("fe80::9", igmp.OldReport(A("ff0e::3"), 2), "ff0e::3", router_alert=False)
    members.report("fe80::9", igmp.OldReport(A("ff0e::2"), 2), "ff0e::2")
    members.join("fe80::9", "ff0e::1")
    pimd.until(lambda: sorted(show(pimd, "groups", "group")) == [("ff0e::1",), ("ff0e::2",)])
    assert pimd.show("counters")["dropped"]["no-router-alert"] == 1
    sent = (ip.decode(packet) for packet in members.packets() if packet[0] >> 4 == 6)
    mld = [membership.decode(each) for each in sent if membership.is_membership_message(each)]
    assert any(isinstance(message, igmp.Query) for message in mld)
    source.send(udp("2001:db8::9", "ff0e::1", "native"))
    pimd.until(lambda: members.texts() == ["native"])

    # A full-size packet leaves in a Register, in fragments that fit every IPv6 link.
    full = udp("2001:db8::9", "ff05::7", "to the RP", size=1500)
    source.send(full)
    ((head, register),) = pimd.until(lambda: toward_rp.messages(pim.Register))
    assert head.destination == A("2001:db8:9::9")
    assert ip.decode(register.packet).payload == full[40:]
    assert max(map(len, toward_rp.packets())) <= 1280
    # Such a Register also arrives.
    inner = udp("2001:db8:9::7", "ff0e::1", "from a DR", size=1500)
    toward_rp.pim("2001:db8:9::1", pim.Register(inner), to="2001:db8::1")
    pimd.until(lambda: members.texts() == ["native", "from a DR"])

    tables = [t.splitlines() for t in pimd.command("show", "neighbors").stdout.split("\n\n")]
    assert [(title, row.split()[1]) for title, _, row in tables] == [
        ("IPv4", "10.0.2.2"),
        ("IPv6", "fe80::2"),
    ]
    assert show(pimd, "rp", "family", "address", family="ipv4") == [("ipv4", "10.0.0.1")]
    assert ("ipv6", "2001:db8::9", ["r1"]) in show(
        pimd, "forwarding", "family", "source", "oifs", group="FF0E::1"
    )
    answer = request(pimd.socket, "explain", group="ff0e::1", source="2001:db8::9")
    assert "forwarded from r0 to r1" in " ".join(answer)
    with pytest.raises(ControlError, match="are not of one address family"):
        request(pimd.socket, "explain", group="ff0e::1", source="10.0.0.9")
    assert {row["family"] for row in events(pimd, "interface-up")} == {"ipv4", "ipv6"}
    rows = map(json.loads, pimd.command("events", "--family", "ipv6").stdout.splitlines())
    assert {row["family"] for row in rows} == {"ipv6"}
    assert pimd.command("qos", "request", "ff0e::1", "1mbit").returncode == 0
    pimd.until(lambda: ("ipv6",) in show(pimd, "reservations", "family"))


@any_plane
def test_routes_and_the_joins_of_local_programs(pimd, links):
    pimd.start(ON)
    for wire in links[:2]:
        meet(pimd, wire, "fe80::2")  # both links have the same address
    program = pimd.rig.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_DGRAM))

    def join(source):
        """MCAST_JOIN_SOURCE_GROUP on r2."""
        addresses = (
            struct.pack("=H6x16s104x", socket.AF_INET6, IPV6.pack(A(each)))
            for each in ("ff3e::1", source)
        )
        join_request = struct.pack("@I0L", pimd.rig.index[2]) + b"".join(addresses)
        program.setsockopt(socket.IPPROTO_IPV6, 46, join_request)

    def comes_by(interface):
        def upstream_interfaces():
            return [upstream and iif for iif, upstream in show(pimd, "routes", "iif", "upstream")]

        pimd.until(lambda: upstream_interfaces() == [interface])

    sysctl("r2", "forwarding", 1)  # the kernel joins ff05::2, which is no program's membership
    join("2001:db8:9::9")
    comes_by(None)
    run("ip -6 route add default via fe80::2 dev r1")
    comes_by("r1")
    run("ip -6 route add 2001:db8:9::/48 nexthop via fe80::7 dev r1 nexthop via fe80::2 dev r0")
    comes_by("r0")
    run("ip -6 route add blackhole 2001:db8:9::/64")
    comes_by(None)
    batch("nexthop add id 7 via fe80::2 dev r1\nroute add 2001:db8:9::9/128 nhid 7")
    comes_by("r1")
    run("ip -6 route add default via fe80::2 dev r0 table 9")
    run("ip -6 rule add to 2001:db8:9::9 lookup 9")
    comes_by("r0")
    join("2001:db8:9::8")  # this changes only the socket's source filter
    pimd.until(lambda: len(pimd.show("routes")) == 2)
    program.close()
    pimd.until(lambda: not pimd.show("routes"))


@any_plane
def test_addresses_and_reloads(pimd, links):
    def states():
        return show(pimd, "interfaces", "state", "address", family="ipv6")

    sysctl("r0", "accept_dad", 1)
    sysctl("r0", "dad_transmits", 600)
    sysctl("r1", "accept_dad", 1)
    sysctl("w1", "disable_ipv6", 0)
    sysctl("r2", "disable_ipv6", 1)
    batch(
        "address del fe80::1/64 dev r0\naddress add fe80::1/64 dev r0\n"
        "address del fe80::1/64 dev r1\naddress add fe80::1/64 dev w1 nodad\n"
        "address add fe80::1/64 dev r1"
    )
    pimd.start()
    assert "family" not in pimd.show("interfaces")[0]
    with pytest.raises(ControlError, match="needs ipv6 = true"):
        request(pimd.socket, "explain", group="ff0e::1")
    meet(pimd, links[0], "10.0.0.2")
    pimd.write(ON)
    request(pimd.socket, "reload")
    assert states() == [("no-address", None)] * 3
    pimd.until(lambda: "IPv6 is disabled on r2" in pimd.log.read_text())
    pimd.until(lambda: "dadfailed" in run("ip address show dev r1"))
    assert states() == [("no-address", None)] * 3

    sysctl("r0", "dad_transmits", 1)
    run("ip address add fe80::5/64 dev r0")
    pimd.until(lambda: states()[0] == ("up", "fe80::5"))
    run("ip address add fe80::4/64 dev r0 nodad")
    run("ip address add fe80::6/64 dev r1 nodad")
    pimd.until(lambda: states()[1] == ("up", "fe80::6"))
    assert states()[0] == ("up", "fe80::5")  # the older address stays in use

    def goodbyes():
        return [head.source for head, hello in links[0].messages(pim.Hello) if not hello.holdtime]

    run("ip address del fe80::5/64 dev r0")
    pimd.until(lambda: goodbyes() == [A("fe80::5")])
    pimd.write()
    request(pimd.socket, "reload")
    pimd.until(lambda: goodbyes() == [A("fe80::5"), A("fe80::4")])
    assert [row.get("family") for row in pimd.show("neighbors")] == [None]


def test_ipv6_routes_and_addresses_do_not_wake_the_ipv4_router():
    with namespace():
        wires(1)
        sysctl("r0", "disable_ipv6", 0)
        with closing(Kernel(IPV4)) as ipv4, closing(Kernel(IPV6)) as ipv6:
            batch("address add 2001:db8::1/64 dev r0 nodad\nroute add 2001:db8:9::/48 dev r0")
            assert select.select([ipv4, ipv6], [], [], 0)[0] == [ipv6]
            ipv6.read_all()
            assert Prefix.parse("2001:db8:9::/48") in ipv6.read_notifications().prefixes


def test_a_kernel_without_ipv6_is_named(monkeypatch):
    def refuse(*_):
        raise OSError(errno.EAFNOSUPPORT, "Address family not supported by protocol")

    monkeypatch.setattr(socket, "socket", refuse)
    with pytest.raises(OSError, match=r"IPv6 is not available: remove ipv6\.disable=1"):
        Instances(IPV6, None, None, "ebpf", None)
