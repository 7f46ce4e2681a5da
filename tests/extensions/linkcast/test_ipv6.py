"""Linkcast over IPv6. A test that takes `make_lab` runs both simulated and live."""

import subprocess

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6
from scapy.utils import wrpcap

from pimd.cli.main import main
from pimd.config.errors import InputError
from pimd.config.file import config_from
from pimd.core import io
from pimd.extensions.linkcast import encapsulation
from pimd.layers import Linkcast
from pimd.wire import ip
from pimd.wire.address import IPV6, is_link_local
from tests.chaos import checks
from tests.extensions.qos.labs import example

CHANNEL, IPV4_CHANNEL = "ff3e::8000:1", "232.1.1.1"
HOSTS = ["at-d", "at-g", "at-h", "at-i"]
TRANSIT = "abcef"


@pytest.fixture(params=["sim", pytest.param("lab", marks=pytest.mark.live)])
def make_lab(request):
    return request.getfixturevalue(request.param)


def network(**more):
    lab = example("linkcast", steps=[], expect=[]) | more
    lab["config"]["linkcast"]["groups"] = ["232.1.0.0/16", "ff3e::/96"]
    return lab


def members(net):
    return sum(len(row["paths"]) for row in net.show("first", "linkcast"))


def states(net, router):
    return [row["state"] for row in net.show(router, "linkcast")]


def test_both_families_arrive_once_and_the_source_learns_the_room_for_its_packets(make_lab):
    net = make_lab(
        network(
            routers=["first", "mid", "left", "right"],
            hosts={"src": "first", "one": "left", "two": "right"},
            links=[["first", "mid"], {"between": ["mid", "left", "right"], "name": "lan"}],
        )
    )
    for group in CHANNEL, IPV4_CHANNEL:
        for host in "one", "two":
            net.join(host, group, "src")
    net.wait(lambda: members(net) == 4)
    # Linux acts on a Packet Too Big only while the sender's socket is open.
    net.send("src", CHANNEL, size=1500, pps=20)
    net.wait(lambda: net.flow("one", CHANNEL).received)
    net.stop("src")
    assert net.missing("one", CHANNEL)[0] == 0
    net.wait(lambda: net.show("first", "counters")["dropped"].keys() == {"linkcast-too-big"})
    since = net.now
    for group in CHANNEL, IPV4_CHANNEL:
        for size in 100, 1500, 4000:
            net.send("src", group, size=size, count=10, pps=50)

    def flows():
        return [*net.flows(CHANNEL, since=since), *net.flows(IPV4_CHANNEL, since=since)]

    net.wait(lambda: [flow.received for flow in flows()] == [30] * 4)
    assert [(flow.lost, flow.duplicates) for flow in flows()] == [(0, 0)] * 4
    assert [flow.path for flow in net.flows(CHANNEL)] == [
        ["first", "mid", "left"],
        ["first", "mid", "right"],
    ]
    assert (net.forwarding("mid"), net.result().messages["join-prune"]) == ([], 0)


def delivered_once(net):
    since = net.now
    net.run("1s")
    flows = net.flows(CHANNEL, since=since)
    return [flow.sent > 0 and not flow.lost and not flow.duplicates for flow in flows] == [True] * 4


def streaming(net):
    for host in HOSTS:
        net.join(host, CHANNEL, "src")
    net.send("src", CHANNEL, size=1280, pps=20)
    net.run("1s")
    return net


def test_the_tree_follows_a_failure_and_leaving_leaves_nothing(sim):
    net = streaming(sim(network()))
    assert delivered_once(net)
    net.link("a", "c", state="down")
    net.run("1s")
    assert delivered_once(net)
    assert net.flow("at-h").path == ["first", "b", "c", "f", "h"]
    assert [net.forwarding(router) for router in TRANSIT] == [[]] * 5
    for host in HOSTS:
        net.leave(host, CHANNEL)
    net.stop("src")
    net.run("300s")
    assert checks.leftovers(net) == []
    assert not any(net.show(router.name, "linkcast") for router in net.plan.routers)


