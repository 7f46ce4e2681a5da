import os
import shutil
import subprocess
import sys

import pytest

from netns import Lab, LabError
from netns.topology.router_graph import to_yaml
from pimd.config.file import load_config
from tests.chaos import scenario
from tests.netns.sim.labs import GROUP, SSM, joined, line, pair

TRIANGLE = {
    "routers": ["r1", "r2", "r3"],
    "hosts": {"src": "r1", "rcv": "r3"},
    "links": [["r1", "r2"], ["r2", "r3"], ["r1", "r3"]],
    "rp": "r1",
    "routing": {"convergence": "1s"},
}


def test_a_stream_is_registered_across_a_router_and_then_flows_natively(sim):
    net = joined(sim, line())
    registers = net.backend.tap("register", node="r3", on="receive")
    net.send("src", GROUP, count=100)
    net.run("1s")
    flow = net.flow("rcv")
    assert (flow.received, flow.duplicates, flow.path) == (100, 0, ["r1", "r2", "r3"])
    assert 0 < len(registers.seen) < 5
    assert {(c.link, c.packet.ttl) for c in registers.seen} == {("r2-r3", 63)}


def test_a_socket_gets_only_its_source_and_its_port(sim):
    net = sim(pair() | {"hosts": {"src": "r1", "other": "r1", "rcv": "r2"}})
    net.join("rcv", SSM, source="src")
    net.join("rcv", SSM, source="other", port=6000)
    net.run("1s")
    for host in ("src", "other"):
        net.send(host, SSM, count=1)
    net.backend.advance(net.backend.now() + 1)
    (arrival,) = net.backend.collect()[1]
    assert arrival.source == net.plan.nodes["src"].address


def test_a_sender_that_is_a_member_hears_itself_once(sim):
    net = joined(sim, line())
    net.send("rcv", GROUP, count=10)
    net.run("1s")
    flow = net.flow("rcv")
    assert (flow.received, flow.duplicates) == (10, 0)


@pytest.mark.parametrize(("ttl", "received"), [(3, 0), (4, 10)])
def test_each_router_takes_one_from_the_ttl(sim, ttl, received):
    net = joined(sim, line() | {"rp": "r1"})
    net.send("src", GROUP, count=10, ttl=ttl)
    net.send("src", to="rcv", count=10, ttl=ttl)
    net.run("1s")
    result = net.result()
    assert result.flows[0].received == result.cross_traffic[0].received == received


def test_a_route_goes_with_its_link_and_another_comes_after_convergence(sim):
    net = joined(sim, TRIANGLE)
    net.send("src", GROUP, pps=100, count=300)
    net.run("505ms")
    net.link("r1", "r3", state="down")
    net.run("3s")
    assert net.missing("rcv") == list(range(51, 151))
    assert net.flow("rcv").path == ["r1", "r2", "r3"]


def test_a_stopped_router_sends_a_last_hello_and_a_killed_one_does_not(sim):
    net = sim(line())
    net.stop("r1")
    net.kill("r3")
    net.run("1s")
    assert [row["address"] for row in net.show("r2", "neighbors")] == [net.address("r3", "r2")]


def test_a_killed_router_forwards_unicast_but_no_multicast_until_it_restarts(sim):
    net = joined(sim, line())
    net.send("src", GROUP)
    net.run("1s")
    net.kill("r2")
    net.run("100ms")
    killed = net.now
    net.send("src", to="rcv", count=10)
    net.run("1s")
    assert net.forwarding("r2") == []
    assert net.flow("rcv", since=killed).received == 0
    assert net.result().cross_traffic[0].lost == 0

    net.restart("r2")
    net.run("1s")
    restarted = net.now
    net.run("1s")
    assert net.flow("rcv", since=restarted).lost == 0
    assert [e["interface"] for e in net.events("r2", "interface-up")] == 2 * ["eth0", "eth1"]


def test_a_dropped_join_is_repaired_by_the_next_refresh(sim):
    net = sim(pair())
    dropped = net.backend.drop("join-prune", node="r2", count=1)
    net.join("rcv", GROUP)
    net.run("55s")
    assert (len(dropped.seen), net.show("r1", "routes")) == (1, [])
    net.run("6s")
    assert [row["source"] for row in net.show("r1", "routes")] == ["*"]


