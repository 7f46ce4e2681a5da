"""Labs with IPv6: their addresses, their settings, their errors, and the simulator."""

import json
import re

import pytest

from netns import Lab
from netns.errors import LabError
from netns.topology import addresses
from netns.topology.file import load
from pimd.config.schema import to_data
from pimd.wire.address import IPV6, family_of, format_address, parse_address

GROUP = "ff0e::1"
LINE = {
    "routers": ["r1", "r2", "r3"],
    "hosts": {"src": "r1", "rcv": "r3"},
    "links": [["r1", "r2"], ["r2", "r3"]],
    "rp": "r3",
    "config": {"ipv6": True},
}
JOIN = {"at": "0s", "join": "rcv", "group": GROUP}


@pytest.mark.parametrize(
    ("ipv4", "ipv6", "link_local"),
    [
        ("10.0.12.1", "2001:db8:0:12::1", "fe80::12:1"),
        ("10.234.255.250", "2001:db8:234:255::250", "fe80::234:255:250"),
    ],
)
def test_ipv6_addresses_have_the_digits_of_ipv4_addresses(ipv4, ipv6, link_local):
    address = parse_address(ipv4)
    mirrors = addresses.in_family(address, IPV6), addresses.link_local(address)
    assert list(map(format_address, mirrors)) == [ipv6, link_local]
    assert list(map(addresses.to_ipv4, mirrors)) == [address, address]


def test_only_the_labs_own_addresses_belong_to_a_node(sim):
    net = sim(LINE)
    assert net.address("r2", ipv6=True) == "2001:db8:255::2"
    assert net.address("r2", "r3", ipv6=True) == "2001:db8:0:2::1"
    assert net.plan.node_at(parse_address(net.link_local("r2", "r3"))).name == "r2"
    for other in "2001:db8:0:2::a", "2001:db8:0:2:1::1", "2001:db9:0:2::1", "fe80::2:256":
        assert net.plan.node_at(parse_address(other)) is None
    assert net.plan.link_at(parse_address("2001:db8:0:2:1::a")).name == "r2-r3"


@pytest.mark.parametrize(
    ("more", "dual_stack"),
    [
        ({}, False),
        ({"config": {"ipv6": False}}, False),
        ({"hosts": {"::1": "r1"}, "steps": [JOIN | {"join": "::1", "group": "239.1.1.1"}]}, False),
        ({"steps": [JOIN]}, True),
        ({"expect": [{"group": GROUP, "rp": "r3"}]}, True),
        ({"config": {"ssm_groups": ["ff15::/16"]}}, True),
        ({"routers": ["r1", "r2", {"r3": {"config": {"ipv6": True}}}]}, True),
    ],
)
def test_a_lab_that_names_ipv6_gets_it(more, dual_stack):
    plan = load(load(LINE | {"config": {}} | more)).plan
    assert [plan.ipv6, *(router.config.ipv6 for router in plan.routers)] == [dual_stack] * 4


def test_a_name_in_a_setting_stands_for_the_addresses_of_the_right_families():
    own = {
        "rp": [{"address": "r2", "groups": ["ff05::/16"]}],
        "candidate_bsr": {},
        "candidate_rp": {"groups": ["ff08::/16"]},
        "register": {"sources": ["src"]},
        "interfaces": {"r2": {"neighbors": ["r2"], "joins": [{"group": GROUP, "source": "src"}]}},
    }
    routers = {"r1": {"config": own}, "r2": {"config": {"ipv6": False}}, "r3": None}
    r1, r2, _ = (to_data(each.config) for each in load(LINE | {"routers": routers}).plan.routers)
    assert [rp["address"] for rp in r1["rp"]] == [
        "2001:db8:255::2",
        "10.255.0.3",
        "2001:db8:255::3",
    ]
    assert r2["rp"] == [{"address": "10.255.0.3"}]
    assert r1["candidate_bsr"] == {"address": "10.255.0.1", "ipv6_address": "2001:db8:255::1"}
    assert r1["candidate_rp"]["address"] == "2001:db8:255::1"
    assert r1["register"]["sources"] == ["10.0.3.2/32", "2001:db8:0:3::2/128"]
    assert r1["interfaces"]["eth0"] == {
        "neighbors": ["10.0.1.2/32", "fe80::1:2/128"],
        "joins": [{"group": GROUP, "source": "2001:db8:0:3::2"}],
    }


