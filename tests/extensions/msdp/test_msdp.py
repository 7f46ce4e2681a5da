"""MSDP (RFC 3618) in the simulator."""

import json
import subprocess
from pathlib import Path
from random import Random

import pytest
import yaml

from netns.topology.file import EXAMPLES
from pimd.cli.main import main
from pimd.config.errors import InputError
from pimd.config.file import config_from
from pimd.extensions.msdp import codec
from pimd.extensions.tcp import Tcp, TcpAction
from pimd.wire import ip
from pimd.wire.address import parse_address as A
from tests.extensions.anycast.labs import GROUP, SHARED, sources_at, square
from tests.wire.mutator import damage

MESH = {"anycast": ["r2", "r4"], "protocol": "msdp"}


def speakers(peerings, links=None, **settings):
    """Each router is its own RP, with a host. `settings["ab"]` is for a's peer b."""
    names = sorted(set("".join(peerings)))

    def config(name):
        others = [pair.replace(name, "") for pair in peerings if name in pair]
        peers = [{"address": other} | settings.get(name + other, {}) for other in others]
        return {"rp": [{"address": name}], "msdp": {"peers": peers} | settings.get(name, {})}

    return {
        "routers": {name: {"config": config(name)} for name in names},
        "hosts": {f"h{name}": name for name in names},
        "links": [list(pair) for pair in links or peerings],
    }


def cached(net, router):
    return [(row["group"], row["peer"]) for row in net.show(router, "sa-cache") if row["peer"]]


def dropped(net, router):
    return net.show(router, "counters")["dropped"]


def states(net, router):
    return [row["state"] for row in net.show(router, "msdp")]


def from_peer(net, router, data):
    """Give a router these bytes as if its only peer had sent them."""
    stack = net.backend.router(router)
    (number,) = stack.tcp.sockets_by_number
    stack.core.command(Tcp(TcpAction.DATA, number, data=data))
    stack.serve()


def sa(*groups, source="10.0.2.2", packet=b""):
    entries = tuple(codec.SourceGroup(A(source), A(group)) for group in groups)
    return codec.encode(codec.SourceActive(A("10.255.0.1"), entries, packet))


class TestConnection:
    def test_the_hold_timer_ends_it_and_the_lower_address_connects_again(self, sim):
        net = sim(speakers(["ab"]))
        net.run("200s")
        assert net.sent("a", "msdp-keepalive") == 4
        net.link("a", "b", loss="100%")
        net.run("80s")
        assert (states(net, "a"), states(net, "b")) == (["connecting"], ["listen"])
        assert net.events("b", "msdp-peer-down")[0]["reason"] == "the hold timer expired"
        assert any("no connection with the MSDP peer" in s for s in net.explain("b", GROUP))
        net.link("a", "b", loss="0%")
        net.wait(net.ready)

    def test_a_restarted_peer_gets_all_sas_at_once(self, sim):
        net = sim(speakers(["ab", "bc"], cb={"rpf_for": ["0.0.0.0/0"]}))
        net.send("ha", GROUP, pps=1)
        net.send("hb", "239.2.2.2", pps=1)
        net.run("10s")
        net.restart("c")
        net.run("2s")
        assert len(cached(net, "c")) == 2

    def test_a_router_that_is_no_peer_is_refused(self, sim):
        net = sim(speakers(["ac", "bc"]))
        net.configure("c", msdp={"peers": [{"address": "b"}]})
        net.run("2s")
        assert dropped(net, "c")["not-a-peer"]
        assert [event["peer"] for event in net.events("c", "msdp-peer-down")] == ["10.255.0.1"]

    @pytest.mark.parametrize("data", ["010002", "04000400", "010008010aff0001", "010005 0000"])
    def test_a_format_error_resets_it(self, sim, data):
        net = sim(speakers(["ab"]))
        from_peer(net, "b", bytes.fromhex(data))
        assert states(net, "b") == ["listen"]
        net.wait(net.ready)

    def test_other_errors_do_not_and_messages_may_be_split(self, sim):
        net = sim(speakers(["ab"]))
        data = bytes.fromhex("020008 00ef010101") + sa("10.1.1.1", "232.1.1.1", GROUP, packet=b"x")
        for byte in data:
            from_peer(net, "b", bytes([byte]))
        assert (states(net, "b"), cached(net, "b")) == (["established"], [(GROUP, "10.255.0.1")])
        assert set(dropped(net, "b")) == {
            "unknown-type",
            "bad-address",
            "msdp-ssm",
            "msdp-bad-data",
        }

    def test_it_runs_beside_bgp_and_bgmp(self, sim):
        lab = speakers(["ab"])
        for number, router in enumerate(lab["routers"].values(), 1):
            router["domain"] = number
        net = sim(lab)
        net.join("hb", GROUP)
        net.run("1s")
        net.send("ha", GROUP, count=50)
        net.run("2s")
        assert {row["state"] for row in net.show("a", "peers")} == {"established"}
        assert cached(net, "b") == [(GROUP, "10.255.0.1")]
        assert net.sent("b", "msdp-source-active") == 0  # the source is not of b's domain
        flow = net.flow("hb", GROUP)
        assert (flow.lost, flow.duplicates) == (0, 0)


