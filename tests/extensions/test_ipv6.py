"""Recovery, switching, QoS Join and relocation with IPv6 groups, and beside IPv4 flows."""

import re
import socket
import struct
from contextlib import ExitStack

import pytest
from msgspec.structs import replace

from netns.sim.device import Device
from netns.sim.instance import Instance
from netns.topology.plan import Port
from pimd.config.errors import InputError
from pimd.config.file import config_from
from pimd.core import io
from pimd.core.explain import explain
from pimd.extensions import advert
from pimd.extensions.registry import Platform, Registry
from pimd.extensions.relocation.messages import MAX_ADDRESSES, CostQuery
from pimd.wire import ip, pim
from pimd.wire.address import IPV6, Prefix, is_link_local, last_byte, parse_address
from pimd.wire.errors import DecodeError
from tests.core import test_ipv6 as core
from tests.extensions import test_recovery as recovery
from tests.extensions.qos import labs as qos
from tests.extensions.qos.labs import A, B, booked, request, until
from tests.extensions.relocation.labs import ring
from tests.extensions.switching import labs as switching
from tests.live.networks import exactly_once, outgoing
from tests.live.sockets import inside

GROUP, CHANNEL, OTHER_CHANNEL = "ff0e::1", "ff3e::8000:1", "ff3e::8000:2"


def dual_stack(lab):
    return lab | {"config": lab["config"] | {"ipv6": True}}


@pytest.fixture(params=["numbered", "link-local"])
def links(request, monkeypatch):
    """With `link-local`, links between routers have only fe80::1, fe80::2 and so on."""
    if request.param == "numbered":
        return
    neighbor_address, send, rib = Port.neighbor_address, Device.send, Instance._rib
    start = Instance.start

    def short(port):
        return parse_address(f"fe80::{last_byte(port.address)}")

    def send_to_short(device, packet, next_hop=None):
        peers = {short(port): port.address for port in device.port.peers}
        send(device, packet, peers.get(next_hop, next_hop))

    def rib_with_short(instance, address):
        route = rib(instance, address)
        if route and is_link_local(gateway := route.next_hops[0].gateway or 0):
            gateway = parse_address(f"fe80::{last_byte(gateway):x}")
            return replace(route, next_hops=(route.next_hops[0]._replace(gateway=gateway),))
        return route

    def start_without_prefixes(instance, *earlier):
        link_changed, ports = instance.core.link_changed, instance._router.node.ports
        transit = {p.index for p in ports if all(peer.node.kind == "pimd" for peer in p.peers)}
        instance.core.link_changed = lambda link: link_changed(
            replace(link, addresses=link.addresses[:1]) if link.index in transit else link
        )
        start(instance, *earlier)

    monkeypatch.setattr(
        Port,
        "neighbor_address",
        lambda port, family: short(port) if family is IPV6 else neighbor_address(port, family),
    )
    monkeypatch.setattr(Device, "send", send_to_short)
    monkeypatch.setattr(Instance, "_rib", rib_with_short)
    monkeypatch.setattr(Instance, "start", start_without_prefixes)


def whole(flow):
    return flow.received > 0 and (flow.lost, flow.duplicates) == (0, 0)


@pytest.mark.parametrize(
    ("shared", "scheme", "lost"),
    [(False, "standard", 20), (False, "complete", 0), (True, "complete", 0)],
)
def test_recovery_saves_the_pending_packets(sim, links, shared, scheme, lost):
    lab = recovery.figure_1(scheme, shared=shared) | {"expect": []}
    for step in lab["steps"][:2]:
        step["group"] = GROUP if shared else CHANNEL
    assert recovery.outcome(sim(lab)) == (lost, 0)


