"""Misbehaving hosts against the configuration and the firewall rules of docs/security.md."""

import re
import tomllib
from itertools import product
from pathlib import Path

import pytest

from pimd.extensions import catalog
from pimd.extensions.advert import Advert
from pimd.extensions.interdomain import bgmp, bgp, framing
from pimd.extensions.interdomain import messages as via
from pimd.extensions.interdomain.framing import Keepalive, Notification, Open
from pimd.extensions.linkcast import messages as linkcast
from pimd.extensions.linkstate.messages import (
    LinkEcho,
    LinkProbe,
    LinkState,
    LinkStateAck,
    LinkStateUpdate,
)
from pimd.extensions.nack import NackReason
from pimd.extensions.qos import messages as qos
from pimd.extensions.relocation import messages as relocation
from pimd.extensions.switching import messages as switch
from pimd.wire import igmp, ip, pim
from pimd.wire.address import (
    ALL_IGMPV3_ROUTERS,
    ALL_PIM_ROUTERS,
    ALL_SYSTEMS,
    ANY,
    MULTICAST,
    Prefix,
    parse_address,
)
from pimd.wire.pim import messages
from tests.forwarding.rig import udp
from tests.live import rogue
from tests.live.networks import CHANNEL, GROUP, becomes, exactly_once, join, line, outgoing, stream

pytestmark = pytest.mark.live

A = parse_address
PAGE = (Path(__file__).parents[2] / "docs/security.md").read_text()
LINKS = {"r1": ["r2"], "r2": ["r1", "r3"], "r3": ["r2"]}
HOSTS = {"src": "r1", "rcv": "r3", "bad1": "r1", "bad2": "r2", "bad3": "r3"}
ROGUES = ["bad1", "bad2", "bad3"]
LATER = "239.2.2.2"


def block(language, number=0):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.S)[number]


def hardened(plane):
    """src, r1, r2, r3, rcv, with a further LAN on each router. r2 is the BSR and the RP."""
    page = tomllib.loads(block("toml"))
    interfaces, bsr = page.pop("interfaces"), page.pop("candidate_bsr")
    routers = {}
    for name, others in LINKS.items():
        own = dict.fromkeys(others, interfaces["eth0"])
        own |= {host: interfaces["eth1"] for host in HOSTS if HOSTS[host] == name}
        routers[name] = {"config": {"interfaces": own}}
    routers["r2"]["config"]["candidate_bsr"] = bsr
    for name, peer in ("r2", "10.255.0.3"), ("r3", "10.255.0.2"):
        routers[name]["config"]["interdomain"] = {
            "domain": 1,
            "peers": [{"address": peer, "domain": 1}],
        }
    extensions = {"relocation": {"enabled": True}, "qos": {"enabled": True}}
    extensions["spt"] = {"policy": "coordinated"}  # the flows stay on the RP's tree
    extensions["linkcast"] = {"groups": ["232.200.0.0/16"] if plane == "ebpf" else []}
    return line(3, plane, routers=routers, hosts=HOSTS, rp=["r2"], config=page | extensions)


def load_firewall(net, plane):
    """The guest that has ipmr has no nftables, so each plane tries one form of the rules."""
    for host, router in HOSTS.items():
        name = net.interface(router, host)
        if plane == "ebpf":
            rules = block("nft").replace("eth1", name)
            net.exec(router, ["nft", "-f", "-"], input=rules, check=True)
        else:
            rules = block("sh").replace("eth1", name).replace("iptables", "iptables-legacy -w")
            net.exec(router, ["sh", "-ec", rules], check=True)


