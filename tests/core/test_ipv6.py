"""What differs in an IPv6 router. The state machines are the same as in IPv4.

Every interface of the router has the address fe80::5, and so may routers on other links.
"""

from random import Random

import pytest

from pimd.config.errors import InputError
from pimd.config.families import for_family
from pimd.config.file import config_from
from pimd.core import io
from pimd.core.router import Router
from pimd.core.show import show
from pimd.wire import igmp, ip, mld, pim
from pimd.wire.address import ANY, IPV4, IPV6, Prefix, parse_address

A, P = parse_address, Prefix.parse
UP, DOWN = 1, 2
G, RP, OWN, NEIGHBOR, HOST = map(A, ["ff0e::1", "2001:db8::1", "fe80::5", "fe80::1", "fe80::77"])
SOURCE, OWN_DOWN = A("2001:db8:2::9"), A("2001:db8:2::5")


class Bench:
    def __init__(self, down=(), **settings):
        usual = {"interfaces": {"up": {}, "down": dict(down)}, "rp": [{"address": "2001:db8::1"}]}
        self.now = 0.0
        self.router = Router(
            config_from({"ipv6": True} | usual | settings),
            clock=lambda: self.now,
            rng=Random(1),
            rib=self.route,
            meter=lambda *flow: None,
            family=IPV6,
        )
        for index, name in (UP, "up"), (DOWN, "down"):
            addresses = OWN, A(f"2001:db8:{index}::5")
            own = tuple(io.LinkAddress(each, Prefix.of(each, 64)) for each in addresses)
            self.router.link_changed(io.Link(index, name, True, 1500, own))
        self.pim(UP, pim.Hello(pim.FOREVER, addresses=(A("2001:db8:1::1"),)))

    def route(self, address):
        connected = P("2001:db8:2::/64").covers(address)
        return io.Route(
            (io.NextHop(DOWN, None) if connected else io.NextHop(UP, A("2001:db8:1::1")),)
        )

    def pim(self, index, message, source=NEIGHBOR, destination=IPV6.all_pim_routers):
        payload = pim.encode(message, source, destination)
        self.router.receive(index, ip.encode(ip.Packet(source, destination, 103, payload=payload)))

    def report(self, message, source=HOST, **fields):
        to = IPV6.report_routers
        fields = {"payload": mld.encode(message, source, to), "router_alert": True} | fields
        self.router.receive(DOWN, ip.encode(ip.Packet(source, to, mld.PROTOCOL, **fields)))

    def join(self, group=G, **options):
        self.report(igmp.Report((igmp.Record(igmp.RecordType.TO_EX, group),)), **options)

    def sent(self, kind, seconds=0):
        """Return the source, the destination and the message of each packet of this kind."""
        self.now += seconds
        self.router.advance()
        found = []
        for send in self.router.drain():
            if isinstance(send, io.Send):
                decode = pim.decode if send.protocol == pim.PROTOCOL else mld.decode
                message = decode(send.payload, send.source, send.destination)
                found += [(send.source, send.destination, message)] * isinstance(message, kind)
        return found

    def dropped(self):
        return dict(self.router.context.dropped)


def test_hellos_come_from_the_link_local_address_and_list_the_others():
    hellos = Bench().sent(pim.Hello, 5)
    assert {(source, to) for source, to, _ in hellos} == {(OWN, A("ff02::d"))}
    assert {hello.addresses for *_, hello in hellos} == {(A("2001:db8:1::5"),), (OWN_DOWN,)}


def test_a_join_goes_to_the_link_local_address_of_a_global_next_hop():
    bench = Bench()
    bench.join()
    [(_, _, message)] = bench.sent(pim.JoinPrune)
    assert (message.upstream, message.groups[0].joins) == (NEIGHBOR, (pim.Source(RP, True, True),))


def test_a_neighbor_may_have_our_link_local_address_of_another_link():
    bench = Bench()
    own = (io.LinkAddress(NEIGHBOR, P("fe80::/64")),)
    bench.router.link_changed(io.Link(DOWN, "down", True, 1500, own))
    bench.pim(DOWN, pim.Hello(105), source=OWN)
    bench.pim(DOWN, pim.Hello(105), source=NEIGHBOR)
    bench.pim(DOWN, pim.Hello(105), source=SOURCE)
    assert [n.address for n in bench.router.interfaces.get(DOWN).neighbors] == [OWN]
    assert bench.dropped() == {"own-address": 1, "not-link-local": 1}


def test_a_register_comes_from_a_global_address():
    bench = Bench()
    packet = ip.encode(ip.Packet(SOURCE, G, 253, ttl=8, payload=b"data"))
    bench.router.upcall(io.Upcall(io.Reason.MISS, SOURCE, G, DOWN))
    bench.router.upcall(io.Upcall(io.Reason.PUNT, SOURCE, G, DOWN, packet))
    assert bench.sent(pim.Register) == [(OWN_DOWN, RP, pim.Register(ip.forwarded(packet)))]


def test_mld_inside_a_register_is_not_forwarded():
    bench = Bench(rp=[{"address": "2001:db8:2::5"}])
    inner = ip.Packet(SOURCE, G, 58, ttl=8, payload=mld.encode(igmp.OldReport(G), SOURCE, G))
    bench.pim(UP, pim.Register(ip.encode(inner)), RP, OWN_DOWN)
    assert bench.dropped() == {"control-in-register": 1}


@pytest.mark.parametrize(
    ("options", "dropped"),
    [
        ({"source": ANY}, {}),
        ({"source": SOURCE}, {"not-link-local": 1}),
        ({"router_alert": False}, {"no-router-alert": 1}),
        ({"ttl": 2}, {"bad-ttl": 1}),
        ({"group": A("ff02::1:ff00:1")}, {}),
        ({"group": A("ff35::8000:1")}, {"ssm-any-source": 1}),
    ],
)
def test_reports_that_join_nothing(options, dropped):
    bench = Bench()
    bench.join(**options)
    assert (bench.sent(pim.JoinPrune), bench.dropped()) == ([], dropped)