class TestSwitching:
    def start(self, net):
        net.join("near", GROUP, max_delay="20ms")
        net.join("far", GROUP, min_rate="380kbit")
        net.wait(lambda: net.show("rp", "routes"))
        net.run("100ms")
        net.wait(lambda: len(outgoing(net, "sp")) == 2)
        net.send("camera", GROUP, rate="400kbit", size=500)
        return net

    @pytest.mark.parametrize("link_state", [False, True])
    @pytest.mark.parametrize(("rate", "expected"), [("300kbit", "rate"), ("100mbit", "source")])
    def test_a_switch_is_granted_only_if_it_harms_nobody(
        self, sim, links, link_state, rate, expected
    ):
        lab = dual_stack(switching.shortcut(rate=rate))
        lab["config"]["qos"] = {"enabled": link_state}
        net = self.start(sim(lab))
        # Link state shows that the thin link would not even help the requester.
        foreseen = link_state and expected == "rate"
        assert switching.outcome(net, "n") == ("no-gain" if foreseen else expected)
        # With link state there is no trial, because the echo's route names the advertised links.
        assert (switching.answer(net, "n")["latency"] < 0.02) == link_state
        net.run("1s")
        path = switching.SHORT if expected == "source" else switching.SHARED
        assert (net.flow("far").path, whole(net.flow("far"))) == ([*path, "f"], True)

    def test_an_rp_adds_up_the_load_of_both_families(self, sim):
        lab = dual_stack(switching.wide_shortcut())
        lab["links"][1]["rate"] = "1mbit"
        net, groups = sim(lab), (GROUP, switching.GROUP)
        for group in groups:
            net.join("near", group)
            net.send("camera", group, rate="450kbit", size=1400)
        net.wait(lambda: any(net.flow("near", group=g).path[1:2] == ["sp"] for g in groups), "15s")

    @pytest.mark.live
    def test_live(self, lab):
        net = self.start(lab(dual_stack(switching.wide_shortcut(retry="2s", tries=100))))
        net.wait(lambda: net.flow("near").path[:2] == switching.SHORT, "40s")
        net.wait(lambda: any(event["granted"] for event in net.events("n", "switch-answer")))
        for receiver in "near", "far":
            exactly_once(net, receiver)


