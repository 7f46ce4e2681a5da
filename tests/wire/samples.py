"""One or more of every message, as a neighbour or a host on a link would send it.

The messages are of the family of their sender. `IPV6_ENDS` has the arguments that give IPv6 ones.
"""

from pimd.extensions import catalog
from pimd.wire import igmp, ip, membership, pim
from pimd.wire.address import IPV4, IPV6, Prefix, family_of, parse_address
from pimd.wire.pim import fields

A = parse_address
G, SSM, S, S2 = A("239.1.1.1"), A("232.1.1.1"), A("10.9.0.9"), A("10.9.0.10")
RP, SENDER, ROUTER = A("10.255.0.1"), A("10.0.3.1"), A("10.0.3.5")
G6, SSM6, S6, S26 = A("ff0e::1"), A("ff3e::8000:1"), A("2001:db8:9::9"), A("2001:db8:9::a")
RP6, SENDER6, ROUTER6 = A("2001:db8::1"), A("fe80::1"), A("fe80::5")
IPV6_ENDS = {"sender": SENDER6, "router": ROUTER6, "rp": RP6}


def messages(sender=SENDER, router=ROUTER, rp=RP):
    """As (destination, message), from `sender` to the router under test."""
    family = family_of(sender)
    routers = family.all_pim_routers
    if family is IPV4:
        group, ssm, one, two, candidate = G, SSM, S, S2, sender
        zone_text, bidir_text = "239.192.0.0/14", "238.0.0.0/8"
    else:  # a link-local sender cannot be a candidate BSR or RP
        group, ssm, one, two, candidate = G6, SSM6, S6, S26, RP6 + 1
        zone_text, bidir_text = "ff05::/16", "ff18::/16"
    data = ip.encode(ip.Packet(one, group, 253, ttl=8, payload=b"payload"))
    star = pim.Source(rp, wildcard=True, rpt=True)
    sets = (
        pim.GroupSet(group, (star,), (pim.Source(one, rpt=True),)),
        pim.GroupSet(ssm, (pim.Source(one),), (pim.Source(two),)),
    )
    everything, scoped = pim.GroupRange(family.multicast), Prefix.parse(zone_text)
    rps = (pim.BootstrapRp(rp, 150, 192), pim.BootstrapRp(candidate, 151, 200))
    ranges = (
        pim.BootstrapGroup(everything, 2, rps),
        pim.BootstrapGroup(pim.GroupRange(Prefix.parse(bidir_text), bidir=True), 3, rps[:1]),
    )
    zone = (pim.BootstrapGroup(pim.GroupRange(scoped, scope=True), 2, rps),)
    delays = pim.LanPruneDelay(True, 500, 2500)
    records = tuple(igmp.Record(kind, group, (one, two)[: kind % 3]) for kind in igmp.RecordType)
    found = [
        (routers, pim.Hello(105, delays, 7, 0xCAFE, (two,), ((65001, b"\1\2"),))),
        (routers, pim.JoinPrune(router, 210, sets)),
        (routers, pim.JoinPrune(router, 210, (pim.GroupSet(group, (), (star,)),))),
        (routers, pim.Assert(group, one, False, 110, 20)),
        (routers, pim.Assert(group, 0, True, 0x7FFFFFFF, 0xFFFFFFFF)),
        (routers, pim.Bootstrap(candidate, 64, 30, 0x1234, ranges)),
        (routers, pim.Bootstrap(candidate, 1, 0, 7, zone, no_forward=True)),
        (router, pim.Register(data)),
        (router, pim.Register(ip.dummy_header(one, group), null=True)),
        (router, pim.RegisterStop(group, one)),
        (router, pim.CandidateRp(candidate, 192, 150, (everything, pim.GroupRange(scoped)))),
        (family.all_systems, igmp.Query(robustness=2, interval=125)),
        (group, igmp.Query(group, 25.6, (one, two), True, 3, 256)),
        (group, igmp.Query(group, 1.0, version=2)),
        (family.all_systems, igmp.Query(max_response=0.0, version=1)),
        (family.report_routers, igmp.Report(records)),
        (family.report_routers, igmp.Report((igmp.Record(igmp.RecordType.ALLOW, ssm, (one,)),))),
        (group, igmp.OldReport(group, 1)),
        (group, igmp.OldReport(group, 2)),
        (family.all_routers, igmp.Leave(group)),
    ]
    # MLD has no counterpart of IGMPv1.
    return [each for each in found if family is IPV4 or getattr(each[1], "version", 0) != 1]


def packet(sender, destination, message):
    is_pim = isinstance(message, pim.Message)
    protocol = pim.PROTOCOL if is_pim else membership.protocol(family_of(destination))
    payload = (pim if is_pim else membership).encode(message, sender, destination)
    return ip.Packet(sender, destination, protocol, payload=payload, router_alert=not is_pim)


def packets(sender=SENDER, router=ROUTER, rp=RP):
    return [packet(sender, *sample) for sample in messages(sender, router, rp)]


def example(described, family=IPV4):
    """A valid value for a field or an entry of a layout."""
    match described:
        case fields.Entry(make=make):
            values = {name: example(field, family) for name, field in described.fields.items()}
            return tuple(values.values()) if make is tuple else make(**values)
        case fields.Repeated():
            return (example(described.item, family),) * 2
        case fields.Nested():
            return example(described.entry, family)
        case fields.AddressField():
            group, source = (G, S) if family is IPV4 else (G6, S6)
            return group if described.name == "group" else source
        case fields.Bytes():
            return b"bytes"
    return described.from_wire(32)


def extension_messages(family=IPV4):
    """One of each message of the bundled extensions, made from its layout."""
    return [example(fields.Entry(kind, *kind.layout), family) for kind in catalog.load().messages]


def extension_packets(family=IPV4):
    ends = (SENDER6, ROUTER6) if family is IPV6 else (SENDER, ROUTER)
    return [packet(*ends, message) for message in extension_messages(family)]
