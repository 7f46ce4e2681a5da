"""On ipmr, a router's firewall holds for every packet, from a flow's first."""

import pytest

from tests.live.networks import CHANNEL, GROUP, becomes, exactly_once, join, line, stream
from tests.live.sockets import Receiver, Sender, once_each, shell

pytestmark = pytest.mark.ipmr


def test_the_forward_chain_of_each_router_holds_from_the_first_packet(lab):
    """r1 is the DR and r2 the RP. Each forbids one group, and r3 does not forward at all."""
    hosts = {"src": "r1", "rcv": "r2", "far": "r3"}
    net = lab(line(3, "ipmr", rp="r2", hosts=hosts))
    at_dr, at_rp = "239.2.2.2", "239.3.3.3"
    shell(net, "r3", "iptables-legacy -P FORWARD DROP")
    for router, before, after, forbidden in (
        ("r1", "src", ["r2"], at_dr),
        ("r2", "r1", ["rcv", "r3"], at_rp),
    ):
        iif, *oifs = (net.interface(router, peer) for peer in [before, *after])
        rules = ["-P FORWARD DROP", f"-A FORWARD -d {forbidden} -j DROP"]
        rules += [f"-A FORWARD -i {iif} -o {oif} -j ACCEPT" for oif in oifs]
        shell(net, router, "; ".join(f"iptables-legacy {rule}" for rule in rules))
    join(net, "far", "r2")
    join(net, "far", "r1", CHANNEL, source="src")
    for group in GROUP, at_dr, at_rp:
        join(net, "rcv", "r2", group)
    net.wait(lambda: len({row["group"] for row in net.show("r2", "routes")}) == 4)
    net.wait(lambda: len(net.show("r2", "groups")) == 3)
    for group in at_dr, at_rp, CHANNEL, GROUP:
        stream(net, 30, group)
    assert exactly_once(net, group=GROUP).sent == 30
    for host, group in ("rcv", at_dr), ("rcv", at_rp), ("far", GROUP), ("far", CHANNEL):
        assert (net.flow(host, group).sent, net.flow(host, group).received) == (30, 0), group
    becomes(net, lambda: net.show("r1", "counters")["dropped"].get("firewall"), 30)
    assert any(at_dr in event.get("why", "") for event in net.events("r1", "dropped"))


def test_with_masquerading_toward_the_rp_packets_arrive_once_and_the_log_names_the_fix(lab):
    net = lab(line(2, "ipmr", rp="r2"))
    uplink = net.interface("r1", "r2")
    shell(net, "r1", f"iptables-legacy -t nat -A POSTROUTING -o {uplink} -j MASQUERADE")
    with Sender(net, "src", GROUP) as sender, Receiver(net, "rcv", GROUP) as receiver:
        net.wait(lambda: net.show("r2", "groups"))
        sender.send_next()
        net.wait(lambda: any(row["oifs"] for row in net.show("r1", "routes")))
        assert once_each(sender, receiver) == []
    assert "224.0.0.0/4" in net.events("r1", "source-translated")[0]["why"]