def every_pim_message(group, source, rp, router, host):
    """One or more of each type, each of which would harm the flow if it were believed."""
    flow = group, source
    trees = pim.Source(rp, True, True), pim.Source(source), pim.Source(source, rpt=True)
    bidir = pim.GroupRange(Prefix.of(group, 8), bidir=True)
    false_rp = pim.BootstrapGroup(bidir, 1, (pim.BootstrapRp(host, 65535, 0),))
    hops = (linkcast.Hop(host, host, 0, 1, 1500),)
    terms = relocation.NewRp, relocation.IAmRp, relocation.RpConfirm, relocation.RpAsk
    return [
        pim.Hello(65535, dr_priority=2**32 - 1, generation_id=1),
        pim.JoinPrune(router, 65535, (pim.GroupSet(group, (), trees),)),
        pim.Assert(*flow, False, 0, 0),
        pim.Register(udp(source=source, group=group)),
        pim.Register(ip.dummy_header(source, group), null=True),
        pim.RegisterStop(*flow),
        pim.RegisterStop(group, ANY),
        pim.Bootstrap(host, 255, 30, 1, (false_rp,)),
        pim.CandidateRp(rp, 0, 0, (pim.GroupRange(MULTICAST),)),
        pim.CandidateRp(rp, 0, 65535, (bidir,)),
        pim.CandidateRp(host, 0, 65535, (pim.GroupRange(bidir.prefix),)),
        qos.QosJoin(1, *flow, 10**12, 65535, (), (host,)),
        qos.QosConfirm(1, *flow, 1, (host,)),
        qos.JoinNack(1, *flow, NackReason.PATH_LOST, router),
        LinkStateUpdate((LinkState(2**32 - 1, 1000, Advert(rp, router)),)),
        LinkStateAck(((rp, router, 1),)),
        LinkProbe(1),
        LinkEcho(1),
        *(kind(host, 1, *flow) for kind in switch.MESSAGES if issubclass(kind, switch.Switch)),
        switch.PathProbe(1, *flow),
        switch.PathEcho(1, *flow, 0, 0, 0),
        *(kind(group, rp, rp, 2**31, rp, 10**6, 10**6) for kind in terms),
        relocation.CostQuery(group, 1, False, False, (source,), (host,), ()),
        relocation.CostReply(group, 1, rp, 0),
        relocation.RpCensus(group, 1, rp),
        relocation.RpReport(group, 0, host, True),
        relocation.RpTrace(group, 1, rp, router, source),
        via.JoinVia(*flow, host, True, 65535),
        *(kind(source, (group,), 1000, hops) for kind in linkcast.MESSAGES),
        pim.Hello(0),
    ]


def every_igmp_message(group, source):
    return [
        *(igmp.Query(g, version=v) for g, v in [(ANY, 3), (group, 3), (group, 2)]),
        igmp.Query(ANY, robustness=7, interval=31744),
        *(igmp.Report((igmp.Record(kind, group, (source,)),)) for kind in igmp.RecordType),
        *(igmp.OldReport(group, version) for version in (1, 2)),
        igmp.Leave(group),
    ]


def every_session_message(dialect, host):
    update = bgp.Update((MULTICAST,), (), bgp.Attributes(next_hop=host).through(9))
    if dialect is bgmp:
        update = bgmp.Update(tuple(bgmp.Entry(verb, A(GROUP), host) for verb in bgmp.AttributeType))
    return [Open(90, host, 1, True, True), Keepalive(), update, Notification(6)]


def misbehaviour(net, host, targets):
    """Every message from every address that the host might use, to the link and the targets."""
    router = HOSTS[host]
    own, gateway = A(net.address(host)), A(net.address(router, host))
    source, rp = A(net.address("src")), A(net.address("r2"))
    forged = [rp, A(net.address("r1", "src")), A(net.address("r2", "r3")), A(net.address("rcv"))]
    for group, sender in product(map(A, (GROUP, CHANNEL, LATER)), (own, source, *forged)):
        for message in every_pim_message(group, source, rp, gateway, own):
            for to, ttl in (ALL_PIM_ROUTERS, 1), *((target, 64) for target in targets):
                yield ip.encode(ip.Packet(sender, to, pim.PROTOCOL, ttl, 0, pim.encode(message)))
        for message in every_igmp_message(group, source):
            usual = ALL_SYSTEMS if isinstance(message, igmp.Query) else ALL_IGMPV3_ROUTERS
            for to, ttl in (usual, 1), (group, 64), (A(net.address("r3", "rcv")), 64):
                payload = igmp.encode(message)
                yield ip.encode(ip.Packet(sender, to, igmp.PROTOCOL, ttl, 0, payload, True))
        if sender == source:
            yield udp(source=source, group=group)


def resident_mb(net):
    sizes = {}
    for name in LINKS:
        statm = net.exec(
            name, ["cat", f"/proc/{net.show(name, 'status')['pid']}/statm"], check=True
        )
        sizes[name] = int(statm.stdout.split()[1]) * 4 / 1024
    return sizes


