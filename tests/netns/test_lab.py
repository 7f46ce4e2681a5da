"""Steps, readiness and the rest of the Python API, in the simulator."""

import subprocess
import sys

import pytest

from netns import Lab, LabError
from netns.topology.file import load

GROUP, SSM = "239.1.1.1", "232.1.1.1"
SQUARE = {
    "routers": ["r1", "r2", "r3", "r4"],
    "hosts": {"src": "r1", "rcv": "r4"},
    "links": [["r1", "r2"], ["r2", "r4"], ["r1", "r3"], ["r3", "r4"]],
}
UPPER, LOWER = ["r1", "r2", "r4"], ["r1", "r3", "r4"]


def streaming(net):
    net.join("rcv", SSM, source="src")
    net.run("1s")
    net.send("src", SSM, pps=100)
    net.run("1s")
    return net


def neighbors(net, router):
    return {row["address"] for row in net.show(router, "neighbors")}


def test_at_time_0_the_routers_are_neighbours(sim):
    net = sim(SQUARE | {"config": {"timers": {"triggered_hello_delay": "5s"}}})
    assert net.now == 0
    assert neighbors(net, "r1") == {net.address("r2", "r1"), net.address("r3", "r1")}


def test_at_time_0_every_router_knows_every_candidate_rp(sim):
    net = sim(SQUARE | {"rp": ["r2", "r3"]})
    assert net.backend.now() < 3
    for router in SQUARE["routers"]:
        known = {row["address"] for row in net.show(router, "rp")}
        assert known == {net.address("r2"), net.address("r3")}


def test_a_router_that_is_cut_off_does_not_hold_up_the_start(sim):
    lab = {
        "routers": ["a", "b", "c"],
        "links": [["a", "b"], {"between": ["b", "c"], "state": "down"}],
    }
    net = sim(lab | {"rp": ["a"]})
    assert net.show("c", "rp") == []

    net.link("b", "c", state="up")
    assert not net.ready()
    net.wait(net.ready)
    assert net.show("c", "rp")


def test_a_lab_that_never_gets_ready_says_what_is_missing(sim):
    absent = {"candidate_rp": {"address": "192.0.2.1"}}
    lab = {"routers": {"a": {"config": absent}, "b": None}, "links": [["a", "b"]], "bsr": "b"}
    with pytest.raises(
        LabError, match=r"not ready after .* has not learnt that 192\.0\.2\.1 is an RP"
    ):
        sim(lab)


def test_new_routes_come_after_the_convergence_delay(sim):
    net = streaming(sim(SQUARE | {"routing": {"convergence": "500ms"}}))
    net.link("r2", "r4", state="down")
    net.run("2s")
    flow = net.flow("rcv")
    assert flow.path == LOWER
    assert 49 <= flow.lost <= 52


def test_a_new_cost_moves_the_tree(sim):
    net = streaming(sim(SQUARE))
    assert net.flow("rcv").path == UPPER
    net.link("r4", "r2", cost=[10, 1])  # RPF uses the cost toward the source
    net.run("1s")
    assert net.flow("rcv").path == LOWER


def test_a_list_in_a_link_step_follows_the_order_of_its_names(sim):
    net = streaming(sim(SQUARE))
    net.link("r2", "r1", delay=["5ms", "30ms"])
    changed = net.now + 0.001
    net.run("1s")
    assert net.flow("rcv", since=changed).delay_ms == pytest.approx(30, abs=0.5)


def test_one_member_can_drop_off_a_lan(sim):
    net = sim("lan-assert")
    net.link("r3", "office", state="down")
    states = {
        router: {row["name"]: row["state"] for row in net.show(router, "interfaces")}
        for router in ("r2", "r3")
    }
    assert states["r3"][net.interface("r3", "office")] == "down"
    assert states["r2"][net.interface("r2", "office")] == "up"


def test_a_stopped_router_sends_a_last_hello_and_a_killed_one_does_not(sim):
    net = sim(SQUARE)
    net.stop("r2")
    net.kill("r3")
    net.run("1s")
    assert neighbors(net, "r1") == {net.address("r3", "r1")}
    with pytest.raises(LabError, match="r2's daemon is not running"):
        net.show("r2", "routes")


def test_a_failed_router_is_routed_around_until_it_restarts(sim):
    net = streaming(sim(SQUARE))
    net.fail("r2")
    net.wait(lambda: net.flow("rcv").path == LOWER)
    net.restart("r2")
    net.wait(lambda: net.flow("rcv").path == UPPER)


