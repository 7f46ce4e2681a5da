"""Real packets through real daemons, on each forwarding plane."""

import pytest

from tests.live.networks import (
    CHANNEL,
    GROUP,
    becomes,
    exactly_once,
    forwards,
    join,
    line,
    served,
    served_by,
    stream,
    triangle,
)

pytestmark = pytest.mark.live


@pytest.fixture(
    params=[
        pytest.param(("ebpf", False), id="ebpf"),
        pytest.param(("ebpf", True), id="ebpf-linux-defaults"),
        pytest.param(("ipmr", True), id="ipmr-linux-defaults", marks=pytest.mark.ipmr),
    ]
)
def variant(request):
    """A plane, and whether the nodes keep offload, ARP and rp_filter. Guests are slow, so ipmr
    runs only the harder case here; the other files run it in plain labs."""
    return request.param


@pytest.fixture
def plane(variant):
    return variant[0]


@pytest.fixture
def lab(lab, variant):
    return lambda network: lab(network | {"linux_defaults": variant[1]})


def test_linux_defaults_are_kept_only_on_request(lab):
    net = lab(line(1))
    script = "ethtool -k eth0; ip neigh; grep -H . /proc/sys/net/ipv4/conf/eth0/rp_filter"
    said = net.exec("r1", ["sh", "-c", script]).stdout
    kept = "tx-checksumming: on" in said, "PERMANENT" not in said, "rp_filter:2" in said
    assert set(kept) == {net.plan.linux_defaults}


def test_ssm_and_the_shared_tree_deliver_every_packet_once_from_the_first(lab, plane):
    net = lab(triangle(plane, spt={"policy": "never"}))
    join(net, "rcv", "first", CHANNEL, source="src")
    stream(net, 100, CHANNEL)
    flow = exactly_once(net, group=CHANNEL)
    assert (flow.sent, flow.path) == (100, ["first", "last"])
    assert net.sent("first", "register") == 0

    join(net, "rcv", "rp")
    stream(net, 100)
    assert exactly_once(net, group=GROUP).sent == 100
    becomes(net, lambda: net.flow("rcv", GROUP).path, ["first", "rp", "last"])
    assert net.sent("first", "register") > 0


def test_the_last_hop_moves_to_the_shortest_path_and_prunes_the_shared_branch(lab, plane):
    net = lab(triangle(plane))
    join(net, "rcv", "rp")
    net.send("src", GROUP)
    net.wait(lambda: forwards(net, "first", "last"))
    net.wait(lambda: not forwards(net, "rp", "last") and not forwards(net, "first", "rp"))
    served_by(net, ["first", "last"])
    assert 0 not in net.missing("rcv")
    becomes(
        net,
        lambda: [row["rpt_prunes"] for row in net.show("rp", "routes") if row["source"] != "*"],
        [[net.interface("rp", "last")]],
    )


def test_an_assert_leaves_one_forwarder_on_a_lan(lab, plane):
    net = lab(
        {
            "routers": {
                "first": None,
                "near": None,
                "dr": {"config": {"interfaces": {"lan": {"dr_priority": 10}}}},
                "last": None,
            },
            "hosts": {"src": "first", "local": "lan", "rcv": "last"},
            "links": [
                ["first", "near"],
                {"between": ["first", "dr"], "cost": 5},
                {"between": ["near", "dr", "last"], "name": "lan", "cost": 10},
            ],
            "config": {"forwarding": plane},
        }
    )
    join(net, "local", "dr", CHANNEL, source="src")
    join(net, "rcv", "near", CHANNEL, source="src")
    net.send("src", CHANNEL)
    net.wait(lambda: net.show("dr", "asserts") and not forwards(net, "dr", "lan"))
    assert [row["state"] for row in net.show("near", "asserts")] == ["winner"]
    assert [row["winner"] for row in net.show("dr", "asserts")] == [net.address("near", "lan")]
    served_by(net, ["first", "near"], "local")
    served_by(net, ["first", "near", "last"], "rcv")


def test_a_leave_prunes_the_branch_and_no_other(lab, plane):
    quick = {"igmp": {"last_member_query_interval": "100ms"}}
    net = lab(line(3, plane, rp="r1", config=quick, hosts={"src": "r1", "mid": "r2", "rcv": "r3"}))
    join(net, "mid", "r1")
    join(net, "rcv", "r2")
    net.send("src", GROUP)
    served(net)
    net.leave("rcv", GROUP)
    net.wait(lambda: not forwards(net, "r2", "r3") and not forwards(net, "r3", "rcv"))
    assert net.show("r3", "groups") == []
    becomes(net, lambda: net.missing("mid"), [])
