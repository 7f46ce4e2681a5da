"""The `pimd` command, against a running daemon."""

import json
import re
import signal
import stat
import subprocess
from pathlib import Path

import pytest

from pimd.wire import igmp, ip
from pimd.wire.address import parse_address
from tests.forwarding.rig import G, run, udp

pytestmark = pytest.mark.live

SOURCE = parse_address("10.0.0.9")
RP = 'rp = [{address = "10.0.0.1"}]'
UNIT = Path(__file__).parents[3] / "packaging/pimd.service"

on_the_host = pytest.mark.parametrize("plane", ["ebpf"])


def join(pimd, report):
    host, to = parse_address("10.0.1.9"), getattr(report, "group", parse_address("224.0.0.22"))
    pimd.rig.send(1, ip.encode(ip.Packet(host, to, igmp.PROTOCOL, 1, 0, igmp.encode(report))))
    pimd.until(lambda: pimd.show("groups"))


def forwards(pimd, number):
    pimd.rig.send(0, udp(number, source=SOURCE))
    return pimd.until(lambda: udp(number, source=SOURCE, ttl=7) in pimd.rig.out().get(1, ()))


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_hosts_report_to_the_group_itself_is_accepted(pimd, version):
    join(pimd.start(RP), igmp.OldReport(G, version))
    assert forwards(pimd, 1)


@on_the_host
def test_show_explain_and_events(pimd):
    pimd.start(RP)
    with subprocess.Popen(pimd.argv("events", "--follow"), stdout=subprocess.PIPE) as follower:
        try:
            assert json.loads(follower.stdout.readline())["event"] == "started"
            join(pimd, igmp.OldReport(G, 2))
            forwards(pimd, 1)
            upstream = (e for e in map(json.loads, follower.stdout) if e["event"] == "upstream")
            assert next(upstream)["group"] == "239.1.1.1"
        finally:
            follower.terminate()
    table = pimd.command("show", "routes").stdout.splitlines()
    assert table[0].split()[:4] == ["SOURCE", "GROUP", "RP", "IIF"]
    assert table[2].split()[:6] == ["10.0.0.9", "239.1.1.1", "10.0.0.1", "r0", "-", "r1"]
    assert json.loads(pimd.command("show", "forwarding", "--json").stdout)[0]["packets"] == 1
    for topic in "neighbors", "interfaces", "groups", "rp", "bsr", "counters", "status", "recovery":
        assert pimd.command("show", topic).stdout.strip()
    assert "forwarded from r0 to r1" in pimd.command("explain", "239.1.1.1", "10.0.0.9").stdout
    Path("/proc/sys/net/ipv4/conf/r2/rp_filter").write_text("1")
    assert "rp_filter is strict on r2" in pimd.command("explain", "239.1.1.1").stdout
    for words, complaint in [
        (["show", "neighbours"], 'no topic "neighbours"; did you mean "neighbors"?'),
        (["explain", "10.1.1.1"], '"10.1.1.1" is not a multicast group, such as 239.1.1.1'),
    ]:
        answer = pimd.command(*words)
        assert (answer.returncode, answer.stderr) == (1, f"pimd: {complaint}\n")


def test_a_reload_keeps_the_flows_and_a_bad_file_is_refused(pimd):
    join(pimd.start(RP), igmp.OldReport(G, 2))
    forwards(pimd, 1)
    pimd.write('rp = [{adress = "10.0.0.1"}]')
    refusal = pimd.command("reload")
    assert refusal.returncode == 1
    assert 'pimd.toml:2: rp[0].adress: unknown key; did you mean "address"?' in refusal.stderr
    pimd.write(RP, interfaces=2)
    pimd.process.send_signal(signal.SIGHUP)
    pimd.until(lambda: len(pimd.show("interfaces")) == 2)
    forwards(pimd, 2)
    assert [row["packets"] for row in pimd.show("forwarding")] == [2]
    assert run("tc filter show dev r2 ingress") == ""


@on_the_host
def test_the_socket_is_its_owners_and_a_second_daemon_is_refused(pimd):
    pimd.start()
    assert stat.S_IMODE(pimd.socket.stat().st_mode) == 0o600
    second = pimd.command("run", "--config", str(pimd.file))
    assert second.stderr == "pimd: another pimd runs in this network namespace: stop it first\n"
    assert "bpf" in run("tc filter show dev r0 ingress")
    pimd.end()
    assert not pimd.socket.exists()
    assert run("tc filter show dev r0 ingress") == ""
    assert "no daemon is there" in pimd.command("show", "routes").stderr


def limited_to(capabilities):
    names = "".join(f",+{name.removeprefix('CAP_').lower()}" for name in capabilities)
    return ["setpriv", f"--bounding-set=-all{names}"]


def test_the_capabilities_of_the_systemd_unit_are_enough(pimd):
    capabilities = re.search("^AmbientCapabilities=(.*)", UNIT.read_text(), re.M)[1].split()
    needed = capabilities if pimd.rig.name == "ebpf" else capabilities[:2]
    join(pimd.start(RP, wrapper=limited_to(needed)), igmp.OldReport(G, 2))
    assert forwards(pimd, 1)


@on_the_host
@pytest.mark.parametrize("capabilities", [[], ["CAP_NET_RAW", "CAP_NET_ADMIN"]])
def test_a_missing_privilege_gets_one_sentence(pimd, capabilities):
    pimd.write()
    argv = [*limited_to(capabilities), *pimd.argv("run", "--config", str(pimd.file))]
    answer = subprocess.run(argv, capture_output=True, text=True, timeout=60)
    assert answer.returncode == 1
    assert re.fullmatch(r"pimd: .* needs root \(.*\): use sudo\n", answer.stderr)