def warned(net, router):
    return [e["reason"] for e in net.events(router) if e["event"] == "linkcast-unusable"]


def test_a_path_without_room_for_the_header_uses_ssm(sim):
    net = sim(network())
    net.link("e", "g", mtu=1300)  # four hops need 1301
    streaming(net)
    assert (states(net, "g"), states(net, "h"), members(net)) == (["ssm"], ["linkcast"], 3)
    assert delivered_once(net)
    assert "MTU leaves no room" in warned(net, "first")[0]
    net.link("e", "g", mtu=1301)
    net.run("10s")
    assert (states(net, "g"), delivered_once(net)) == (["linkcast"], True)


@pytest.mark.parametrize("router", ["e", "g"], ids=["transit", "last-hop"])
def test_a_router_with_only_link_local_addresses_uses_ssm(sim, router):
    net = sim(network())
    node = net.backend.router(router)
    core = node.instances[IPV6].core
    for link in list(core.interfaces.links.values()):
        kept = tuple(each for each in link.addresses if is_link_local(each.address))
        core.link_changed(io.Link(link.index, link.name, link.up, link.mtu, kept))
    node.serve()
    streaming(net)
    assert (states(net, "g"), states(net, "h"), delivered_once(net)) == (
        ["ssm"],
        ["linkcast"],
        True,
    )
    assert "needs a global or unique local" in warned(net, router)[0]


def test_a_join_for_many_groups_is_split(sim):
    net = sim(network())
    for number in range(70):
        net.join("at-g", f"ff3e::8000:{number:x}", "src")
    net.wait(lambda: members(net) == 70)
    assert states(net, "g") == ["linkcast"] * 70


@pytest.mark.parametrize(
    ("groups", "ssm_groups", "valid"),
    [
        ("ff3e::/32", ["232.0.0.0/8"], True),
        ("ff3e::/31", ["232.0.0.0/8"], False),
        ("ff3e::/32", ["ff15::/16"], False),
        ("ff15::/32", ["ff15::/16"], True),
        ("232.1.0.0/16", ["ff15::/16"], True),
    ],
)
def test_the_groups_must_be_source_specific(groups, ssm_groups, valid):
    settings = {"ipv6": True, "ssm_groups": ssm_groups, "linkcast": {"groups": [groups]}}
    if valid:
        assert config_from(settings).linkcast.groups
    else:
        with pytest.raises(InputError, match="source-specific"):
            config_from(settings)


def test_the_layer_the_decoder_and_the_dissector_read_a_packet_and_its_fragments(tmp_path, capsys):
    tree = encapsulation.Branch(1, True, (encapsulation.Branch(2, True),))
    header = encapsulation.encode(encapsulation.Coding.SBM, tree)._replace(sender=3, receiver=4)
    whole = bytes(IPv6(src="2001:db8::9", dst=CHANNEL) / UDP(sport=9, dport=9) / (b"hi" * 700))
    packets = [
        encapsulation.wrap(p, header) for p in (whole, *ip.fragment_at_source(whole, 1280, 7))
    ]
    layer = IPv6(packets[0])[Linkcast]
    assert (layer.code.hex(), layer.receiver, layer[UDP].load) == ("c102", 4, b"hi" * 700)
    capture = str(tmp_path / "c.pcap")
    wrpcap(capture, list(map(IPv6, packets)))
    main(["decode", capture])
    assert capsys.readouterr().out.count("linkcast sbm of 2 bytes, pointer 0, member, link 2") == 3
    main(["dissector"])
    script = f"lua_script:{capsys.readouterr().out.strip()}"
    fields = "-epimd.code", "-eudp.dstport", "-eudp.checksum.status", "-e_ws.malformed"
    tshark = "tshark", "-r", capture, "-X", script, "-oudp.check_checksum:TRUE", "-Tfields", *fields
    shown = subprocess.check_output(tshark, text=True).splitlines()
    assert [line.split() for line in shown] == [["c102", "9", "1"], ["c102"], ["c102"]]
