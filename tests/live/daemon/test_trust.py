"""Unicast PIM from senders that do not fit their interface, and what Registers may carry.

r0 leads to routers, r1 is a passive LAN, and r2 is what each test needs.
"""

import select
import socket
from pathlib import Path

import pytest

from pimd.extensions.relocation import messages as relocation
from pimd.wire import igmp, ip, pim
from pimd.wire.address import Prefix, parse_address
from tests.forwarding.rig import G, S, run, udp

A = parse_address
OWN, FAR, HOST = "10.255.0.1", "10.255.0.9", "10.0.1.9"
DR = "10.9.0.1"
BSR = f"""
timers = {{bootstrap_period = "1s", candidate_rp_period = "1s"}}
candidate_rp = {{address = "{OWN}"}}
candidate_bsr = {{address = "{OWN}", candidate_rps = ["{OWN}/32", "{FAR}/32"]}}
"""
RP = f'rp = [{{address = "{OWN}"}}]'
one_plane = pytest.mark.parametrize("plane", ["ebpf"])  # no data is forwarded
pytestmark = pytest.mark.live


def start(pimd, text, r2=""):
    run(f"ip address add {OWN}/32 dev lo")
    for wire in range(3):
        run(f"ip neighbor add 10.0.{wire}.2 lladdr 02:00:00:00:00:99 dev r{wire}")
        Path(f"/proc/sys/net/ipv4/conf/w{wire}/rp_filter").write_text("1")  # it takes nothing in
    run("ip route add default via 10.0.0.2")
    lan = 'passive = true\njoins = [{group = "239.1.1.1"}]'
    pimd.start(f"{text}\n[interfaces.r0]\n[interfaces.r1]\n{lan}\n[interfaces.r2]\n{r2}", 0)


def tell(pimd, wire, sender, message):
    """Send unicast PIM to the router. Gives the reasons for which it was dropped."""

    def handled():
        now = pimd.show("counters")
        dropped = {k for k, n in now["dropped"].items() if n != before["dropped"].get(k)}
        taken = now["received"].get(message.name) != before["received"].get(message.name)
        return [dropped] if dropped or taken else None

    before = pimd.show("counters")
    mac = bytes.fromhex(run(f"ip -brief link show dev r{wire}").split()[2].replace(":", ""))
    packet = ip.Packet(A(sender), A(OWN), pim.PROTOCOL, 9, 0, pim.encode(message))
    pimd.rig.send(wire, ip.encode(packet), mac=mac)
    return pimd.until(handled)[0]


def offer(address, groups="239.0.0.0/8", holdtime=65535, bidir=False):
    return pim.CandidateRp(A(address), 0, holdtime, (pim.GroupRange(Prefix.parse(groups), bidir),))


def mappings(pimd):
    return {(row["groups"], row["address"], row["mode"]) for row in pimd.show("rp")}


def decapsulated(pimd, wire=1):
    return [p for p in pimd.rig.out().get(wire, ()) if ip.addresses(p)[0] == S]


@one_plane
def test_a_host_cannot_add_replace_or_withdraw_an_rp(pimd):
    start(pimd, BSR)
    pimd.until(lambda: mappings(pimd))
    assert tell(pimd, 0, FAR, offer(FAR)) == set()
    sound = {("224.0.0.0/4", OWN, "sparse"), ("239.0.0.0/8", FAR, "sparse")}
    pimd.until(lambda: mappings(pimd) == sound)
    for message in offer(OWN, bidir=True), offer(FAR, holdtime=0), offer(FAR, "238.0.0.0/8"):
        assert tell(pimd, 1, HOST, message) == {"not-a-router"}
        assert tell(pimd, 1, FAR, message) == {"wrong-interface"}
        assert tell(pimd, 0, "10.7.0.9", message) == {"candidate-rp-filter"}
    assert tell(pimd, 0, FAR, offer(OWN, bidir=True)) == {"own-address"}
    assert tell(pimd, 0, FAR, offer(FAR, "237.0.0.0/8")) == set()
    pimd.until(lambda: mappings(pimd) == sound | {("237.0.0.0/8", FAR, "sparse")})