@pytest.mark.parametrize(
    ("more", "error"),
    [
        ({"igp": "ospf"}, "igp: the lab's OSPF carries only IPv4"),
        ({"routers": {f"r{n}": {"domain": n} for n in (1, 2, 3)}}, "between domains are IPv4 only"),
        ({"routers": ["r1", "r2", {"r3": {"kind": "troglobit"}}]}, "r3: troglobit's pimd has no"),
        ({"links": [{"between": ["r1", "r2"], "mtu": 1279}]}, "links[0].mtu: this lab has IPv6"),
        ({"steps": [{"at": "0s", "link": ["r1", "r2"], "mtu": 576}]}, "at least 1280"),
        ({"steps": [JOIN | {"group": "ff02::5"}]}, "never forward groups of scope 2 or less"),
        ({"steps": [JOIN], "config": {"ipv6": False}}, "every router has ipv6: false"),
        ({"steps": [{"at": "0s", "send": "src", "group": GROUP, "size": 79}]}, "at least 80 bytes"),
    ],
)
def test_what_cannot_work_with_ipv6_is_refused(more, error):
    with pytest.raises(LabError, match=re.escape(error)):
        load(LINE | more)


def test_a_scripted_lab_without_ipv6_says_how_to_get_it(sim):
    net = sim(LINE | {"config": {}})
    for call in (
        lambda: net.join("rcv", GROUP),
        lambda: net.tree(GROUP),
        lambda: net.address("r1", ipv6=True),
        lambda: net.configure("r1", ipv6=True),
    ):
        with pytest.raises(LabError, match=re.escape("add config: {ipv6: true}")):
            call()


def test_a_router_without_ipv6_forwards_only_ipv4(sim):
    net = sim(LINE | {"routers": ["r1", {"r2": {"config": {"ipv6": False}}}, "r3"]})
    for group, source in ("232.1.1.1", "src"), ("ff3e::1", "src"):
        net.join("rcv", group, source)
        net.run("1s")
        net.send("src", group, count=5)
    net.run("1s")
    assert [flow.received for flow in net.result().flows] == [5, 0]
    assert "no router has a tree" in net.tree(GROUP)


@pytest.mark.parametrize(("version", "leave"), [(1, "mld-done"), (2, "mld-report")])
def test_a_host_answers_queries_and_leaves_in_the_queriers_version(sim, version, leave):
    net = sim(LINE | {"config": {"ipv6": True, "interfaces": {"rcv": {"mld_version": version}}}})
    net.join("rcv", GROUP)
    net.run("300s")
    assert [row["version"] for row in net.show("r3", "groups")] == [version]
    tap = net.backend.tap(leave, node="rcv")
    net.leave("rcv", GROUP)
    net.run("3s")
    assert format_address(tap.seen[0].packet.source) == net.link_local("rcv", "r3")
    assert net.show("r3", "groups") == []


@pytest.mark.parametrize(("size", "df", "missing"), [(4000, False, [0]), (1500, True, range(5))])
def test_a_source_learns_the_smallest_mtu_of_its_tree(sim, size, df, missing):
    net = sim(LINE | {"links": [["r1", "r2"], {"between": ["r2", "r3"], "mtu": 1280}]})
    net.join("rcv", "ff3e::1", "src")
    net.run("1s")
    net.send("src", "ff3e::1", size=size, df=df, count=5)
    net.run("1s")
    assert net.missing("rcv") == list(missing)
    assert net.backend.lost("src")["too-big"] == (4 if df else 0)


def test_a_lab_is_ready_only_when_it_has_the_link_state_of_both_families(sim):
    net = sim(LINE | {"config": {"ipv6": True, "qos": {"enabled": True}}})
    lost = net.backend.drop("link-state", when=lambda seen: family_of(seen.packet.source) is IPV6)
    net.restart("r3")
    net.run("5s")
    assert not net.ready()
    lost.close()
    net.wait(net.ready, "60s")


def test_the_report_shows_ipv6(tmp_path):
    with Lab("dual-stack", sim=True, out=tmp_path) as net:
        net.play()
        assert "source src (2001:db8:0:4::2)\n  src\n  └─ r1\n     └─ r3" in net.tree(GROUP)
        assert "2001:db8:0:4::2" in " ".join(net.explain("r3", GROUP, "src"))
    html = (tmp_path / "report.html").read_text()
    data, _ = json.JSONDecoder().raw_decode(html, html.index('{"name":"dual-stack"'))
    types = {message["type"] for message in data["messages"] if GROUP in message["groups"]}
    assert types == {"mld-report", "join-prune", "register", "register-stop"}
    spans = {span["kind"] for span in data["spans"] if span["group"] == GROUP}
    assert spans == {"rp", "shared", "source", "register", "data"}
    assert any(
        change["text"] == "r3 joins the tree of src through r1" for change in data["changes"]
    )
