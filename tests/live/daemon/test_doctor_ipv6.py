"""`pimd doctor` finds each planted IPv6 fault, and its commands remove the finding."""

import socket
import subprocess

import pytest

from pimd.host.client import request
from pimd.host.doctor.firewall.sources import LegacyIptables
from pimd.host.doctor.machine import Machine
from pimd.wire.address import IPV6
from tests.forwarding.rig import namespace, wires
from tests.live.daemon.test_doctor import (
    BEHIND_BRIDGE,
    FORWARDING,
    GOOD_IPTABLES,
    doctor,
    found,
    logged,
    nft,
    on_the_host,
    sh,
)
from tests.waiting import until

pytestmark = pytest.mark.live

RP = 'rp = [{address = "2001:db8::1"}]'
FAR_RP = 'rp = [{address = "2001:db8:7::1"}]'
CONF = "sysctl -w net.ipv6.conf"
HEALTHY = (
    f"{FORWARDING}; {CONF}.all.forwarding=1; ip address add 2001:db8::1/64 dev r0 nodad; "
    "ip address add 2001:db8:1::1/64 dev r1 nodad"
)
U32 = "tc qdisc add dev r0 clsact; tc filter add dev r0 ingress pref 5 protocol ipv6 u32 match ip6"
NO_LINK_LOCAL = "ip -6 address flush dev r1 scope link"


def case(check, script, config=RP):
    return pytest.param(check, script, config, id=f"{check}-{len(script)}")


def nft6(*arguments, **options):
    return nft(*arguments, family="ip6", **options)


@pytest.fixture
def machine(tmp_path):
    """A healthy dual-stack router without a daemon. The function writes its configuration."""

    def configure(text=RP, r1=""):
        interfaces = f"[interfaces.r0]\n[interfaces.r1]\n{r1}"
        (tmp_path / "pimd.toml").write_text(
            f'forwarding = "ebpf"\nipv6 = true\n{text}\n{interfaces}'
        )
        return "--config", str(tmp_path / "pimd.toml")

    with namespace():
        sh(f"{CONF}.default.accept_dad=0")
        wires(2)
        sh(HEALTHY)
        until(lambda: not found(*configure()), 10)
        yield configure


@pytest.mark.parametrize(
    ("check", "script", "config"),
    [
        case("ipv6-disabled", f"{CONF}.r1.disable_ipv6=1"),
        case("ipv6-disabled", "ip link set dev r1 mtu 1279"),
        case("interface-no-link-local", NO_LINK_LOCAL),
        case("interface-down", "ip link set dev r1 down"),  # it is reported once for both families
        case("forwarding-off", f"{CONF}.all.forwarding=0; {CONF}.r0.forwarding=1"),
        case("candidate-address", "", 'candidate_rp = {address = "2001:db8:7::1"}'),
        case("tc-filter", f"{U32} dst ff0e::/16 classid 1:1"),
        case("firewall-pim", nft("input", "meta nfproto ipv6 meta l4proto pim drop")),
        case("firewall-pim", nft6("input", "ip6 saddr fe80::/10 accept", "drop")),
        case("firewall-pim", "ip6tables-legacy -A INPUT -p 103 -m hl --hl-lt 2 -j DROP"),
        case("firewall-mld", "ip6tables-nft -A OUTPUT -p 58 --icmpv6-type 130 -j DROP"),
        case("firewall-mld-input", nft6("input", "ip6 nexthdr { icmpv6, pim } accept", "drop")),
        case("firewall-bypassed", nft("forward", "ip daddr != 10.0.0.0/8 accept", "drop")),
        case(
            "firewall-snat", nft6("postrouting", "ip6 saddr 2001:db8::/64 masquerade", kind="nat")
        ),
    ],
)
def test_a_fault_is_found_and_its_command_fixes_it(machine, check, script, config):
    words = machine(config)
    sh(script)
    (finding,) = doctor(*words)["findings"]
    assert finding["check"] == check
    sh("\n".join(finding["commands"]))
    until(lambda: not found(*words), 10)


GOOD_NFTABLES = """nft -f - <<E
table inet t {
  chain i {
    type filter hook input priority 0; policy drop
    ct state vmap { invalid: drop, established: accept }
    ip saddr != 10.0.0.0/8 ip protocol tcp drop
    ip6 saddr != { fe80::/10, 2000::/3 } drop
    icmpv6 type { nd-neighbor-solicit, 130-132, mld2-listener-report } ip6 hoplimit 1 accept
    meta l4proto { igmp, pim } accept
  }
  chain f {
    type filter hook forward priority 0; policy drop
    rt type 0 drop
    ip6 daddr ff02::/16 drop
    ip6 daddr ff00::/8 accept
    ip daddr 224.0.0.0/4 accept
    meta l4proto pim accept
  }
}
E"""


def test_nothing_is_found_behind_good_firewalls_and_filters(machine):
    rules = GOOD_IPTABLES.replace("-p 2", "-p 58 --icmpv6-type 130").replace(
        "224.0.0.0/4", "ff00::/8"
    )
    sh(GOOD_NFTABLES)
    sh(f"{rules} X -I FORWARD -m rt --rt-type 0 -j DROP".replace("X ", "ip6tables-nft "))
    sh(f"{U32} dst ff02::/16 classid 1:1")
    report = doctor(*machine())
    assert (report["findings"], len(report["unchecked"])) == ([], 1)