class TestPeerRpf:
    def after_a_source_at_a(self, sim, lab):
        net = sim(lab)
        net.send("ha", GROUP, count=1)
        net.run("1s")
        return net

    def test_the_rp_itself_is_preferred(self, sim):
        net = self.after_a_source_at_a(sim, speakers(["ab", "bc", "ac"]))
        assert cached(net, "c") == [(GROUP, net.address("a"))]
        assert dropped(net, "c") == {"msdp-peer-rpf": 1}

    def test_the_next_hop_toward_the_rp_is_accepted(self, sim):
        b, c = "10.0.2.1", "10.0.2.2"
        ends = {"bc": {"address": c, "local": b}, "cb": {"address": b, "local": c}}
        net = self.after_a_source_at_a(sim, speakers(["ab", "bc"], **ends))
        assert cached(net, "c") == [(GROUP, b)]

    def test_without_a_matching_rule_the_log_names_the_setting(self, sim):
        net = self.after_a_source_at_a(sim, speakers(["ab", "bc"]))
        assert cached(net, "c") == []
        assert "set rpf_for" in net.events("c", "dropped")[0]["why"]

    def test_a_mesh_group_is_not_checked_and_gets_no_sa_of_its_own_members(self, sim):
        mesh = {pair: {"mesh_group": "m"} for pair in ("bc", "cb", "bd", "db", "cd", "dc")}
        net = self.after_a_source_at_a(sim, speakers(["ab", "bc", "bd", "cd"], **mesh))
        assert cached(net, "c") == cached(net, "d") == [(GROUP, net.address("b"))]
        assert [net.sent(router, "msdp-source-active") for router in "bcd"] == [2, 0, 0]

    def test_two_rps_with_one_address_are_logged_but_a_returned_sa_is_not(self, sim):
        ends = {"ab": {"local": "a"}, "ba": {"local": "b"}}
        lab = speakers(["ab"], a={"address": SHARED}, b={"address": SHARED}, **ends)
        net = self.after_a_source_at_a(sim, lab)
        assert "msdp.address" in net.events("b", "dropped")[0]["why"]
        entry = codec.SourceGroup(A(net.address("ha")), A(GROUP))
        from_peer(net, "a", codec.encode(codec.SourceActive(A(SHARED), (entry,))))
        assert (dropped(net, "a"), net.events("a", "dropped")) == ({"msdp-peer-rpf": 1}, [])


class TestSources:
    def test_a_source_is_announced_once_a_minute_and_forgotten_after_its_end(self, sim):
        net = sim(square(MESH))
        net.send("src", GROUP, pps=0.1)
        net.run("600s")
        assert net.sent("r2", "msdp-source-active") == 11
        assert (cached(net, "r4"), sources_at(net, "r4")) == ([(GROUP, net.address("r2"))], [])
        net.join("far", GROUP)
        net.run("30s")
        assert net.flow("far", GROUP).received >= 2
        net.stop("src")
        net.run("800s")
        assert net.show("r2", "sa-cache") == cached(net, "r4") == sources_at(net, "r4") == []

    def test_the_cache_outlives_the_rp(self, sim):
        net = sim(square(MESH))
        net.send("src", GROUP, pps=10)
        net.run("2s")
        net.fail("r2")
        net.join("near", GROUP)
        net.run("2s")
        assert net.flow("near", GROUP).lost <= 1

    @pytest.mark.parametrize("source", ["src", "local"])
    @pytest.mark.parametrize(("encapsulate", "lost"), [(False, [0]), (True, [])])
    def test_the_first_packet_arrives_only_if_it_is_encapsulated(
        self, sim, source, encapsulate, lost
    ):
        net = sim(square(MESH, delay="2ms", msdp={"encapsulate": encapsulate}))
        net.join("far", GROUP)
        net.run("1s")
        net.send(source, GROUP, pps=10, count=10)
        net.run("2s")
        assert (net.missing("far", GROUP), net.flow("far", GROUP).duplicates) == (lost, 0)

    def test_a_packet_that_two_peers_bring_is_forwarded_once(self, sim):
        mesh = {"mesh_group": "m"}
        lab = speakers(["ab", "ac", "bc"], bc=mesh, cb=mesh, a={"encapsulate": True})
        net = sim(lab)
        net.join("hc", GROUP)
        net.run("1s")
        net.send("ha", GROUP, count=1)
        net.run("1s")
        assert net.show("c", "counters")["received"]["msdp-source-active"] == 2
        flow = net.flow("hc", GROUP)
        assert (flow.received, flow.duplicates) == (1, 0)

    def test_a_control_packet_in_an_sa_is_not_forwarded(self, sim):
        net = sim(speakers(["ab"]))
        net.join("hb", GROUP)
        net.run("1s")
        igmp = ip.encode(ip.Packet(A("10.0.2.2"), A(GROUP), 2, ttl=9, payload=bytes(8)))
        from_peer(net, "b", sa(GROUP, packet=igmp))
        assert dropped(net, "b") == {"control-in-register": 1}

    DENY = ({"action": "permit", "groups": ["239.2.0.0/16"]}, {"action": "deny", "sources": ["ha"]})

    @pytest.mark.parametrize(
        ("settings", "router", "sentence"),
        [
            ({"a": {"originate": DENY}}, "a", "msdp.originate"),
            ({"ab": {"sa_out": DENY}}, "a", "sa_out"),
            ({"ba": {"sa_in": DENY}}, "b", "sa_in"),
            ({"ba": {"sa_limit": 1}}, "b", "sa_limit"),
        ],
    )
    def test_filters_and_limits(self, sim, settings, router, sentence):
        net = sim(speakers(["ab"], **settings))
        for group in "239.2.2.2", GROUP:
            net.send("ha", group, pps=1)
            net.run("1s")
        assert cached(net, "b") == [("239.2.2.2", net.address("a"))]
        assert any(sentence in line for line in net.explain(router, GROUP, "ha"))

    def test_the_whole_cache_is_limited_and_a_new_filter_applies_to_it(self, sim):
        net = sim(speakers(["ab"]) | {"config": {"limits": {"sa_cache": 2}}})
        from_peer(net, "b", sa("239.0.0.1", "239.0.0.2", "239.0.0.3"))
        assert (len(cached(net, "b")), dropped(net, "b")) == (2, {"msdp-sa-limit": 1})
        net.configure("b", msdp={"peers": [{"address": "a", "sa_in": [{"action": "deny"}]}]})
        assert (cached(net, "b"), states(net, "b")) == ([], ["established"])

    def test_no_sa_crosses_a_boundary(self, sim):
        net = sim(speakers(["ab"]))
        net.configure("a", interfaces={"b": {"boundary": ["239.0.0.0/8"]}})
        for group in GROUP, "225.1.1.1":
            net.send("ha", group, count=1)
        net.run("1s")
        assert cached(net, "b") == [("225.1.1.1", net.address("a"))]