def test_the_misbehaving_host_knows_every_type_of_message():
    addresses = A(GROUP), *(A(f"10.0.0.{n}") for n in range(1, 5))
    sent = every_pim_message(*addresses)
    assert {message.name for message in sent} == {*messages.NAMES, *catalog.load().by_name}
    for message in sent:
        read = pim.decode(pim.encode(message))
        assert (catalog.load().decode(read) if isinstance(read, pim.Unknown) else read) == message
    kinds = {type(message) for message in every_igmp_message(*addresses[:2])}
    assert kinds == set(igmp.Message.__subclasses__())
    kinds = {type(m) for dialect in (bgp, bgmp) for m in every_session_message(dialect, 1)}
    assert kinds == set(framing.Message.__subclasses__())


def test_misbehaving_hosts_cost_other_lans_no_packet(lab, plane):
    net = lab(hardened(plane))
    join(net, "rcv", "r2")
    join(net, "rcv", "r1", CHANNEL, "src")
    net.join("rcv", LATER)
    for group in GROUP, CHANNEL:
        net.send("src", group, pps=20)
    net.wait(lambda: all(net.flow("rcv", group).received > 5 for group in (GROUP, CHANNEL)))
    before = resident_mb(net)

    # The daemon alone protects a router from its own LANs.
    for host in ROGUES:
        router = HOSTS[host]
        rogue.send(net, host, misbehaviour(net, host, [A(net.address(router))]))
        reasons = {"pim-off", "not-a-router", "wrong-interface"}
        net.wait(lambda r=router, x=reasons: x <= net.show(r, "counters")["dropped"].keys(), "30s")

    host, rp = net.address("bad3"), net.address("r2")  # a forged address completes no handshake
    for count, dialect in enumerate((bgp, bgmp), 1):
        data = b"".join(map(dialect.encode, every_session_message(dialect, A(host))))
        with rogue.connection(net, "bad3", host, rp, dialect.PORT, data):
            net.wait(lambda n=count: net.show("r2", "counters")["dropped"].get("not-a-peer") == n)

    # Remote routers need the firewall.
    load_firewall(net, plane)
    targets = [A(net.address(router)) for router in LINKS] + [A(net.address("r1", "src"))]
    for host in ROGUES:
        rogue.send(net, host, misbehaviour(net, host, targets))
    rogue.send(net, "bad3", flood(A(net.address("bad3"))))

    stream(net, 20, LATER, pps=20, to_all=True)  # a new flow needs the RP, and its Registers
    assert {row["address"] for name in LINKS for row in net.show(name, "rp")} == {"10.255.0.2"}
    assert [len(net.show(name, "neighbors")) for name in LINKS] == [1, 2, 1]
    for group in GROUP, CHANNEL, LATER:
        assert exactly_once(net, "rcv", group, "src").sent >= 20
    arrived = net.show("r2", "counters")["dropped"]
    assert "candidate-rp-filter" not in arrived  # as it would be, had a remote host got through
    assert "interface-source-limit" in net.show("r3", "counters")["dropped"]
    growth = {name: size - before[name] for name, size in resident_mb(net).items()}
    print(f"growth in MB: {growth}")
    assert max(growth.values()) < 100


def flood(host):
    """1,500 Reports of 360 sources each, and as many new flows."""
    for number in range(1500):
        sources = tuple(A("10.128.0.0") + number * 360 + n for n in range(360))
        record = igmp.Record(igmp.RecordType.ALLOW, A("232.9.0.0") + number, sources)
        payload = igmp.encode(igmp.Report((record,)))
        yield ip.encode(ip.Packet(host, ALL_IGMPV3_ROUTERS, igmp.PROTOCOL, 1, 0, payload, True))
        yield udp(source=host, group=A("239.9.0.0") + number)


def test_the_firewall_of_a_transit_router_keeps_scoped_registers_in(lab):
    net = lab(line(3, rp="r3"))
    rules = block("nft", 1).replace("eth2", net.interface("r2", "r3"))
    net.exec("r2", ["nft", "-f", "-"], input=rules, check=True)
    for group in GROUP, "238.1.1.1":
        net.join("rcv", group)
    net.wait(lambda: len(net.show("r3", "routes")) == 2 and outgoing(net, "r3"))
    for group in GROUP, "238.1.1.1":
        stream(net, 10, group)
    becomes(net, lambda: net.flow("rcv", "238.1.1.1").received, 10)
    assert net.flow("rcv", GROUP).received == 0
    assert net.sent("r1", "register") > 10
