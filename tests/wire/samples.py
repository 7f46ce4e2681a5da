"""One or more of every message, as a neighbour or a host on a link would send it."""

from pimd.extensions import catalog
from pimd.wire import igmp, ip, pim
from pimd.wire.address import (
    ALL_IGMPV3_ROUTERS,
    ALL_PIM_ROUTERS,
    ALL_ROUTERS,
    ALL_SYSTEMS,
    MULTICAST,
    Prefix,
    parse_address,
)
from pimd.wire.pim import fields

A = parse_address
G, SSM, S, S2 = A("239.1.1.1"), A("232.1.1.1"), A("10.9.0.9"), A("10.9.0.10")
RP, SENDER, ROUTER = A("10.255.0.1"), A("10.0.3.1"), A("10.0.3.5")


def messages(sender=SENDER, router=ROUTER, rp=RP):
    """As (destination, message), from `sender` to the router under test."""
    data = ip.encode(ip.Packet(S, G, 253, ttl=8, payload=b"payload"))
    star = pim.Source(rp, wildcard=True, rpt=True)
    sets = (
        pim.GroupSet(G, (star,), (pim.Source(S, rpt=True),)),
        pim.GroupSet(SSM, (pim.Source(S),), (pim.Source(S2),)),
    )
    everything, scoped = pim.GroupRange(MULTICAST), Prefix.parse("239.192.0.0/14")
    rps = (pim.BootstrapRp(rp, 150, 192), pim.BootstrapRp(sender, 151, 200))
    ranges = (
        pim.BootstrapGroup(everything, 2, rps),
        pim.BootstrapGroup(pim.GroupRange(Prefix.parse("238.0.0.0/8"), bidir=True), 3, rps[:1]),
    )
    zone = (pim.BootstrapGroup(pim.GroupRange(scoped, scope=True), 2, rps),)
    delays = pim.LanPruneDelay(True, 500, 2500)
    records = tuple(igmp.Record(kind, G, (S, S2)[: kind % 3]) for kind in igmp.RecordType)
    return [
        (ALL_PIM_ROUTERS, pim.Hello(105, delays, 7, 0xCAFE, (S2,), ((65001, b"\1\2"),))),
        (ALL_PIM_ROUTERS, pim.JoinPrune(router, 210, sets)),
        (ALL_PIM_ROUTERS, pim.JoinPrune(router, 210, (pim.GroupSet(G, (), (star,)),))),
        (ALL_PIM_ROUTERS, pim.Assert(G, S, False, 110, 20)),
        (ALL_PIM_ROUTERS, pim.Assert(G, 0, True, 0x7FFFFFFF, 0xFFFFFFFF)),
        (ALL_PIM_ROUTERS, pim.Bootstrap(sender, 64, 30, 0x1234, ranges)),
        (ALL_PIM_ROUTERS, pim.Bootstrap(sender, 1, 0, 7, zone, no_forward=True)),
        (router, pim.Register(data)),
        (router, pim.Register(ip.dummy_header(S, G), null=True)),
        (router, pim.RegisterStop(G, S)),
        (router, pim.CandidateRp(sender, 192, 150, (everything, pim.GroupRange(scoped)))),
        (ALL_SYSTEMS, igmp.Query(robustness=2, interval=125)),
        (G, igmp.Query(G, 25.6, (S, S2), True, 3, 256)),
        (G, igmp.Query(G, 1.0, version=2)),
        (ALL_SYSTEMS, igmp.Query(max_response=0.0, version=1)),
        (ALL_IGMPV3_ROUTERS, igmp.Report(records)),
        (ALL_IGMPV3_ROUTERS, igmp.Report((igmp.Record(igmp.RecordType.ALLOW, SSM, (S,)),))),
        (G, igmp.OldReport(G, 1)),
        (G, igmp.OldReport(G, 2)),
        (ALL_ROUTERS, igmp.Leave(G)),
    ]


def packet(sender, destination, message):
    codec = pim if isinstance(message, pim.Message) else igmp
    payload = codec.encode(message)
    return ip.Packet(
        sender, destination, codec.PROTOCOL, payload=payload, router_alert=codec is igmp
    )


def packets(sender=SENDER, router=ROUTER, rp=RP):
    return [packet(sender, *sample) for sample in messages(sender, router, rp)]


def example(described):
    """A valid value for a field or an entry of a layout."""
    match described:
        case fields.Entry(make=make):
            values = {name: example(field) for name, field in described.fields.items()}
            return tuple(values.values()) if make is tuple else make(**values)
        case fields.Repeated():
            return (example(described.item),) * 2
        case fields.Nested():
            return example(described.entry)
        case fields.AddressField():
            return G if described.name == "group" else S
        case fields.Bytes():
            return b"bytes"
    return described.from_wire(32)


def extension_messages():
    """One of each message of the bundled extensions, made from its layout."""
    return [example(fields.Entry(kind, *kind.layout)) for kind in catalog.load().messages]


def extension_packets():
    return [packet(SENDER, ROUTER, message) for message in extension_messages()]