def test_mutated_messages_are_decoded_or_refused_and_never_harm_a_speaker(sim):
    net, rng = sim(speakers(["ab"]) | {"config": {"msdp": {"connect_retry": "100ms"}}}), Random(1)
    net.join("hb", GROUP)
    udp = ip.encode(ip.Packet(A("10.0.2.2"), A(GROUP), 17, ttl=9, payload=bytes(16)))
    seeds = [sa(GROUP, packet=udp), sa("239.2.2.2", GROUP), codec.encode(codec.KeepAlive())]
    for _ in range(400):
        data = bytearray(rng.choice(seeds))
        damage(rng, data, rng.choice(seeds))
        if len(data) >= 3:  # a message that is too short would only take in the next ones
            data[1:3] = len(data).to_bytes(2)
            from_peer(net, "b", bytes(data))
        if states(net, "b") != ["established"]:
            net.run("300ms")
    assert states(net, "b") == ["established"]
    reasons = {"truncated", "bad-length", "unknown-type", "bad-address", "msdp-bad-data"}
    assert reasons <= set(dropped(net, "b"))


def test_tshark_and_pimd_decode_read_the_same_sa(sim, tmp_path, capsys):
    lab = yaml.safe_load((EXAMPLES / "msdp.yaml").read_text())
    net = sim(lab | {"config": {"msdp": {"encapsulate": True}}}, out=tmp_path)
    net.play()
    net.close()
    capture = str(Path(tmp_path, "capture.pcapng"))
    fields = ["-emsdp.sa.rp_addr", "-emsdp.sa.src_addr", "-emsdp.sa.group_addr", "-eudp.dstport"]
    command = ["tshark", "-r", capture, "-Y", "msdp.type == 1", "-Tfields", *fields]
    seen = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert seen == ["10.255.0.2", "10.0.4.2", GROUP, "5004"]
    assert main(["decode", "--json", capture]) == 0
    rows = map(json.loads, capsys.readouterr().out.splitlines())
    (row,) = (row for row in rows if row["type"] == "msdp-source-active")
    assert (row["rp"], row["data_bytes"]) == ("10.255.0.2", 320)
    assert row["entries"] == [{"source": "10.0.4.2", "group": GROUP}]


ON = {"address": "10.0.0.1", "peers": [{"address": "10.0.0.2"}]}
SET = {"address": "10.9.9.9", "members": ["10.0.0.1", "10.0.0.2"]}


@pytest.mark.parametrize(
    ("changes", "more", "error"),
    [
        ({"address": None}, {}, "needs an address"),
        ({"address": "10.0.0.2"}, {}, "own address"),
        ({"address": "2001:db8::1"}, {"ipv6": True}, "only IPv4"),
        ({"hold_time": "30s"}, {}, "less than hold_time"),
        ({}, {"relocation": {"enabled": True}}, "moves the RP"),
        ({}, {"anycast": {"sets": [SET]}}, "use only one of them"),
        ({}, {"vrfs": {"red": {"msdp": ON}}}, "only in the default VRF"),
    ],
)
def test_settings_that_cannot_work_are_refused(changes, more, error):
    with pytest.raises(InputError, match=error):
        config_from({"msdp": ON | changes} | more)