class TestReservations:
    def test_a_refused_link_is_avoided_whatever_the_family_that_filled_it(self, sim, links):
        net = sim(dual_stack(qos.race()))
        net.run("3s")
        net.join("h1", A, "src", reserve="4mbit")
        net.run("100ms")
        net.join("h2", CHANNEL, "src", reserve="4mbit")
        until(net, "reserved", "one", A)
        row = until(net, "reserved", "two", CHANNEL)
        assert row["path"] == [net.address(r, ipv6=True) for r in ("first", "side", "mid", "two")]
        assert net.sent("first", "join-nack") > 0
        assert booked(net)["first>mid"] == 4

    def test_a_reservation_moves_to_a_better_path(self, sim, links):
        net = sim(dual_stack(qos.detour(qos={"refresh": "1s"})))
        net.join("rcv", CHANNEL, "src", reserve="4mbit")
        until(net, "reserved", "last", CHANNEL)
        net.run("1s")
        net.send("src", CHANNEL, pps=100)
        net.link("first", "up", state="up")
        net.wait(lambda: set(booked(net)) == {"first>up", "up>mid", "mid>last"}, "20s")
        assert whole(net.flow("rcv"))

    def test_the_winner_of_an_assert_reserves_the_lan(self, sim, links):
        net = sim(dual_stack(qos.two_forwarders()))
        net.run("1s")
        net.join("rcv", CHANNEL, "src", reserve="4mbit")
        assert len(until(net, "reserved", "last", CHANNEL)["path"]) == 3
        net.send("src", CHANNEL, pps=5)
        net.join("other", CHANNEL, "src")
        net.wait(lambda: len(request(net, "last", CHANNEL)["path"]) == 2)

    @pytest.mark.parametrize(("first", "second"), [(A, CHANNEL), (CHANNEL, A)])
    def test_the_families_share_a_links_bandwidth(self, sim, first, second):
        net = sim(dual_stack(qos.two_reservations()))
        net.join("rcv", first, "src", reserve="3mbit")
        until(net, "reserved", "last", first)
        net.run("200ms")
        rows = net.show("last", "link-state")
        assert [row["available"] for row in rows].count(2e6) == 4  # two links in two families
        net.join("rcv", second, "src", reserve="3mbit")
        assert until(net, "refused", "last", second)["reason"] == "no-path"
        net.leave("rcv", first, "src")
        until(net, "reserved", "last", second, timeout="5s")

    def test_a_lower_limit_ends_the_newest_reservations_of_either_family(self, sim):
        net, groups = sim(dual_stack(qos.two_reservations())), (CHANNEL, A, OTHER_CHANNEL, B)
        for group in groups:
            net.join("rcv", group, "src", reserve="1mbit")
            until(net, "reserved", "last", group)
        net.link("first", "mid", rate="2mbit")
        net.run("1s")
        states = [request(net, "last", group)["state"] for group in groups]
        assert states == ["reserved", "reserved", "refused", "refused"]
        net.configure("mid", ipv6=False)
        net.wait(lambda: booked(net) == {"first>mid": 2, "mid>last": 2} and booked(net, B), "60s")

    def reserve(self, net):
        """Reserve a rate in each family."""
        for group in A, CHANNEL:
            net.join("rcv", group, "src", reserve="1500kbit")
            until(net, "reserved", "r3", group, timeout="30s")
        net.wait(lambda: len(net.forwarding("r2")) == 2)
        return net

    def flood(self, net):
        """Check that both reserved flows survive a flood."""
        net.send("noise", to="sink", rate="10mbit", size=1400, duration="2s")
        net.run("500ms")
        for group in A, CHANNEL:
            net.send("src", group, rate="1500kbit", size=1000, duration="1s")
        net.run("1500ms")
        result = net.result()
        assert [(flow.path, whole(flow)) for flow in result.flows] == [
            (["r1", "r2", "r3"], True)
        ] * 2
        assert result.cross_traffic[0].lost > 0

    def test_both_families_keep_their_rates_in_a_flood(self, sim):
        net = sim(dual_stack(qos.example("qos-congestion", steps=[], expect=[])))
        self.flood(self.reserve(net))

    def send_control_messages(self, net):
        """Make r1 send Hellos, link state, MLD and Neighbor Discovery to r2."""

        def icmp_sent():
            statistics.seek(0)
            counts = dict(map(str.split, statistics))
            return {
                (name, counts[f"Icmp6Out{name}"]) for name in ("MLDv2Reports", "NeighborSolicits")
            }

        device = net.interface("r1", "r2")
        with ExitStack() as stack:
            with inside(net, "r1"):
                sock = stack.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_DGRAM))
                statistics = stack.enter_context(open(f"/proc/thread-self/net/dev_snmp6/{device}"))
                index = socket.if_nametoindex(device)
            before = icmp_sent()
            membership = socket.inet_pton(socket.AF_INET6, "ff02::99") + struct.pack("=I", index)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
            sock.sendto(b"", ("fe80::99", 9, 0, index))  # nobody has this address
            net.wait(lambda: not icmp_sent() & before)
        net.configure("r1", interfaces={"r2": {"dr_priority": 7}})
        net.wait(lambda: [row["dr_priority"] for row in net.show("r2", "neighbors")].count(7) == 2)
        self.reserve(net)  # this changes the link state

    @pytest.mark.live
    def test_live_one_qdisc_enforces_both_families(self, lab):
        def tc(kind, action, *more):
            device = net.interface("r1", "r2")
            return net.exec("r1", ["tc", "-s", kind, action, "dev", device, *more]).stdout

        def flow_classes():
            return tc("class", "show").count("rate 1500Kbit")

        def best_effort_packets():
            return re.search(r"htb 7761:3 .*\n Sent \d+ bytes (\d+)", tc("class", "show"))[1]

        config = {"ipv6": True, "qos": {"enabled": True, "retry": "1s"}}
        net = lab(qos.example("qos-congestion", steps=[], expect=[], config=config))
        net.wait(lambda: len({row["router"] for row in net.show("r2", "link-state")}) == 6)
        before = best_effort_packets()  # a packet can pass before the new qdisc has its filters
        self.send_control_messages(net)
        assert best_effort_packets() == before
        self.flood(net)
        assert flow_classes() == 2
        tc("qdisc", "replace", "root", "handle", "1:", "pfifo")
        net.wait(
            lambda: [row["kind"] for row in net.show("r1", "reservations")] == ["interface"] * 2
        )
        tc("qdisc", "delete", "root")
        net.wait(lambda: flow_classes() == 2, "20s")
        net.configure("r1", ipv6=False)
        net.wait(lambda: flow_classes() == 1)
        net.stop("r1")
        assert tc("class", "show") == ""

    def test_a_router_needs_a_routable_address_or_a_router_id(self):
        for settings, warned in ({}, True), ({"router_id": "2001:db8::9"}, False):
            bench = core.Bench(qos={"enabled": True, "carrier": "ospf"} | settings)
            for link in list(bench.router.interfaces.links.values()):
                bench.router.link_changed(replace(link, addresses=link.addresses[:1]))
            outputs = run_extensions(bench, seconds=6)
            events = [each.name for each in outputs if isinstance(each, io.Event)]
            text = " ".join(explain(bench.router, core.G, None))
            assert (events.count("no-router-id"), "ipv6_router_id" in text) == (warned, warned)
            # IPv6 floods its link state itself, whatever the carrier is.
            assert not any(isinstance(each, io.DriverRequest) for each in outputs)
            assert len(list(bench.router.hooks.all[0].show("link-state"))) == (0 if warned else 2)

    def test_an_advertisement_is_cut_and_checked_by_its_familys_sizes(self):
        subnets = IPV6.everything, Prefix.parse("2001:db8::/64")
        full = advert.Advert(core.RP, core.RP, subnets=subnets, flows=((core.RP, core.G, 1),) * 9)
        data = advert.encode(advert.fitted(full, 200, IPV6), IPV6)
        assert (len(data), advert.decode(data, IPV6)) == (180, replace(full, flows=full.flows[:2]))
        with pytest.raises(DecodeError, match="subnet"):
            advert.decode(data[:76] + bytes([129]) + data[77:], IPV6)


