"""The main scenarios with IPv6 packets. Each lab covers several, because QEMU starts one slowly."""

import json
import re
import subprocess

import pytest

from netns import Lab
from netns.cli.main import main
from netns.topology.file import EXAMPLES
from tests.live.networks import GROUP, becomes, join, line, served_by, stream, triangle
from tests.wire.captures import needs_tshark

pytestmark = pytest.mark.live

ASM, SSM = "ff0e::1", "ff3e::8000:1"
EMBEDDED = "ff7e:340:2001:db8:255::1"  # its RP is 2001:db8:255::3, the third router


@pytest.fixture(params=["ebpf", pytest.param("ipmr", marks=pytest.mark.tables)])
def plane(request):
    """Of the two guests, only QEMU has ip6mr."""
    return request.param


def forwards(net, router, towards, group):
    oifs = (row["oifs"] for row in net.forwarding(router) if row["group"] == group)
    return any(net.interface(router, towards) in each for each in oifs)


def arrives_once(net, group, path, count=20, **options):
    """Send some packets, and check that each arrives once and that the flow has this path."""
    since = net.now
    stream(net, count, group, **options)
    net.wait(lambda: net.flow("rcv", group, since=since).received == count, "30s")
    flow = net.flow("rcv", group, since=since)
    assert (flow.sent, flow.duplicates) == (count, 0)
    if flow.path != path:  # the tree was still changing
        becomes(net, lambda: net.flow("rcv", group).path, path)


def test_trees_of_each_kind_beside_ipv4(lab, plane):
    quick = {"last_member_query_interval": "100ms"}
    net = lab(triangle(plane, ipv6=True, igmp=quick) | {"rp": ["rp"]}, record=False)
    (mapping,) = net.show("last", "rp", ASM)
    assert (mapping["address"], mapping["origin"]) == (net.address("rp", ipv6=True), "bsr")

    join(net, "rcv", "first", SSM, source="src")
    arrives_once(net, SSM, ["first", "last"])
    assert net.sent("first", "register") == 0

    join(net, "rcv", "last", EMBEDDED)
    arrives_once(net, EMBEDDED, ["first", "last"])
    assert net.rp(EMBEDDED) == "last"
    assert net.sent("first", "register") > 0

    for group in ASM, GROUP:
        join(net, "rcv", "rp", group)
        net.send("src", group, pps=20)
    net.wait(lambda: forwards(net, "first", "last", ASM), "30s")
    net.wait(lambda: not forwards(net, "rp", "last", ASM), "30s")
    for group in ASM, GROUP:
        served_by(net, ["first", "last"], group=group)
        assert 0 not in net.missing("rcv", group)  # it came in a Register, down the shared tree

    net.link("first", "last", state="down")
    served_by(net, ["first", "rp", "last"], group=ASM)
    net.link("first", "last", state="up")
    net.wait(lambda: not forwards(net, "rp", "last", ASM), "30s")
    served_by(net, ["first", "last"], group=ASM)

    net.leave("rcv", ASM)
    net.wait(lambda: not forwards(net, "first", "last", ASM), "30s")
    served_by(net, ["first", "last"], group=GROUP)


def test_an_assert_and_full_size_registers_with_linux_defaults(lab, plane):
    """`first` accepts no Join from the RP, so every packet to ASM has to travel in a Register."""
    network = {
        "routers": {
            "first": {"config": {"interfaces": {"first-rp": {"passive": True}}}},
            "rp": {"config": {"interfaces": {"lan": {"dr_priority": 10}}}},
            "near": None,
            "last": None,
        },
        "hosts": {"src": "first", "local": "lan", "rcv": "last"},
        "links": [
            ["first", "rp"],
            ["first", "near"],
            {"between": ["near", "rp", "last"], "name": "lan", "cost": 10},
            {"between": ["first", "rp"], "name": "spare", "cost": 5, "state": "down"},
        ],
        "rp": "rp",
        "linux_defaults": True,
        "config": {"forwarding": plane, "ipv6": True, "spt": {"policy": "never"}},
    }
    net = lab(network, record=False)
    join(net, "rcv", "rp", ASM)
    for options in {"size": 1500}, {"size": 1500, "df": True}, {"size": 4000}:
        arrives_once(net, ASM, ["first", "rp", "last"], 5, **options)
    assert net.sent("first", "register") >= 25  # 4000 bytes leave the host as three fragments

    net.link("spare", state="up")
    net.link("first-rp", state="down")
    join(net, "local", "rp", SSM, source="src")
    join(net, "rcv", "near", SSM, source="src")
    net.send("src", SSM, pps=20)
    net.wait(lambda: net.show("rp", "asserts", SSM) and not forwards(net, "rp", "lan", SSM), "30s")
    (lost,) = net.show("rp", "asserts", SSM)
    assert lost["winner"] == net.link_local("near", "lan")
    served_by(net, ["first", "near"], "local", group=SSM)
    served_by(net, ["first", "near", "last"], "rcv", group=SSM)