def test_one_router_of_a_lan_can_miss_what_the_others_hear(sim):
    net = sim({"routers": ["a", "b", "c"], "links": [["a", "b", "c"]]})
    deaf = net.backend.drop("hello", node="c", on="receive")
    net.run("110s")
    assert [len(net.show(router, "neighbors")) for router in "abc"] == [2, 2, 0]
    deaf.close()
    net.run("30s")
    assert len(net.show("c", "neighbors")) == 2


@pytest.mark.parametrize(
    ("names", "options", "complaint"),
    [
        (["join"], {}, "no message is named 'join'; there are .*join-prune"),
        ([], {"node": "r9"}, "no node named 'r9'"),
        ([], {"on": "arrival"}, "not on 'arrival'"),
    ],
)
def test_a_tap_that_could_never_match_is_refused(sim, names, options, complaint):
    with pytest.raises(LabError, match=complaint):
        sim(pair()).backend.drop(*names, **options)


def test_what_cannot_be_simulated_is_refused(sim):
    with pytest.raises(LabError, match="r2 is of kind frr, and the simulator runs only pimd"):
        sim(pair() | {"routers": {"r1": None, "r2": {"kind": "frr"}}})
    with pytest.raises(LabError, match="r1, which is simulated"):
        sim(pair()).exec("r1", ["true"])


@pytest.fixture
def out(tmp_path):
    with Lab(line(), sim=True, out=tmp_path) as net:
        net.join("rcv", GROUP)
        net.send("src", GROUP, size=1500, count=20)
        net.run("1s")
        assert net.flow("rcv").received == 20
    return tmp_path


def test_the_output_has_each_log_and_a_configuration_that_the_daemon_reads(out):
    assert " info neighbor-up interface=eth0 neighbor=10.0.1.2\n" in (
        (out / "logs" / "r1.log").read_text()
    )
    assert list(load_config(out / "configs" / "r2.toml").interfaces) == ["eth0", "eth1"]


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
def test_tshark_finds_every_link_in_the_capture_and_no_fault(out):
    checks = ["-oip.check_checksum:TRUE", "-oudp.check_checksum:TRUE"]
    fields = ["-eframe.interface_name", "-eframe.protocols", "-e_ws.expert.group"]
    command = ["tshark", "-r", out / "capture.pcapng", *checks, "-Tfields", *fields]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    links, protocols, groups = zip(*(row.split("\t") for row in text.splitlines()), strict=True)
    assert set(links) == {"r1-r2", "r2-r3", "r1-src", "r3-rcv"}
    assert {"pim", "igmp", "udp"} <= set(":".join(protocols).split(":"))
    checksum, malformed = str(0x01000000), str(0x07000000)
    assert not {checksum, malformed} & set(",".join(groups).split(","))


def test_a_seed_gives_the_same_bytes_in_any_process_and_without_linux(tmp_path):
    lab = scenario.make(3, scenario.SHORT).lab
    lab["links"][0] |= {"loss": "10%", "jitter": "1ms", "rate": "1mbit"}
    lab["steps"] = [
        *({"at": "0s", "join": host, "group": GROUP} for host in lab["hosts"]),
        *({"at": "0s", "send": host, "group": GROUP, "pps": 5} for host in lab["hosts"]),
        {"at": "1s", "restart": "r1"},
        {"at": "2s", "link": "l2", "state": "down"},
        {"at": "3s", "wait": "1s"},
    ]
    (tmp_path / "lab.yaml").write_text(to_yaml(lab))
    script = """
import sys
sys.modules.update(dict.fromkeys(["pyroute2", "fcntl", "netns.live", "pimd.host"]))
from netns import Lab
for seed in sys.argv[2:]:
    with Lab("lab.yaml", sim=True, seed=int(seed), out=f"{sys.argv[1]}-{seed}") as net:
        net.play()
"""
    for hashing, seeds in ("1", ["7", "8"]), ("2", ["8"]):
        environment = os.environ | {"PYTHONHASHSEED": hashing}
        command = [sys.executable, "-c", script, hashing, *seeds]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)

    def files(name):
        paths = (tmp_path / name).rglob("*.*")
        return {path.name: path.read_bytes() for path in paths}

    assert files("1-8") == files("2-8")
    assert files("1-8")["capture.pcapng"] != files("1-7")["capture.pcapng"]