class TestRelocation:
    def check(self, net):
        """Start a flow through the hashed RP, and check that the RP moves without a loss."""
        groups, far = (f"ff0e::{n:x}" for n in range(4, 99, 4)), net.address("far", ipv6=True)
        group = next(each for each in groups if net.show("far", "rp", each)[0]["address"] == far)
        net.join("alice", group)
        net.wait(lambda: net.show("far", "routes"))
        net.send("camera", group, pps=50)
        net.wait(lambda: net.flow("alice").path == ["first", "near", "last"], "30s")
        net.run("4s")
        assert (net.rp(group), whole(net.flow("alice"))) == ("near", True)
        return group

    @pytest.mark.parametrize("metric", ["hops", "route"])
    def test_the_rp_moves_to_the_smaller_tree_and_returns(self, sim, links, metric):
        net = sim(dual_stack(ring(metric=metric)))
        group = self.check(net)
        selection = net.events("far", "rp-selection")[0]
        assert (selection["cost"], selection["best_cost"]) == (4, 2)
        net.configure("last", relocation={"enabled": False})
        assert net.show("last", "routes", group)[0]["rp"] == net.address("far", ipv6=True)

    @pytest.mark.live
    def test_live(self, lab):
        self.check(lab(dual_stack(ring())))

    def test_the_largest_cost_query_fits_a_packet(self):
        most = (core.SOURCE,) * MAX_ADDRESSES[IPV6]
        query = CostQuery(core.G, 1, False, False, most, most, (*most, core.RP, core.RP))
        assert len(pim.encode(query, core.RP, core.SOURCE)) <= ip.MAX_SIZE


def run_extensions(bench, seconds=0):
    """Start the extensions that a bench's configuration turns on, and return the outputs."""
    router, outputs = bench.router, []
    config = router.context.config
    router.reconfigure(config, Registry(Platform("ebpf"), IPV6).extensions(config))
    for _ in range(seconds * 10 + 1):
        router.advance()
        outputs += router.drain()
        bench.now += 0.1
    return outputs


def test_a_border_router_says_that_an_ipv6_tree_cannot_cross():
    peer = {"address": "10.0.0.2", "domain": 2, "interface": "up"}
    bench = core.Bench(
        interfaces={"up": {"passive": True}, "down": {}},
        interdomain={"domain": 1, "peers": [peer]},
    )
    run_extensions(bench)
    bench.join()
    events = [each for each in bench.router.drain() if isinstance(each, io.Event)]
    assert [each.fields for each in events if each.name == "not-joined"] == [
        {"reason": "trees between domains carry only IPv4", "group": GROUP, "interface": "up"}
    ]
    assert "between domains carry only IPv4" in " ".join(explain(bench.router, core.G, None))


MIXED = {"group": GROUP, "source": "10.0.0.1"}


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"interdomain": {"domain": 1, "address": "2001:db8::1"}}, "address: .* only IPv4"),
        ({"interdomain": {"domain": 1, "groups": ["ff0e::/16"]}}, r"groups\[0\]: .* only IPv4"),
        ({"interdomain": {"domain": 1, "networks": ["2001:db8::/32"]}}, "only IPv4"),
        ({"interdomain": {"domain": 1, "peers": [{"address": "fd00::1", "domain": 1}]}}, "IPv4"),
        ({"qos": {"ipv6_router_id": "10.0.0.1"}}, "must be IPv6"),
        ({"qos": {"router_id": "fd00::1", "ipv6_router_id": "fd00::2"}}, "must then be IPv4"),
        ({"qos": {"enabled": True, "requests": [MIXED | {"rate": "1mbit"}]}}, "one address family"),
        (
            {"qos": {"enabled": True, "requests": [{"group": "ff02::1", "rate": "1mbit"}]}},
            "scope 2 or less",
        ),
        ({"spt": {"policy": "coordinated", "requirements": [MIXED]}}, "one address family"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, error):
    with pytest.raises(InputError, match=error):
        config_from({"ipv6": True} | settings)


def test_an_ipv6_prefix_in_an_extensions_table_needs_ipv6():
    with pytest.raises(InputError, match="ipv6 = true"):
        config_from({"linkcast": {"groups": ["ff3e::/32"]}})