@needs_tshark
def test_a_narrow_link_and_tshark_finds_no_fault_in_the_capture(lab, tmp_path):
    network = triangle("ebpf", ipv6=True, igmp={"last_member_query_interval": "100ms"})
    network["links"][2] = {"between": ["first", "last"], "mtu": 1280, "delay": "1ms"}
    network["config"]["interfaces"] = {"src": {"mld_version": 1}}
    net = lab(network | {"rp": ["rp"], "bsr": "first"}, out=tmp_path, record=False)
    for group in ASM, GROUP:
        join(net, "rcv", "rp", group)
        net.join("src", group)
        net.send("src", group, size=1500, pps=20)
    # The source fragments its IPv6 packets after a Packet Too Big from `first`.
    net.wait(
        lambda: not forwards(net, "rp", "last", ASM) and forwards(net, "last", "rcv", ASM), "30s"
    )
    served_by(net, ["first", "last"], group=ASM)
    for host in "src", "rcv":
        net.leave(host, ASM)
    net.wait(lambda: not any(net.show(name, "groups", ASM) for name in ("first", "last")), "30s")
    net.close()

    fields = "ipv6.version", "pim.type", "icmpv6.type", "_ws.malformed", "_ws.expert.severity"
    fields += tuple(f"{name}.status" for name in ("pim.cksum", "icmpv6.checksum", "udp.checksum"))
    command = ["tshark", "-n", "-r", tmp_path / "capture.pcapng", "-oudp.check_checksum:TRUE"]
    command += ["-Tfields", "-Eoccurrence=f", *(f"-e{field}" for field in fields)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    frames = [dict(zip(fields, line.split("\t"), strict=True)) for line in output.splitlines()]
    ipv6 = [frame for frame in frames if frame["ipv6.version"]]
    # Hello, Register, Register-Stop, Join/Prune, Bootstrap, Candidate-RP-Advertisement
    assert {frame["pim.type"] for frame in ipv6} >= {"0", "1", "2", "3", "4", "8"}
    # Packet Too Big, and MLD's Query, version 1 Report, Done and version 2 Report
    assert {frame["icmpv6.type"] for frame in ipv6} >= {"2", "130", "131", "132", "143"}
    for frame in frames:
        assert not frame["_ws.malformed"], frame
        assert int(frame["_ws.expert.severity"] or 0) < 0x600000, frame  # below "Warning"
        assert "0" not in (frame[field] for field in fields[-3:]), frame  # 0 means "Bad"


def test_the_recovery_example_loses_and_duplicates_nothing(lab):
    text = (EXAMPLES / "recovery.yaml").read_text().replace("232.1.1.1", f'"{SSM}"')
    net = lab(text, record=False)
    join(net, "rcv", "r1", SSM, source="src")  # the example allows only 0.5 s for this
    (flow,) = net.play().flows
    assert (flow.group, flow.received, flow.duplicates) == (SSM, 1000, 0)
    assert flow.path == ["r1", "r5"]


def test_the_commands_for_a_lab_that_stays_up(state, capfd):
    def pimlab(command, *argv):
        assert main([command, "six", *argv]) == 0
        return capfd.readouterr().out

    with Lab.up(line(1, config={"ipv6": True}), "six") as net:
        assert re.search(r"10\.0\.2\.2/24 +2001:db8:0:2::2/64 +fe80::2:2", pimlab("show", "rcv"))
        join(net, "rcv", "r1", SSM, source="src")
        assert "sent 5 packets" in pimlab("send", "src", SSM, "--count", "5")
        assert "source src (2001:db8:0:1::2)" in pimlab("tree", SSM)
        net.send("src", SSM)
        (flow,) = json.loads(pimlab("recv", "rcv", SSM, "--source", "src", "--for", "1s", "--json"))
    assert (flow["source"], flow["lost"], flow["duplicates"]) == ("src", 0, 0)