def test_a_link_taken_down_during_a_failure_stays_down_after_it(sim):
    net = sim(SQUARE)
    net.fail("r2")
    net.link("r2", "r4", state="down")
    net.restart("r2")
    net.wait(net.ready)
    assert neighbors(net, "r2") == {net.address("r1", "r2")}


def test_configure_changes_only_what_it_names(sim):
    net = sim("lan-assert")
    net.configure("r3", interfaces={"r1": {"dr_priority": 7}})
    priorities = {row["name"]: row["dr_priority"] for row in net.show("r3", "interfaces")}
    assert priorities == {net.interface("r3", "r1"): 7, net.interface("r3", "office"): 10}

    net.configure("r3", interfaces={"office": {"dr_priority": None}})
    assert [row["dr_priority"] for row in net.show("r3", "interfaces")] == [7, 1]


def test_stopping_a_host_ends_its_stream(sim):
    net = streaming(sim(SQUARE))
    net.stop("src")
    sent = net.flow("rcv").sent
    net.run("5s")
    assert net.flow("rcv").sent in (sent, sent + 1)


def test_a_rate_is_of_ip_packets(sim):
    net = sim(SQUARE)
    net.join("rcv", SSM, source="src")
    net.send("src", SSM, rate="1mbit", size=1250, duration=2)
    net.run("3s")
    assert net.flow("rcv").sent == 200


def test_event_times_count_from_time_0(sim):
    net = sim(SQUARE)
    net.run("3s")
    net.join("rcv", SSM, source="src")
    (event,) = net.wait(lambda: net.events("r4", "group-joined"))
    assert event["time"] == pytest.approx(3, abs=0.1)


def test_a_wait_that_times_out_is_an_error(sim):
    net = sim(SQUARE)
    with pytest.raises(LabError, match="still false after 30 s"):
        net.wait(lambda: net.forwarding("r1"), timeout="30s")
    assert net.now == pytest.approx(30)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: net.join("rvc", GROUP), 'did you mean "rcv"'),
        (lambda net: net.join("r1", GROUP), "r1 is a router"),
        (lambda net: net.leave("rcv", GROUP), "it is not a member"),
        (lambda net: net.send("src", GROUP, ppps=5), 'did you mean "pps"'),
        (lambda net: net.link("r1", "r4", state="down"), "no link joins r1 and r4"),
        (lambda net: net.run("5"), "needs a unit"),
        (lambda net: net.run(-1), "not a length of time"),
        (lambda net: net.sent("r1", "regster"), 'did you mean "register"'),
        (lambda net: net.configure("r1", spt={"policy": "nevr"}), "never"),
        (lambda net: net.flow("rcv"), "no such flow"),
        (lambda net: net.exec("r1", ["true"]), "simulated"),
    ],
)
def test_a_mistake_in_a_script_is_named(sim, call, message):
    with pytest.raises(LabError, match=message):
        call(sim(SQUARE))


def test_a_loaded_lab_can_be_run_again():
    scenario = load("link-failure")
    with Lab(scenario, sim=True) as first, Lab(scenario, sim=True) as second:
        assert first.play() == second.play()


def test_a_simulated_run_imports_nothing_that_needs_linux():
    code = (
        "import sys; from netns.cli.main import main; main(['run', 'ssm', '--sim']);"
        "print([m for m in sys.modules if m.startswith(('pyroute2', 'netns.live', 'pimd.host'))])"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert output.stdout.endswith("passed: 2 expectations\n[]\n")


def test_explain_takes_a_source_by_name_or_address_and_names_bad_arguments(sim):
    net = sim(SQUARE)
    source = net.address("src")
    idle = f"Nothing from {source} is forwarded: no packet has come, and nobody asked for it."
    assert idle in net.explain("r4", SSM, "src")
    assert idle not in net.explain("r4", SSM)
    streaming(net)
    sentences = net.explain("r4", SSM, "src")
    assert idle not in sentences
    assert any(source in sentence for sentence in sentences)
    assert sentences == net.explain("r4", SSM, source)

    net.stop("r4")
    for arguments, cause in (
        (("r4", SSM), "r4's daemon is not running"),
        (("rcv", SSM), "rcv is a host"),
        (("r1", source), "^group: "),
        (("r1", SSM, "scr"), 'source: no host is named "scr"'),
        (("r1", SSM, GROUP), "^source: "),
    ):
        with pytest.raises(LabError, match=cause):
            net.explain(*arguments)