@one_plane
def test_a_forged_advertisement_ends_with_the_holdtime_of_the_rps_next_one(pimd):
    start(pimd, BSR)
    sound = pimd.until(lambda: mappings(pimd))
    tell(pimd, 0, FAR, offer(FAR, bidir=True))
    pimd.until(lambda: ("239.0.0.0/8", FAR, "bidir") in mappings(pimd))
    tell(pimd, 0, FAR, offer(FAR, "238.0.0.0/8", holdtime=1))
    pimd.until(lambda: mappings(pimd) == sound, 20)


def test_registers_are_taken_from_routers_and_not_from_hosts(pimd):
    start(pimd, RP, "passive = true")
    register = pim.Register(udp())
    assert tell(pimd, 2, "10.0.2.9", register) == {"not-a-router"}
    assert tell(pimd, 2, DR, register) == {"wrong-interface"}
    assert not decapsulated(pimd)
    run("ip route add 10.9.0.0/16 via 10.0.2.2")  # the source is now behind a router on r2
    assert tell(pimd, 2, "10.0.2.9", register) == {"not-a-router"}
    for number, (wire, sender) in enumerate([(2, DR), (2, "10.0.2.2"), (2, FAR), (0, DR)]):
        assert tell(pimd, wire, sender, pim.Register(udp(number))) == set()
        assert len(decapsulated(pimd)) == 1


@one_plane
@pytest.mark.parametrize("passive", ["true", "false"])
def test_the_neighbors_filter_holds_for_unicast_and_lets_remote_routers_in(pimd, passive):
    start(pimd, RP, f'passive = {passive}\nneighbors = ["10.0.2.2/32"]')
    assert tell(pimd, 2, "10.0.2.9", pim.Register(udp())) == {"neighbor-filter"}
    if passive == "false":
        assert tell(pimd, 2, DR, pim.Register(udp())) == {"wrong-interface"}
        pimd.meet(2, "10.0.2.2")
    for number, sender in enumerate(["10.0.2.2", DR]):  # the route to the DR leaves by r0
        assert tell(pimd, 2, sender, pim.Register(udp(number))) == set()
    assert len(decapsulated(pimd)) == 2


def test_a_host_cannot_stop_registers_in_the_rps_name(pimd):
    def states():
        return [row["register"] for row in pimd.show("routes") if row["source"] == HOST]

    start(pimd, f'rp = [{{address = "{FAR}"}}]')
    pimd.rig.send(1, udp(source=A(HOST)))
    pimd.until(lambda: states() == ["join"])
    stop = pim.RegisterStop(G, A(HOST))
    assert (tell(pimd, 1, FAR, stop), states()) == ({"wrong-interface"}, ["join"])
    assert (tell(pimd, 0, FAR, stop), states()) == (set(), ["prune"])


@one_plane
def test_a_host_cannot_forge_relocation_messages_nor_can_an_rp_beyond_a_boundary(pimd):
    rps = f'rp = [{{address = "{OWN}"}}, {{address = "{FAR}"}}]\nrelocation.enabled = true'
    start(pimd, rps, 'boundary = ["239.0.0.0/8"]')
    query = relocation.CostQuery(G, 1, True, False, (S,), (), ())
    assert tell(pimd, 1, FAR, query) == {"wrong-interface"}
    assert tell(pimd, 1, HOST, relocation.RpReport(G, 0, A(HOST), True)) == {"not-a-router"}
    assert tell(pimd, 2, FAR, query) == {"boundary"}
    assert not pimd.show("counters")["sent"].get("cost-reply")
    assert tell(pimd, 0, FAR, query) == set()
    pimd.until(lambda: pimd.show("counters")["sent"].get("cost-reply"))


