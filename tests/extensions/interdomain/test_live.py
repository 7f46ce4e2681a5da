"""Several domains in namespaces, with real TCP."""

import json
import subprocess
import sys

import pytest

from tests.extensions.interdomain.labs import (
    BY_D1,
    BY_D2_AND_D3,
    CHANNEL,
    GROUP,
    figure_1,
    sessions,
    shortcut,
    start_flow,
    wait_for_path,
)
from tests.extensions.qos.labs import booked, until
from tests.live.networks import exactly_once

pytestmark = pytest.mark.live

PIMD = [sys.executable, "-m", "pimd"]
BGPD = """router bgp 65000
 bgp router-id 192.0.2.1
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor {a} remote-as 4200000001
 neighbor {b} remote-as 2
 neighbor {b} port 1790
 address-family ipv4 multicast
  network 198.51.100.0/24
  neighbor {a} activate
  neighbor {b} activate
"""


def test_figure_1_and_then_figure_7(lab, tmp_path):
    net = start_flow(lab(figure_1("10mbit"), out=tmp_path))
    net.join("member", GROUP, reserve="4mbit")
    wait_for_path(net, BY_D1)
    assert booked(net)["R15>R11"] == 4
    net.leave("member", GROUP)
    net.wait(lambda: not booked(net))
    net.link("R15", "R11", rate="1mbit")
    net.wait(lambda: 1e6 in [row["reservable"] for row in net.show("R11", "link-state")])
    net.join("member", GROUP, reserve="4mbit")
    until(net, "reserved", "rr1", GROUP)
    wait_for_path(net, BY_D2_AND_D3)
    assert net.sent("R11", "join-nack") == 1
    assert not {"R15>R11", "R11>Rr", "Rs>R15"} & set(booked(net))
    borders = {link.name for link in net.plan.links if link.ports[0].leads_to_other_domain}
    net.close()

    capture = tmp_path / "capture.pcapng"
    script = "lua_script:" + subprocess.check_output([*PIMD, "dissector"], text=True).strip()
    tshark = ["tshark", "-r", capture, "-X", script, "-Tfields"]
    pim = subprocess.check_output(
        [*tshark, "-Yip.proto == 103", "-eframe.interface_name", "-epimd.available"], text=True
    )
    with_state = {line.split("\t")[0] for line in pim.splitlines() if line.split("\t")[1]}
    assert "R15-R11" in with_state
    assert not borders & {line.split("\t")[0] for line in pim.splitlines()}
    named = subprocess.check_output([*tshark, "-Ypimd_bgmp", "-e_ws.col.Info"], text=True)
    for words in (
        "OPEN",
        "KEEPALIVE",
        "UPDATE Join",
        "Poison Reverse",
        "QoS Join",
        "QoS Confirm",
        "Join-NACK",
    ):
        assert words in named
    assert not subprocess.check_output([*tshark, "-Y_ws.malformed", "-eframe.number"])
    rows = map(
        json.loads, subprocess.check_output([*PIMD, "decode", "--json", capture]).splitlines()
    )
    assert {"bgp-update", "bgmp-update"} <= {row["type"] for row in rows} - {"malformed"}


def test_both_trees_recover_after_a_border_router_is_killed(lab, plane):
    routers = {"a": {"domain": 1}, "b": {"domain": 2}, "c": {"domain": 2}, "d": {"domain": 3}}
    net = lab(
        {
            "routers": routers,
            "hosts": {"sender": "a", "member": "d"},
            "links": [["a", "b"], ["b", "c"], ["c", "d"]],
            "rp": "c",
            "config": {"forwarding": plane},
        }
    )
    for group, source in (GROUP, None), (CHANNEL, "sender"):
        net.join("member", group, source)
        net.send("sender", group, pps=20)

    def served():
        since = net.now
        net.run("500ms")
        flows = [net.flow("member", group, since=since) for group in (GROUP, CHANNEL)]
        return all((f.path, f.lost, f.duplicates) == ([*"abcd"], 0, 0) for f in flows)

    net.wait(served, "30s")
    net.kill("b")
    net.wait(lambda: not [row for row in net.show("d", "bgp") if 1 in row["path"]])
    net.restart("b")
    net.wait(served, "30s")


def test_a_route_change_between_domains_loses_nothing(lab):
    """The route changes toward the source, and toward the root domain from either end."""
    scenario = shortcut(root=1)
    scenario["roots"]["239.2.0.0/16"] = 4
    net = lab(scenario)
    groups = {GROUP: None, "239.2.2.2": None, CHANNEL: "sender"}
    for group, source in groups.items():
        net.join("member", group, source)
        net.send("sender", group, pps=50)

    def settled_on(path):
        moving = any(net.show(router, "recovery") for router in scenario["routers"])
        return not moving and all(net.flow("member", group).path == path for group in groups)

    net.wait(lambda: settled_on(["a1", "b", "c", "d1"]), "30s")
    net.wait(lambda: all(net.flow("member", group).received > 20 for group in groups), "30s")
    since = net.now
    net.link("a2", "d2", state="up")
    net.wait(lambda: settled_on(["a1", "a2", "d2", "d1"]), "30s")
    for group in groups:
        exactly_once(net, "member", group, since=since)


def test_frrs_bgpd_exchanges_routes_and_passes_our_attribute_on(lab, tmp_path):
    def speaker(**own):
        peer = {
            "address": "frr",
            "domain": 65000,
            "interface": "eth0",
            "bgmp": False,
            "bgp_port": 179,
        }
        passive = {"lan": {"passive": True, "reservable": "7mbit"}}
        return {
            "config": {
                "interfaces": passive,
                "interdomain": own | {"peers": [peer], "retry": "500ms"},
            }
        }

    routers = {
        "a": speaker(domain=4_200_000_001, networks=["203.0.113.0/24"], groups=["239.0.0.0/8"]),
        "b": speaker(domain=2, bgp_port=1790),
    }
    net = lab(
        {
            "routers": routers,
            "hosts": ["frr"],
            "links": [{"between": ["a", "b", "frr"], "name": "lan"}],
        }
    )
    (tmp_path / "conf").write_text(BGPD.format(**{name: net.address(name, "lan") for name in "ab"}))
    files = ["-f", tmp_path / "conf", "-i", tmp_path / "pid", "--vty_socket", tmp_path]
    argv = ["timeout", "120", "/usr/lib/frr/bgpd", "-S", "-Z", "-P", "0", *map(str, files)]
    with subprocess.Popen(net.backend.command(net.plan.nodes["frr"], argv)) as bgpd:
        try:
            net.wait(lambda: len(net.show("b", "bgp")) == 3, "60s")
            assert {r["prefix"]: (r["path"], r["bits_per_s"]) for r in net.show("b", "bgp")} == {
                "198.51.100.0/24": ([65000], None),
                "203.0.113.0/24": ([65000, 4_200_000_001], 7e6),
                "239.0.0.0/8": ([65000, 4_200_000_001], 7e6),
            }
            net.configure("a", interdomain={"networks": []})
            net.wait(lambda: len(net.show("b", "bgp")) == 2, "60s")
            assert net.events("a", "session-down") == net.events("b", "session-down") == []
        finally:
            bgpd.terminate()
    net.wait(lambda: not net.show("b", "bgp"))
    assert sessions(net, "b")[net.address("frr"), "bgp"]["last_error"]
