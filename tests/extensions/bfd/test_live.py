"""BFD in namespaces: a DR is replaced, and FRR's bfdd is the peer."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from netns.live import frr
from tests.extensions.bfd.labs import office, states, wait_until_up
from tests.live.networks import CHANNEL, forwards, served


def test_the_other_router_serves_the_lan_when_its_dr_goes_silent(lab, plane):
    """On ipmr, the DR is FRR. No holdtime expires during the test."""
    file = office("800ms", forwarding=plane, ipv6=plane == "ebpf", timers={"hello_period": "60s"})
    groups = [CHANNEL, "ff3e::8000:1"] if plane == "ebpf" else [CHANNEL]
    if plane == "ipmr":
        file["routers"]["r2"]["kind"] = "frr"
    net = lab(file)
    for group in groups:
        net.join("near", group, source="far")
        net.send("far", group, pps=20)
    net.wait(lambda: forwards(net, "r2", "office"), "60s")
    wait_until_up(net, 4 * len(groups), "r2", "r3")
    net.link("r2", "office", loss="100%")
    net.wait(lambda: forwards(net, "r3", "office"), "60s")
    for group in groups:
        assert served(net, "near", group=group).received
    assert "BFD session failed" in [row["why"] for row in net.events("r3", "neighbor-down")]


@pytest.fixture
def home():
    """A folder for the files of FRR's daemons."""
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        (folder := Path(name, "frr")).mkdir()
        shutil.chown(folder, "frr", "frr")
        folder.parent.chmod(0o755)
        yield folder.parent


def start_bfdd(net, home):
    """Run zebra and bfdd in b, with a as the peer. They end with the lab."""
    folder, interface = home / "frr", net.interface("b", "a")
    lines = ["bfd"]
    for find in net.address, net.link_local:
        ends = f"{find('a', 'b')} local-address {find('b', 'a')}"
        lines += [f" peer {ends} interface {interface}", " exit"]
    (folder / "bfdd.conf").write_text("\n".join([*lines, "exit", ""]))
    (folder / "zebra.conf").touch()
    control = ["--bfdctl", f"{folder}/bfdd.sock"] if frr.version() < (10, 0) else []
    for name, options in ("zebra", []), ("bfdd", control):
        files = ["-f", f"{folder}/{name}.conf", "-i", f"{folder}/{name}.pid"]
        sockets = ["-z", f"{folder}/zserv", "--vty_socket", str(folder), "-P", "0"]
        silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        argv = [frr.find(name), "-d", *files, *sockets, *options]
        net.exec("b", argv, check=True, capture_output=False, **silent)
        net.wait(lambda name=name: frr.is_listening(home, name), "60s")


@pytest.mark.live
def test_bfdd_is_a_peer_in_both_families_and_a_daemon_beside_it_says_so(home, lab):
    routers = {"a": {"config": {"interfaces": {"b": {"bfd": True}}}}, "b": {}}
    net = lab({"routers": routers, "links": [["a", "b"]], "config": {"ipv6": True}})
    start_bfdd(net, home)

    def agreed():
        peers = frr.query(home, "bfdd", "show bfd peers")
        theirs = [(peer["status"], peer["remote-transmit-interval"]) for peer in peers]
        ours = [(row["state"], row["detection_ms"]) for row in net.show("a", "bfd")]
        return (theirs, ours) == (2 * [("up", 300)], 2 * [("up", 900)])

    net.wait(agreed, "60s")

    net.configure("b", bfd={"enabled": True})
    net.wait(lambda: states(net, "b") == 2 * ["unavailable"], "60s")
    cause = "another program owns UDP port 3784"
    assert cause in net.show("b", "bfd")[0]["why"]
    assert cause in net.events("b", "bfd-unavailable")[0]["why"]
    assert cause in "".join(net.explain("b", CHANNEL))

    net.wait(agreed, "60s")
    net.link("a", "b", loss="100%")
    net.wait(lambda: not net.show("a", "neighbors"), "60s")