def test_a_forward_chain_that_drops_what_ip6mr_forwards(machine, monkeypatch):
    monkeypatch.setattr("pimd.host.doctor.planes.predict", lambda config: ("ipmr", []))
    sh(nft("forward", "ip6 daddr ff00::/8 drop"))
    (finding,) = doctor(*machine())["findings"]
    assert "drops all IPv6 multicast between the interfaces" in finding["problem"]
    sh(*finding["commands"])
    assert found(*machine()) == []


def test_traffic_does_not_count_as_a_change_of_the_legacy_rules(machine):
    reader = LegacyIptables(IPV6)
    sh("ip6tables-legacy -A OUTPUT -p udp -j ACCEPT; ip6tables-legacy -A INPUT -p udp -j DROP")
    before = reader.version()
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sender:
        sender.sendto(b"", ("::1", 9))
    assert reader.version() == before
    sh("ip6tables-legacy -R INPUT 1 -p tcp -j DROP")
    assert reader.version() != before


def test_faults_of_rps_and_addresses_that_no_one_command_fixes(machine):
    assert found(*machine(FAR_RP)) == ["rp-no-route"]
    assert found(*machine('rp = [{address = "2001:db8::"}]')) == ["rp-unowned"]
    sh("sysctl -w net.ipv6.neigh.r0.retrans_time_ms=20")
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sender:
        sender.sendto(b"", ("2001:db8::7", 9))
    assert until(lambda: found(*machine('rp = [{address = "2001:db8::7"}]'))) == ["rp-unowned"]
    sh("ip -6 address flush scope global; ip route add default via fe80::7 dev r0")
    assert (found(*machine(FAR_RP)), found(*machine(""))) == (["no-routable-address"], [])


def test_duplicate_address_detection(machine):
    sh(f"{CONF}.r1.accept_dad=1 net.ipv6.conf.r1.dad_transmits=200; {NO_LINK_LOCAL}")
    sh("sysctl -w net.ipv6.conf.r1.router_solicitation_delay=0; ip address add fe80::1/64 dev r1")
    assert found(*machine()) == ["interface-tentative-address"]
    sh("ip address add fe80::1/64 dev w1 nodad")
    expected = ["interface-duplicate-address", "interface-no-link-local"]
    until(lambda: found(*machine()) == expected, 20)


def test_a_bridge_learns_an_ipv6_router_only_from_its_queries(machine):
    sh(BEHIND_BRIDGE)
    assert found(*machine(r1="mld = false")) == ["bridge-no-querier"]
    sh("ip link set dev b0 type bridge mcast_querier 1")
    (finding,) = doctor(*machine(r1="mld = false"))["findings"]
    assert (finding["check"], "snoops MLD" in finding["problem"]) == ("bridge-router-port", True)


def test_another_vrf_lends_the_default_one_no_address_and_no_firewall_finding(machine, monkeypatch):
    """Not every kernel has VRFs, so the doctor is told that a bridge is one."""
    read = Machine.devices.func

    def devices(self):
        return {i: d._replace(kind="vrf") if d.name == "red" else d for i, d in read(self).items()}

    monkeypatch.setattr(Machine, "devices", property(devices))
    sh("ip link add name red up type bridge; ip link set dev r1 master red")
    sh(nft("input", "iifname r1 drop"))
    report = doctor(*machine('vrfs = {red = {}}\ncandidate_rp = {address = "2001:db8:1::1"}'))
    assert [finding["check"] for finding in report["findings"]] == ["candidate-address"]
    assert "firewall rules of VRFs" in report["unchecked"][0]


def test_a_kernel_without_ip6mr_or_without_ipv6(machine, monkeypatch, tmp_path):
    monkeypatch.setattr("pimd.forwarding.choose.available", lambda: ["ipmr"])
    monkeypatch.setattr("pimd.host.doctor.planes._IP6MR_PROC_FILE", str(tmp_path / "absent"))
    monkeypatch.setattr("pimd.host.doctor.ipv6.sysctl", lambda name: None)
    (tmp_path / "ipmr.toml").write_text("ipv6 = true\n[interfaces.r0]")
    plane, ipv6 = doctor("--config", str(tmp_path / "ipmr.toml"))["findings"]
    assert ("CONFIG_IPV6_MROUTE" in plane["problem"], ipv6["check"]) == (True, "ipv6-disabled")


@on_the_host
def test_the_daemon_checks_ipv6_after_a_reload_and_explains_each_family_apart(pimd):
    def explained(group):
        return " ".join(request(pimd.socket, "explain", group=group))

    sh(f"{HEALTHY}; {nft6('output', 'meta l4proto pim drop')}")
    sh("ip -6 route add 2001:db8:7::/48 dev w2")
    pimd.start()
    assert found("--socket", str(pimd.socket)) == []
    until(lambda: not subprocess.getoutput("ip -6 address show tentative"), 20)
    pimd.write(f"ipv6 = true\n{RP}")
    request(pimd.socket, "reload")
    (event,) = pimd.until(lambda: logged(pimd, "finding"))
    assert found("--socket", str(pimd.socket)) == [event["check"]] == ["firewall-pim"]
    assert "drops IPv6 PIM that leaves by r0" in explained("ff0e::1")
    assert "drops" not in explained("239.1.1.1")
    assert "RP 2001:db8:7::1 leaves by w2" in explained("ff7e:130:2001:db8:7::1")
    pimd.write()
    request(pimd.socket, "reload")
    pimd.until(lambda: logged(pimd, "finding-gone"))
