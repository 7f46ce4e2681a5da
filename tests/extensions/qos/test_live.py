"""Reservations in namespaces, enforced by the kernel."""

import json
import subprocess
import sys

import pytest

from tests.extensions.qos.labs import A, B, booked, example, network, path, race, request, until
from tests.live.networks import becomes

pytestmark = pytest.mark.live

PIMD = [sys.executable, "-m", "pimd"]


def congested(net, reserve="3mbit", pace=1):
    """Run the steps of the `qos-congestion` example, each after the last has taken effect."""
    net.join("rcv", A, "src", reserve=reserve and f"{3 * pace}mbit")
    net.wait(lambda: any(row["oifs"] for row in net.forwarding("r1")), "30s")
    if reserve:
        until(net, "reserved", "r3", timeout="30s")
        net.wait(lambda: net.forwarding("r2"))
    net.send("noise", to="sink", rate=f"{10 * pace}mbit", size=1400)
    net.run("500ms")
    net.send("src", A, rate=f"{3 * pace}mbit", size=1000, duration="3s")
    net.run("3s")
    return net.flow("rcv")


def test_table_1_and_a_request_that_no_path_can_carry(lab):
    net = lab("qos")
    assert net.play().flows[0].path == ["Rr", "rr2", "rr1"]
    assert booked(net) == {"Rr>rr2": 5, "rr2>rr1": 5}
    assert request(net, "rr1", B)["state"] == "refused"


@pytest.mark.parametrize(
    "plane",
    # A guest that shares its core serves its queues late, and so shapes below the link's rate.
    ["ebpf", pytest.param("ipmr", marks=[pytest.mark.ipmr, pytest.mark.alone])],
)
def test_a_reserved_stream_goes_round_a_thin_path_and_keeps_its_rate_in_a_flood(lab, plane):
    pace = 1 if plane == "ebpf" else 0.1  # a guest cannot move so many packets
    scenario = example("qos-congestion")
    scenario["config"] |= {"forwarding": plane, "timers": {"hello_period": f"{0.5 / pace}s"}}
    for link, rate in zip(scenario["links"], (1, 5, 5), strict=True):
        link["rate"] = f"{rate * pace}mbit"
    net = lab(scenario)
    flow = congested(net, pace=pace)
    print(flow, net.result().cross_traffic)
    assert flow.path == ["r1", "r2", "r3"]
    assert flow.lost < flow.sent / 1000
    assert net.result().cross_traffic[0].lost > 0
    assert not net.events("r2", "neighbor-down")


def test_the_same_stream_loses_packets_without_a_reservation(lab):
    scenario = example("qos-congestion")
    scenario["links"][0]["state"] = "down"  # so it takes the same way
    flow = congested(lab(scenario), reserve=None)
    print(flow)
    assert flow.path == ["r1", "r2", "r3"]
    assert flow.lost > flow.sent / 10


def test_of_two_joins_that_race_one_gets_a_nack_and_another_path(lab):
    net = lab(race())
    net.join("h1", A, "src", reserve="4mbit")
    net.join("h2", B, "src", reserve="4mbit")
    routes = [path(net, until(net, "reserved", *who))[:-1] for who in (("one", A), ("two", B))]
    assert sorted(routes) == [["first", "mid"], ["first", "side", "mid"]]
    assert net.sent("first", "join-nack") > 0


def test_the_commands_htb_borrowing_and_cleanup_in_the_kernel(lab):
    def pimd(*words):
        return net.exec("b", [*PIMD, *words])

    def classes():
        return net.exec("a", ["tc", "class", "show", "dev", net.interface("a", "b")]).stdout

    net = lab(network({"a-b": 5}, {"src": "a", "rcv": "b"}))
    net.join("rcv", A, "src")
    assert "needs a unit" in pimd("qos", "request", A, "4").stderr
    assert pimd("qos", "request", A, "4mbit").returncode == 0
    until(net, "reserved", "b")
    assert json.loads(pimd("show", "reservations", "--json").stdout)[0]["bits_per_s"] == 4e6
    assert "rate 4Mbit ceil 5Mbit" in classes()
    assert "root rate 4950Kbit ceil 4950Kbit" in classes()
    # borrows the unused reserved rate
    net.send("src", to="rcv", rate="4mbit", size=1000, duration="1s")
    net.run("1s")
    becomes(net, lambda: net.result().cross_traffic[0].lost, 0)
    net.kill("a")
    net.restart("a")
    until(net, "reserved", "b")
    assert pimd("qos", "release", A).returncode == 0
    net.wait(lambda: "rate 4Mbit" not in classes())
    assert "was not requested" in pimd("qos", "release", A).stderr
    assert "kernel-refused" not in net.show("a", "counters")["dropped"]
    net.stop("a")
    assert classes() == ""


def test_with_ospf_as_the_carrier(lab, tmp_path):
    scenario = example("qos-congestion", igp="ospf")
    scenario["config"]["qos"]["carrier"] = "ospf"
    net = lab(scenario, out=tmp_path)
    flow = congested(net)
    print(flow)
    assert flow.path == ["r1", "r2", "r3"]
    assert flow.lost < flow.sent / 1000
    assert net.sent("r1", "link-state") == 0
    net.stop("r1")
    net.wait(
        lambda: net.address("r1") not in {r["router"] for r in net.show("r3", "link-state")}, "30s"
    )
    net.close()
    dissector = subprocess.check_output([*PIMD, "dissector"], text=True).strip()
    tshark = ["tshark", "-r", tmp_path / "capture.pcapng", "-X", f"lua_script:{dissector}"]
    opaque = [
        "-Y",
        "ospf.lsa == 10 && ospf.lsid_opaque_type == 200",
        "-Tfields",
        "-epimd.available",
    ]
    available = subprocess.check_output([*tshark, *opaque], text=True).replace(",", " ").split()
    assert {"5000000", "2000000", "1000000"} <= set(available)
