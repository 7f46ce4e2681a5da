"""Addresses, routes and devices that a lab would not make by itself."""

import pytest

from tests.forwarding.rig import namespace, run
from tests.live.networks import CHANNEL, GROUP, join, line, outgoing, served, stream
from tests.live.sockets import Receiver, Sender, once_each, serve, shell

pytestmark = pytest.mark.live
any_plane = pytest.mark.parametrize("plane", ["ebpf"])  # the plane has no part in these

HOST = "172.16.5.5"


@pytest.mark.parametrize(
    ("plane", "route"),
    [
        ("ebpf", "dev eth1"),
        ("ebpf", "via 169.254.0.1 dev eth1 onlink"),
        ("ebpf", "via inet6 fe80::1 dev eth1"),
        ("ebpf", None),
        pytest.param("ipmr", "via 169.254.0.1 dev eth1 onlink", marks=pytest.mark.ipmr),
    ],
    ids=["device", "onlink", "ipv6", "only-a-default-route", "onlink-ipmr"],
)
def test_a_source_in_subnets_is_registered(lab, plane, route):
    net = lab(line(2, plane, rp="r2"))
    shell(net, "src", f"ip address add {HOST}/32 dev eth0")
    shell(net, "r2", f"ip route add {HOST} via {net.address('r1', 'r2')}")
    shell(net, "r1", f"ip route add default via {net.address('r2', 'r1')}")
    if route:
        shell(net, "r1", "echo 0 >/proc/sys/net/ipv6/conf/eth1/disable_ipv6")
        shell(net, "r1", f"ip route add {HOST}/32 {route}")
    with Receiver(net, "rcv", GROUP) as receiver, Sender(net, "src", GROUP, source=HOST) as sender:
        net.wait(lambda: outgoing(net, "r2"))
        sender.send_next()
        (warning,) = net.wait(lambda: net.events("r1", "source-not-connected"))
        assert (warning["source"], warning["interface"]) == (HOST, "eth1")
        net.configure("r1", interfaces={"src": {"subnets": ["172.16.5.0/24"]}})
        once_each(sender, receiver)
    assert net.sent("r1", "register") > 0


@pytest.mark.parametrize("hop", ["via 169.254.0.1 dev eth0 onlink", "via inet6 fe80::1 dev eth0"])
@any_plane
def test_routers_find_each_other_on_an_unnumbered_link(lab, plane, hop):
    net = lab(line(2, plane))
    for router, other, host in ("r1", "r2", "rcv"), ("r2", "r1", "src"):
        shell(
            net,
            router,
            f"""echo 0 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6
            ip address flush dev eth0; ip address add {net.address(router)}/32 dev eth0
            ip route add {net.address(other)} {hop}; ip route add {net.address(host)} {hop}""",
        )
    join(net, "rcv", "r1", CHANNEL, source="src")
    stream(net, 20, CHANNEL, to_all=True)
    assert net.missing("rcv") == []


@any_plane
def test_an_upstream_router_in_the_second_subnet_receives_our_joins(lab, plane):
    net = lab(line(2, plane))
    net.stop("r1")
    own, upstream = net.address("r2", "r1"), net.address("r1", "r2")
    shell(net, "r1", "echo 1 >/proc/sys/net/ipv4/conf/eth0/rp_filter")
    shell(
        net,
        "r2",
        f"""ip address flush dev eth0
        ip address add 172.16.9.2/24 dev eth0; ip address add {own}/24 dev eth0
        ip route add default via {upstream}""",
    )
    net.wait(lambda: net.show("r2", "interfaces")[0]["address"] == "172.16.9.2")
    net.restart("r1")
    net.join("rcv", CHANNEL, source="src")
    net.send("src", CHANNEL)
    served(net)
    (neighbor,) = net.show("r1", "neighbors")
    assert neighbor["address"] == own


def test_neighbours_in_each_subnet_of_a_link_send_and_receive(lab, plane):
    """`both` is in two subnets. `one` is only in the first, and `two` and `three` in the second."""
    routers = ["both", "one", "two", "three"]
    hosts = {"h0": "both", "h1": "one", "h2": "two"}
    lan = {"between": routers, "name": "lan"}
    net = lab(line(1, plane, routers=routers, hosts=hosts, links=[lan], rp="both"))
    for number, router in enumerate(routers[2:], 2):
        net.stop(router)
        shell(
            net,
            router,
            f"""ip address flush dev eth0; ip address add 172.16.9.{number}/24 dev eth0
            ip route replace {net.address("h0")} via 172.16.9.1""",
        )
    shell(
        net,
        "both",
        f"""ip address add 172.16.9.1/24 dev eth0
        ip route replace {net.address("h2")} via 172.16.9.2""",
    )
    for router in routers:
        shell(net, router, "echo 2 >/proc/sys/net/ipv4/conf/eth0/rp_filter")
    for router in routers[2:]:
        net.restart(router)
    net.wait(lambda: "172.16.9.3" in {row["address"] for row in net.show("both", "neighbors")})
    pairs = ("h1", "h0"), ("h2", "h0"), ("h0", "h1"), ("h0", "h2")
    for number, (source, host) in enumerate(pairs, 1):
        group, address = f"232.1.2.{number}", net.address(source)
        with (
            Receiver(net, host, group, source=address, address=net.address(host)) as receiver,
            Sender(net, source, group) as sender,
        ):
            once_each(sender, receiver)


