"""`pimd doctor` finds each planted fault, and the command that it prints removes the finding."""

import json
import socket
import subprocess
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import pytest

from pimd.cli.main import main
from pimd.host.client import request
from pimd.wire import igmp, ip
from pimd.wire.address import parse_address
from tests.forwarding.rig import G, namespace, udp, wires
from tests.waiting import until

pytestmark = pytest.mark.live

on_the_host = pytest.mark.parametrize("plane", ["ebpf"])
in_the_guest = pytest.mark.ipmr

RP = 'rp = [{address = "10.0.0.1"}]'
FAR_RP = 'rp = [{address = "10.7.0.1"}]'
SOURCE = parse_address("10.0.0.9")
FORWARDING = "sysctl -w net.ipv4.ip_forward=1"


def sh(script):
    done = subprocess.run(["sh", "-ec", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def nft(hook, rules, policy="accept", family="inet", kind="filter"):
    chain = f"type {kind} hook {hook} priority 0; policy {policy}; {rules}"
    return f"nft 'table {family} t {{ chain c {{ {chain}\n}}\n}}'"


def doctor(*words):
    with redirect_stdout(StringIO()) as printed:
        status = main(["doctor", "--json", *words])
    report = json.loads(printed.getvalue())
    assert status == bool(report["findings"])
    return report


def found(*words):
    return [finding["check"] for finding in doctor(*words)["findings"]]


@pytest.fixture
def machine(tmp_path):
    """A healthy router without a daemon. Gives a function that writes its configuration."""

    def configure(text=""):
        (tmp_path / "pimd.toml").write_text(f"{text}\n[interfaces.r0]\n[interfaces.r1]\n")
        return "--config", str(tmp_path / "pimd.toml")

    with namespace():
        wires(2)
        sh(FORWARDING)
        yield configure


def case(check, script, config=RP, marks=()):
    return pytest.param(check, script, config, marks=marks, id=f"{check}-{len(script)}")


def device(kind):
    return f"ip link add name x0 up type {kind}; ip address add 10.0.5.1/24 dev x0"


X0 = f"{RP}\n[interfaces.x0]"
BRIDGE = device("bridge") + "; ip link set dev w1 master x0; "
BEHIND_BRIDGE = "ip link add name b0 up type bridge; ip link set dev w1 master b0; "
U32 = "tc qdisc add dev r0 clsact; tc filter add dev r0 ingress pref 5 protocol ip u32 match "
EGRESS = "tc qdisc replace dev r1 clsact; tc filter add dev r1 egress pref"
TO = "protocol ip u32 match ip dst"
DROP_THE_REST = f"{EGRESS} 40004 {TO} 224.0.0.0/4 action drop"
LEGACY = "iptables-legacy"


def settle():
    until(lambda: "NO-CARRIER" not in subprocess.getoutput("ip link show dev x0"))


@pytest.mark.parametrize(
    ("check", "script", "config"),
    [
        case("forwarding-off", "sysctl -w net.ipv4.ip_forward=0"),
        case("forwarding-off", "sysctl -w net.ipv4.conf.r1.forwarding=0"),
        case("rp-filter", "sysctl -w net.ipv4.conf.all.rp_filter=1"),
        case("membership-limit", "sysctl -w net.ipv4.igmp_max_memberships=0"),
        case("membership-limit", "sysctl -w net.ipv4.igmp_max_msf=0"),
        case("interface-down", "ip link set dev r1 down"),
        case("interface-no-address", "ip address flush dev r1; ip address add 10.8.0.1 dev lo"),
        case("interface-no-multicast", "ip link set dev r1 multicast off"),
        case("interface-is-port", "ip link add name b0 type bridge; ip link set dev r1 master b0"),
        case("candidate-address", "", 'candidate_rp = {address = "10.7.0.1"}'),
        case("bridge-no-querier", BRIDGE, f"{X0}\nigmp = false"),
        case("bridge-router-port", BRIDGE + "ip link set dev x0 type bridge mcast_router 0", X0),
        case("bridge-router-port", BEHIND_BRIDGE + "bridge link set dev w1 mcast_router 0"),
        case("bridge-router-port", BEHIND_BRIDGE + "bridge link set dev w1 mcast_flood off"),
        case("tc-filter", U32 + "u32 0 0 classid 1:1"),
        case("tc-filter", U32 + "ip dst 239.0.0.0/8 action mirred egress redirect dev w1"),
        case(
            "firewall-pim",
            nft("input", "ip protocol igmp accept; ct state established accept", "drop"),
        ),
        case("firewall-pim", nft("output", "oifname r1 meta l4proto pim reject")),
        case("firewall-pim", nft("input", "ip daddr 224.0.0.0/4 accept", "drop")),
        case("firewall-pim", nft("ingress device r1", "ip protocol pim drop", family="netdev")),
        case(
            "firewall-pim", "iptables-nft -A INPUT -p 103 -m pkttype --pkt-type multicast -j REJECT"
        ),
        case("firewall-igmp", nft("output", "ip protocol igmp drop")),
        case("firewall-igmp-input", nft("input", "ip protocol vmap { igmp: drop, tcp: accept }")),
        case("firewall-bypassed", nft("forward", "", "drop")),
        case("firewall-bypassed", nft("forward", "ip daddr 239.1.1.1 udp dport 5000 drop")),
        case(
            "firewall-bypassed",
            nft("egress device r1", "ip daddr 224.0.1.0-239.255.255.255 drop", family="netdev"),
        ),
        case("firewall-snat", nft("postrouting", "oifname r1 masquerade", kind="nat")),
        case("firewall-pim", f"{LEGACY} -A INPUT -p 103 -j DROP", marks=in_the_guest),
        case("firewall-forward", f"{LEGACY} -P FORWARD DROP", marks=in_the_guest),
        case(
            "firewall-snat",
            f"{LEGACY} -t nat -A POSTROUTING -o r1 -j MASQUERADE",
            marks=in_the_guest,
        ),
        case(
            "tc-filter",
            f"{EGRESS} 40001 {TO} 224.0.0.0/24 action pass; {DROP_THE_REST}",
            marks=in_the_guest,
        ),
        case("tunnel-ttl", device("gre remote 10.0.1.9"), X0, in_the_guest),
        case("tunnel-ttl", device("ipip remote 10.0.1.9"), X0, in_the_guest),
        case(
            "interface-in-vrf",
            "ip link add name v0 up type vrf table 5; ip link set dev r1 master v0",
            marks=in_the_guest,
        ),
    ],
)
def test_a_fault_is_found_and_its_command_fixes_it(machine, check, script, config):
    sh(script)
    settle()
    (finding,) = doctor(*machine(config))["findings"]
    assert finding["check"] == check
    assert finding["commands"]
    sh("\n".join(finding["commands"]))
    until(lambda: not found(*machine(config)), 10)


@pytest.mark.parametrize(
    ("check", "script", "config"),
    [
        case("interface-missing", "", X0),
        case("tunnel-ttl", device("vxlan id 1 remote 10.0.1.9 dstport 4789 ttl inherit"), X0),
        case("rp-no-route", "", FAR_RP),
        case("rp-no-route", "ip route add blackhole 10.7.0.0/16", FAR_RP),
        case("rp-route-not-pim", "ip route add 10.7.0.1 via 10.9.9.9 dev w1 onlink", FAR_RP),
        case("rp-unowned", "", 'rp = [{address = "10.0.0.255"}]'),
    ],
)
def test_a_fault_that_no_one_command_fixes(machine, check, script, config):
    sh(script)
    assert found(*machine(config)) == [check]


def test_a_machine_without_a_plane(machine, monkeypatch):
    monkeypatch.setattr("pimd.forwarding.choose.available", lambda: ["ebpf"])
    assert found(*machine()) == []
    assert found(*machine('forwarding = "ipmr"')) == ["no-plane"]
    monkeypatch.setattr("pimd.forwarding.choose.available", list)
    assert found(*machine()) == ["no-plane"]


def test_an_rp_that_does_not_answer_arp(machine):
    words = machine('rp = [{address = "10.0.0.7"}]')
    assert found(*words) == []
    sh("sysctl -w net.ipv4.neigh.r0.retrans_time_ms=20")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.sendto(b"", ("10.0.0.7", 9))
    assert until(lambda: found(*words)) == ["rp-unowned"]


def test_a_program_that_has_reached_the_limit_on_memberships(machine):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as member:
        for number in range(20):
            assert found(*machine()) == []
            join = (G + number).to_bytes(4) + socket.inet_aton("10.0.0.1")
            member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, join)
        assert found(*machine()) == ["membership-limit"]


GOOD_NFTABLES = """nft -f - <<E
table inet t {
  set groups { type ipv4_addr; flags interval; elements = { 224.0.0.0/4 }; }
  chain routing { meta l4proto { igmp, pim } limit rate 1000/second accept; }
  chain i {
    type filter hook input priority 0; policy drop
    ct state vmap { invalid: drop, established: accept, related: accept }
    ip saddr 192.0.2.0/24 drop
    tcp flags & (syn | fin) == syn | fin drop
    meta mark 7 drop
    iifname "r*" jump routing
    reject
  }
  chain f {
    type filter hook forward priority 0; policy drop
    ct state invalid drop
    tcp dport 23 drop
    meta nfproto ipv6 drop
    iifname "wan0" drop
    ip daddr @groups accept
  }
  chain n {
    type nat hook postrouting priority 100
    ip saddr 172.17.0.0/16 masquerade
    fib daddr type != multicast masquerade
  }
}
table ip asleep { flags dormant; chain i { type filter hook input priority 0; policy drop; }; }
table ip6 six { chain i { type filter hook input priority 0; policy drop; }; }
table netdev other { chain i { type filter hook ingress device w0 priority 0; policy drop; }; }
E"""
GOOD_IPTABLES = """
X -N routing; X -A routing -p 2 -j ACCEPT
X -A routing -p 103 -m comment --comment "it's -j DROP" -j ACCEPT
X -A INPUT -m conntrack --ctstate INVALID -j DROP; X -A INPUT -i r+ -j routing; X -P INPUT DROP
X -A FORWARD -p tcp --dport 23 -j REJECT; X -A FORWARD -m pkttype --pkt-type multicast -j ACCEPT
X -P FORWARD DROP; X -t nat -A POSTROUTING ! -d 224.0.0.0/4 -j MASQUERADE
"""


@pytest.mark.parametrize(
    ("_", "script", "config"),
    [
        case("plain", ""),
        case("nftables", GOOD_NFTABLES),
        case("iptables-nft", GOOD_IPTABLES.replace("X ", "iptables-nft ")),
        case("legacy", GOOD_IPTABLES.replace("X ", f"{LEGACY} "), marks=in_the_guest),
        case(
            "one-way",
            f"{LEGACY} -P FORWARD DROP; {LEGACY} -A FORWARD -i r0 -d 239.0.0.0/8 -j ACCEPT",
            marks=in_the_guest,
        ),
        case("gre", device("gre remote 10.0.1.9 ttl 64"), X0, in_the_guest),
        case("vxlan", device("vxlan id 1 remote 10.0.1.9 dstport 4789"), X0),
        case("bridge", BRIDGE, X0),
        case("loose", "sysctl -w net.ipv4.conf.all.rp_filter=2 net.ipv4.conf.r0.rp_filter=1"),
        case("tc-unicast", U32 + "ip dst 10.0.0.0/8 classid 1:1"),
        case("tc-continue", U32 + "u32 0 0 action mirred egress mirror dev w1 continue"),
        case(
            "tc-recipe",
            f"{EGRESS} 40003 {TO} 239.1.0.0/16 action pass; {DROP_THE_REST}",
            marks=in_the_guest,
        ),
        case("tc-behind", U32.replace("pref 5", "pref 40000") + "u32 0 0 classid 1:1"),
    ],
)
def test_nothing_is_found_on_a_healthy_router(machine, _, script, config):
    sh(script)
    settle()
    report = doctor(*machine(config))
    assert report["findings"] == []
    assert len(report["unchecked"]) == 1  # what takes a daemon


def test_a_rule_that_is_not_understood_makes_a_finding_uncertain(machine):
    sh(nft("input", "ip protocol igmp accept; meta mark 7 accept", "drop"))
    (finding,) = doctor(*machine())["findings"]
    assert not finding["certain"]
    assert "may drop PIM" in finding["problem"]


def test_without_a_configuration_all_suitable_interfaces_are_checked(machine, monkeypatch, capsys):
    monkeypatch.setattr("pimd.cli.doctor.DEFAULT_CONFIG", Path(machine()[1] + ".absent"))
    sh("sysctl -w net.ipv4.ip_forward=0")
    assert main(["doctor", "--socket", machine()[1] + ".sock"]) == 1
    printed = capsys.readouterr().out
    assert "every interface that is up and has an address (r0, r1)" in printed
    assert f"\n    {FORWARDING}\n" in printed


def test_without_root_it_says_what_it_could_not_check(machine):
    sh(nft("input", "", "drop"))
    argv = ["setpriv", "--bounding-set=-all", sys.executable, "-m", "pimd", "doctor", *machine()]
    done = subprocess.run(argv, capture_output=True, text=True)
    assert "Not checked: nftables: reading the rules needs root." in done.stdout


def logged(pimd, event):
    return [row for row in request(pimd.socket, "events") if row["event"] == event]


def explained(pimd):
    return " ".join(request(pimd.socket, "explain", group="239.1.1.1", source="10.0.0.9"))


def wires_with_data(pimd):
    """The wires on which the router has sent UDP. A Hello or a Query can leave at any time."""
    sent = pimd.rig.out().items()
    return {wire for wire, packets in sent if any(ip.header(p).protocol == 17 for p in packets)}


def join(pimd):
    report = igmp.encode(igmp.OldReport(G, 2))
    pimd.rig.send(
        1, ip.encode(ip.Packet(parse_address("10.0.1.9"), G, igmp.PROTOCOL, 1, 0, report))
    )
    pimd.until(lambda: pimd.show("groups"))


def test_the_daemon_logs_a_forward_rule_as_it_comes_and_goes(pimd):
    sh(FORWARDING)
    join(pimd.start(RP))
    pimd.rig.send(0, udp(source=SOURCE))
    pimd.until(lambda: pimd.show("forwarding"))
    assert found("--socket", str(pimd.socket)) == []
    if pimd.rig.name == "ebpf":
        check, words = "firewall-bypassed", "the ebpf plane bypasses it"
        sh(nft("forward", "ip daddr 239.1.1.1 drop"))
    else:
        check, words = "firewall-forward", "drops the packets from 10.0.0.9 to 239.1.1.1"
        sh(f"{LEGACY} -A FORWARD -d 239.1.1.1 -j DROP")
    (event,) = pimd.until(lambda: logged(pimd, "finding"))
    assert (event["check"], event["level"]) == (check, "warning")
    assert words in pimd.log.read_text()
    pimd.rig.out()
    pimd.rig.send(0, udp(1, source=SOURCE))
    assert (1 in pimd.rig.numbers().get(1, ())) == (check == "firewall-bypassed")
    assert words in explained(pimd)
    assert found("--socket", str(pimd.socket)) == [check]
    sh(*event["commands"])
    assert words not in explained(pimd)
    request(pimd.socket, "reload")
    assert pimd.until(lambda: logged(pimd, "finding-gone"))[0]["check"] == check


@on_the_host
def test_a_filter_ahead_of_ours_is_logged_at_start_and_on_reload_and_explained(pimd):
    sh(f"{FORWARDING}; {U32} u32 0 0 classid 1:1")
    join(pimd.start(RP))
    pimd.until(lambda: logged(pimd, "finding"))
    request(pimd.socket, "reload")
    pimd.until(lambda: len(logged(pimd, "finding")) == 2)
    pimd.rig.send(0, udp(source=SOURCE))
    assert wires_with_data(pimd) == set()
    assert "priority 5 on the ingress of r0 comes before pimd's" in explained(pimd)
    assert "no packet has come" not in explained(pimd)
    sh(*logged(pimd, "finding")[0]["commands"])
    pimd.rig.send(0, udp(source=SOURCE))
    pimd.until(lambda: 1 in wires_with_data(pimd))


@on_the_host
def test_an_rp_without_a_neighbour_toward_it_and_one_that_never_answers(pimd):
    sh(f"{FORWARDING}; ip route add 10.7.0.1 via 10.0.2.2")
    pimd.start(f'{FAR_RP}\ntimers = {{triggered_hello_delay = "0s"}}')
    words = "--socket", str(pimd.socket)
    assert pimd.until(lambda: found(*words)) == ["rp-no-neighbor"]
    pimd.meet(2, "10.0.2.2")
    assert found(*words) == []
    pimd.rig.send(0, udp(source=SOURCE))
    assert pimd.until(lambda: found(*words)) == ["rp-no-answer"]
    assert "10.7.0.1 has not answered" in explained(pimd)
    assert "has not answered" not in " ".join(request(pimd.socket, "explain", group="232.1.1.1"))


def test_nothing_is_found_in_an_example_lab(lab):
    net = lab("ssm")
    for router in (name for name, node in net.plan.nodes.items() if node.is_router):
        assert net.events(router, "finding") == []
    done = net.exec(router, [sys.executable, "-m", "pimd", "doctor"])
    assert done.stdout.endswith("\n\nNo findings.\n")
