"""What an IPv6 router does with addresses that are link-local, missing or reserved."""

import pytest

from pimd.config.errors import InputError
from pimd.config.file import config_from
from pimd.core import io
from pimd.core.explain import explain
from pimd.core.show import show
from pimd.core.sm.rendezvous import _is_control
from pimd.wire import igmp, ip, mld, pim
from pimd.wire.address import ANY, Prefix, embedded_rp
from tests.core.test_ipv6 import DOWN, HOST, NEIGHBOR, OWN, OWN_DOWN, RP, SOURCE, UP, A, Bench, G, P

DATA = ip.encode(ip.Packet(SOURCE, G, 253, ttl=8, payload=b"data"))


def set_addresses(bench, index, *texts):
    own = [text.partition("/") for text in texts]
    own = tuple(io.LinkAddress(A(a), Prefix.of(A(a), int(length))) for a, _, length in own)
    name = {UP: "up", DOWN: "down"}.get(index, "lo")
    bench.router.link_changed(io.Link(index, name, True, 1500, own))


def warnings(bench):
    outputs = bench.router.drain()
    assert not any(isinstance(each, io.Send) and each.interface == 0 for each in outputs)
    return [each.name for each in outputs if isinstance(each, io.Event) and each.level == "warning"]


def test_a_link_local_address_is_on_the_link_whatever_our_prefix_length():
    bench = Bench()
    set_addresses(bench, DOWN, "fe80::5/128", "2001:db8:2::5/64")
    bench.join()
    assert (len(bench.sent(pim.JoinPrune)), bench.dropped()) == (1, {})


def test_no_hello_comes_from_a_global_address():
    bench = Bench()
    set_addresses(bench, UP, "fe80::5/128", "2001:db8:1::5/64")
    assert {source for source, *_ in bench.sent(pim.Hello, 5)} == {OWN}


@pytest.mark.parametrize(("sender", "to"), [(NEIGHBOR, OWN_DOWN), (RP, OWN)])
def test_a_register_with_a_link_local_address_gets_no_answer(sender, to):
    bench = Bench(rp=[{"address": "2001:db8:2::5"}])
    bench.pim(UP, pim.Register(DATA), sender, to)
    assert (bench.sent(pim.RegisterStop), bench.dropped()) == ([], {"bad-address": 1})


def test_a_dr_without_a_routable_address_says_why_it_cannot_register():
    bench = Bench({"subnets": ["2001:db8:2::/64"]})
    for index, address in (UP, "fe80::5/64"), (DOWN, "fe80::5/64"), (9, "::1/128"):
        set_addresses(bench, index, address)
    bench.router.upcall(io.Upcall(io.Reason.MISS, SOURCE, G, DOWN))
    bench.router.upcall(io.Upcall(io.Reason.PUNT, SOURCE, G, DOWN, DATA))
    assert warnings(bench) == ["no-source-address"]
    assert "cannot be registered" in " ".join(explain(bench.router, G, SOURCE))


def test_data_from_a_link_local_address_is_not_dropped_in_silence():
    bench = Bench()
    bench.router.upcall(io.Upcall(io.Reason.MISS, HOST, G, DOWN))
    assert warnings(bench) == ["link-local-source"]
    assert "fe80::77 is link-local" in " ".join(explain(bench.router, G, HOST))


def test_a_query_from_the_unspecified_address_is_counted():
    bench = Bench()
    bench.report(igmp.Query(), source=ANY)  # RFC 3810 5.1.14
    assert bench.dropped() == {"not-link-local": 1}


def test_a_router_alert_for_another_protocol_is_not_that_of_mld():
    packet = ip.encode(ip.Packet(HOST, G, mld.PROTOCOL, router_alert=True))
    assert not ip.decode(packet[:45] + b"\1" + packet[46:]).router_alert  # 1 means RSVP


def test_a_second_fragment_header_does_not_make_a_fragment_whole():
    headers = bytes.fromhex("2c00 0001 00000007  6700 0000 00000008")
    assert ip.is_fragment(ip.encode(ip.Packet(SOURCE, G, 44, payload=headers + bytes(8))))


def test_each_family_has_its_own_control_protocols():
    ipv4 = ip.Packet(A("10.0.0.1"), A("239.1.1.1"), mld.PROTOCOL, payload=bytes([mld.QUERY]))
    assert not _is_control(ip.encode(ipv4))


def test_an_embedded_rp_cannot_be_the_subnet_router_anycast_address():
    assert embedded_rp(A("ff7e:40:2001:db8::1")) is None  # RFC 3956 6.3


def test_an_ssm_group_shows_no_embedded_rp():
    bench = Bench(ssm_groups=["ff7e::/16"])
    assert list(show(bench.router, "rp", A("ff7e:320:2001:db8::1"))) == []


def test_an_embedded_rp_on_a_passive_link_may_stop_registers():
    bench, group = Bench({"passive": True}), A("ff7e:340:2001:db8:2::1")
    bench.pim(DOWN, pim.RegisterStop(group, SOURCE), A("2001:db8:2::3"), OWN_DOWN)
    bench.pim(DOWN, pim.RegisterStop(group, SOURCE), A("2001:db8:2::4"), OWN_DOWN)
    assert bench.dropped() == {"not-a-router": 1}


@pytest.mark.parametrize("zone", ["ff00::/16", "ff02::/16"])
def test_a_scope_that_ends_at_the_link_is_no_zone(zone):
    bench = Bench()
    groups = (pim.BootstrapGroup(pim.GroupRange(P(zone), scope=True), 0),)
    bench.pim(UP, pim.Bootstrap(RP, 64, 126, 1, groups))
    assert bench.dropped() == {"bad-address": 1}
    with pytest.raises(InputError, match="scope 2 or less"):
        config_from({"ipv6": True, "candidate_bsr": {"address": "2001:db8::1", "scopes": [zone]}})