def test_an_mldv1_host_joins_and_its_done_is_answered_with_a_query():
    bench = Bench()
    bench.report(igmp.OldReport(G))
    assert len(bench.sent(pim.JoinPrune)) == 1
    assert [row["version"] for row in show(bench.router, "groups")] == [1]
    bench.report(igmp.Leave(G))
    assert [(to, query.group) for _, to, query in bench.sent(igmp.Query)] == [(G, G)]
    assert show(bench.router, "counters")["received"]["mld-done"] == 1


@pytest.mark.parametrize(("group", "joins"), [("ff15::1", 0), ("ff14::1", 0), ("ff18::1", 1)])
def test_a_scope_boundary_holds_whatever_the_flags(group, joins):
    bench = Bench({"boundary_scope": 5})
    bench.join(A(group))
    assert len(bench.sent(pim.JoinPrune)) == joins


def test_an_embedded_rp_is_preferred_unless_that_is_turned_off():
    group = A("ff7e:320:2001:db8::1")
    assert (Bench().router.rp(group), Bench(embedded_rp=False).router.rp(group)) == (RP + 2, RP)


def test_a_bsr_zone_is_a_scope_with_any_flags():
    bench = Bench(rp=[], candidate_rp={"address": "2001:db8:2::5"})

    def bootstrap(first):
        rps = (pim.BootstrapRp(RP, 150, 1),)
        ranges = pim.GroupRange(P(first), scope=True), pim.GroupRange(P("ff18::/16"))
        groups = tuple(pim.BootstrapGroup(each, 1, rps) for each in ranges)
        bench.pim(UP, pim.Bootstrap(RP, 64, 126, 1, groups))

    bootstrap("ff10::/12")  # a scoped message needs a mask of 16 bits or more
    assert bench.router.rp(A("ff15::1")) is None
    bootstrap("ff15::/16")
    assert (bench.router.rp(A("ff15::1")), bench.router.rp(A("ff18::1"))) == (RP, None)
    assert [row["scope"] for row in show(bench.router, "bsr")] == [None, "ff05::/16"]
    [(_, _, offer)] = bench.sent(pim.CandidateRp, 3)
    assert [str(each.prefix) for each in offer.groups] == [f"ff{n:x}5::/16" for n in range(16)]


def test_a_packet_of_the_other_family_is_dropped():
    bench = Bench()
    hello = ip.Packet(A("10.0.0.1"), IPV4.all_pim_routers, 103, payload=pim.encode(pim.Hello(105)))
    bench.router.receive(UP, ip.encode(hello))
    assert bench.dropped() == {"bad-version": 1}


class TestSettings:
    def test_each_family_gets_its_own(self):
        both = {"address": "10.0.0.1", "ipv6_address": "2001:db8::1"}
        config = config_from(
            {
                "ipv6": True,
                "rp": [{"address": "10.0.0.1"}, {"address": "2001:db8::1"}],
                "candidate_bsr": both,
                "candidate_rp": {"address": "10.0.0.1"},
                "interfaces": {"a": {"mld_version": 1, "joins": [{"group": "ff0e::1"}]}},
            }
        )
        ipv4, ipv6 = for_family(config, IPV4), for_family(config, IPV6)
        assert [(rp.address, rp.groups) for rp in ipv6.rp] == [(RP, (P("ff00::/8"),))]
        assert (ipv6.candidate_bsr.address, ipv6.candidate_bsr.hash_mask_length) == (RP, 126)
        assert (ipv6.candidate_rp, ipv4.candidate_rp) == (None, config.candidate_rp)
        assert (ipv4.interfaces["a"].joins, len(ipv6.interfaces["a"].joins)) == ((), 1)

    @pytest.mark.parametrize(
        ("ranges", "ssm"),
        [(["239.0.0.0/8"], [False, True]), (["ff15::/16"], [True, False]), ([], [False, False])],
    )
    def test_an_ssm_range_of_one_family_leaves_the_default_of_the_other(self, ranges, ssm):
        config = config_from({"ipv6": True, "ssm_groups": ranges})
        assert [config.is_ssm(A(group)) for group in ("232.1.1.1", "ff3e::1")] == ssm

    @pytest.mark.parametrize(
        ("data", "error"),
        [
            ({"ipv6": False, "rp": [{"address": "2001:db8::1"}]}, "needs ipv6 = true"),
            ({"ipv6": False, "interfaces": {"a": {"neighbors": ["fe80::/10"]}}}, "ipv6 = true"),
            ({"rp": [{"address": "fe80::1"}]}, "link-local"),
            ({"rp": [{"address": "10.0.0.1", "groups": ["ff0e::/16"]}]}, "but 10.0.0.1 is not"),
            ({"ssm_groups": ["ff3e::1/32"]}, "did you mean ff3e::/32"),
            ({"candidate_rp": {"address": "10.0.0.1", "ipv6_address": "10.0.0.2"}}, "must be IPv6"),
            ({"candidate_bsr": {"address": "2001:db8::1", "scopes": ["ff15::/16"]}}, "ff05::/16"),
            ({"interfaces": {"a": {"joins": [{"group": "ff02::5"}]}}}, "scope 2 or less"),
            (
                {"interfaces": {"a": {"joins": [{"group": "ff3e::5", "source": "10.0.0.1"}]}}},
                "one address family",
            ),
        ],
    )
    def test_errors(self, data, error):
        with pytest.raises(InputError, match=error):
            config_from({"ipv6": True} | data)