def test_control_traffic_inside_a_register_is_not_forwarded(pimd):
    def forwarded():
        """The protocols of the source's packets on the LAN. The rig itself leaves IGMP out."""
        pimd.rig.out()
        seen = []
        while select.select([tap], [], [], 0)[0]:
            seen.append(tap.recv(2000))
        return [packet[9] for packet in seen if ip.addresses(packet)[0] == S]

    start(pimd, RP)
    tap = pimd.rig.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM))
    tap.bind(("w1", 0x0800))
    for protocol, payload in [
        (igmp.PROTOCOL, igmp.encode(igmp.Query(G))),
        (pim.PROTOCOL, pim.encode(pim.Hello(105))),
    ]:
        inner = ip.encode(ip.Packet(S, G, protocol, 2, 0, payload))
        reasons = tell(pimd, 0, DR, pim.Register(inner))
        assert (forwarded(), reasons) == ([], {"control-in-register"})
    assert tell(pimd, 0, DR, pim.Register(udp(group=A("224.0.0.5")))) == {"bad-address"}
    assert tell(pimd, 0, DR, pim.Register(ip.dummy_header(S, G), null=True)) == set()
    assert tell(pimd, 0, DR, pim.Register(udp())) == set()
    assert forwarded() == [socket.IPPROTO_UDP]


def test_a_register_does_not_bring_a_group_across_its_boundary(pimd):
    def stops():
        return pimd.show("counters")["sent"].get("register-stop", 0)

    start(pimd, RP, 'boundary = ["239.0.0.0/8"]\njoins = [{group = "239.1.1.1"}]')
    run("ip route add 10.8.0.0/16 via 10.0.2.2")
    for wire, sender, stopped in (2, DR, 0), (2, "10.8.0.1", 1), (0, "10.8.0.1", 2):
        reasons = tell(pimd, wire, sender, pim.Register(udp()))
        assert (decapsulated(pimd), reasons, stops()) == ([], {"boundary"}, stopped)
    assert tell(pimd, 2, "10.8.0.1", pim.Register(udp(group=A("238.1.1.1")))) == set()
    assert tell(pimd, 0, DR, pim.Register(udp())) == set()
    out = pimd.rig.out()
    assert [wire for wire in out for p in out[wire] if ip.addresses(p) == (S, G)] == [1]


@one_plane
def test_a_bsr_takes_no_rp_from_beyond_a_ranges_boundary(pimd):
    start(pimd, BSR, 'boundary = ["239.0.0.0/8"]')
    sound = pimd.until(lambda: mappings(pimd))
    assert tell(pimd, 2, FAR, offer(FAR, "239.1.0.0/16")) == {"boundary"}
    assert tell(pimd, 2, FAR, offer(FAR, "238.0.0.0/8")) == set()
    pimd.until(lambda: mappings(pimd) == sound | {("238.0.0.0/8", FAR, "sparse")})


@one_plane
def test_a_bootstrap_from_beyond_a_boundary_names_no_outside_rp_for_its_groups(pimd):
    def served(groups, rp):
        rps = (pim.BootstrapRp(A(rp), 150, 0),)
        return pim.BootstrapGroup(pim.GroupRange(Prefix.parse(groups)), 1, rps)

    start(pimd, "", 'boundary = ["239.0.0.0/8"]')
    run(f"ip route add {FAR} via 10.0.2.2")
    pimd.meet(2, "10.0.2.2")
    groups = served("238.0.0.0/8", FAR), served("239.1.0.0/16", FAR), served("239.2.0.0/16", DR)
    pimd.tell(2, "10.0.2.2", pim.Bootstrap(A(FAR), 1, 30, 1, groups))
    learnt = pimd.until(lambda: mappings(pimd))
    assert learnt == {("238.0.0.0/8", FAR, "sparse"), ("239.2.0.0/16", DR, "sparse")}