@any_plane
def test_register_stops_are_obeyed_when_the_rp_has_no_route_to_the_drs_address(lab, plane):
    subnets = {"config": {"interfaces": {"src": {"subnets": ["172.16.5.0/24"]}}}}
    net = lab(line(2, plane, rp="r2", routers={"r1": subnets, "r2": None}))
    shell(net, "src", f"ip address add {HOST}/32 dev eth0")
    shell(
        net,
        "r2",
        f"""ip route del {net.address("src").rpartition(".")[0]}.0/24
        ip route add {HOST} via {net.address("r1", "r2")}
        echo 2 >/proc/sys/net/ipv4/conf/eth0/rp_filter""",
    )

    def registers_stopped(sender):
        sender.send_next()
        return [row for row in net.show("r1", "routes") if row.get("register") == "prune"]

    with Receiver(net, "rcv", GROUP) as receiver, Sender(net, "src", GROUP, source=HOST) as sender:
        net.wait(lambda: outgoing(net, "r2"))
        net.wait(lambda: registers_stopped(sender))
        once_each(sender, receiver)


def test_registers_reach_an_rp_that_has_no_route_to_the_sources_link(lab, plane):
    net = lab(line(2, plane, rp="r2"))
    subnet = net.address("src").rpartition(".")[0]
    shell(net, "r2", f"ip route del {subnet}.0/24; echo 2 >/proc/sys/net/ipv4/conf/eth0/rp_filter")
    join(net, "rcv", "r2")
    net.send("src", GROUP, pps=10)  # both daemons handle every packet, which is slow in a guest
    served(net)
    assert net.events("r1", "register-unanswered")[0]["address"] == net.address("r1", "r2")


@any_plane
def test_an_rp_that_cannot_join_and_allows_only_the_drs_lan_address_gets_registers(lab, plane):
    net = lab(line(2, plane, rp="r2"))
    net.configure("r1", interfaces={"src": {"subnets": ["172.16.5.0/24"]}})
    net.configure("r2", register={"senders": [net.address("r1", "src") + "/32"]})
    shell(net, "src", f"ip address add {HOST}/32 dev eth0")

    def stops_received(sender):
        sender.send_next()
        return net.show("r1", "counters")["received"].get("register-stop", 0)

    with Receiver(net, "rcv", GROUP) as receiver, Sender(net, "src", GROUP, source=HOST) as sender:
        net.wait(lambda: outgoing(net, "r2"))
        net.wait(lambda: stops_received(sender) >= 2)  # the probe's, and the test's
        assert once_each(sender, receiver) == []
    assert net.events("r1", "register-unanswered") == []


@any_plane
def test_a_boundary_toward_the_rp_stops_registers(lab, plane):
    boundary = {"config": {"interfaces": {"r2": {"boundary": ["239.1.0.0/16"]}}}}
    net = lab(line(2, plane, rp="r2", routers={"r1": boundary, "r2": None}))
    join(net, "rcv", "r2")
    stream(net, 20)
    assert (net.flow("rcv").received, net.sent("r1", "register")) == (0, 0)
    net.configure("r1", interfaces={"r2": {"boundary": []}})
    net.send("src", GROUP)
    served(net)


@pytest.mark.parametrize("towards", ["src", "rcv"], ids=["at-the-source", "at-the-receiver"])
def test_a_macvlan_and_its_parent_send_one_copy(lab, plane, towards):
    lan = {"between": ["r1", "src", "near"], "name": "lan"}
    net = lab(line(1, plane, rp="r1", hosts={"src": None, "rcv": "r1", "near": None}, links=[lan]))
    parent, subnet = "eth0" if towards == "src" else "eth1", net.address(towards).rpartition(".")[0]
    shell(
        net,
        "r1",
        f"""ip link add link {parent} name mv up type macvlan mode bridge
        ip address add {subnet}.200/24 dev mv noprefixroute""",
    )
    serve(net, "r1", "mv")
    with (
        Receiver(net, "near" if towards == "src" else "rcv", GROUP) as receiver,
        Sender(net, "src", GROUP) as sender,
    ):
        net.wait(lambda: {row["interface"] for row in net.show("r1", "groups")} == {parent, "mv"})
        assert once_each(sender, receiver) == []
    assert net.sent("r1", "assert") == 0


@pytest.mark.ipmr
def test_a_lab_starts_where_a_tunnel_module_adds_devices_to_every_namespace(lab):
    with namespace():
        run("ip link add name tunnel type gre remote 10.0.0.9")  # this loads the module
    net = lab(line(2))
    assert "gre0" in shell(net, "r1", "ip link")
    assert net.ready()
