"""What a result counts, in the simulator, where each packet's outcome is predictable."""

import json

import pytest

from netns import LabError

GROUP, SSM = "239.1.1.1", "232.1.1.1"


def line(delay="20ms", **more):
    return {
        "routers": ["r1", "r2", "r3"],
        "hosts": {"src": "r1", "other": "r1", "rcv": "r3"},
        "links": [{"between": ["r1", "r2"], "delay": delay}, ["r2", "r3"]],
        "rp": "r2",
        **more,
    }


JOIN = {"at": "0s", "join": "rcv", "group": SSM, "source": "src"}
SEND = {"at": "1s", "send": "src", "group": SSM, "pps": 100, "for": "2s"}


def test_the_diamond_result_has_the_documented_fields(sim):
    result = json.loads(sim("diamond").play().to_json())

    (flow,) = result["flows"]
    assert flow.pop("delay_ms") == pytest.approx(5.5, abs=0.3)
    assert flow == {
        "source": "src",
        "group": GROUP,
        "receiver": "rcv",
        "sent": 2500,
        "received": 2500,
        "lost": 0,
        "duplicates": 0,
        "path": ["r1", "r2", "r4"],
    }
    assert result["rp"] == {GROUP: "r2"}
    assert result["routes"] == {"r1": 1, "r2": 1, "r3": 0, "r4": 1}
    assert all(result["messages"][name] for name in ("hello", "join-prune", "register"))
    assert result["reservations"] == result["failures"] == []


@pytest.mark.parametrize("delay", ["20ms", "3s"])
def test_packets_in_flight_at_the_end_are_not_lost(sim, delay):
    (flow,) = sim(line(delay, steps=[JOIN, SEND | {"at": "4s"}])).play().flows
    assert (flow.sent, flow.received) == (200, 200)


def test_a_leave_ends_the_count_and_loses_nothing(sim):
    leave = {"at": "1.995s", "leave": "rcv", "group": SSM}
    (flow,) = sim(line(steps=[JOIN, SEND | {"for": "5s"}, leave])).play().flows
    assert (flow.sent, flow.lost) == (100, 0)
    assert flow.path == []


def test_a_late_receiver_loses_what_is_sent_until_its_join_arrives(sim):
    net = sim(line("25ms", steps=[SEND, JOIN | {"at": "1.999s"}]))
    (flow,) = net.play().flows
    assert flow.sent == 100
    assert net.missing("rcv") == [100, 101, 102]


def test_packets_between_a_leave_and_the_next_join_do_not_count(sim):
    leave = {"at": "1.495s", "leave": "rcv", "group": SSM}
    (flow,) = sim(line(steps=[JOIN, SEND, leave, JOIN | {"at": "2.495s"}])).play().flows
    assert (flow.sent, flow.lost, flow.duplicates) == (100, 0, 0)


def test_a_join_right_after_a_leave_keeps_the_socket(sim):
    leave = {"at": "2s", "leave": "rcv", "group": SSM}
    (flow,) = sim(line(steps=[JOIN, SEND, leave, JOIN | {"at": "2s"}])).play().flows
    assert (flow.sent, flow.lost) == (200, 0)


def test_a_source_specific_receiver_has_no_flow_from_another_source(sim):
    flows = sim(line(steps=[JOIN, SEND, SEND | {"send": "other"}])).play().flows
    assert [(flow.source, flow.received) for flow in flows] == [("src", 200)]


def test_two_sockets_on_one_host_make_no_duplicates(sim):
    net = sim(line("0ms"))
    net.join("rcv", GROUP)
    net.join("rcv", GROUP, source="src")
    net.run("1s")
    net.send("src", GROUP, count=50)
    net.run("1s")
    flow = net.flow("rcv")
    assert (flow.sent, flow.received, flow.duplicates) == (50, 50, 0)


def test_duplicates_are_counted_until_the_assert(sim):
    near, far = sim("lan-assert").play().flows
    assert near.duplicates >= 1
    assert (near.path, far.path) == (["r1", "r2"], ["r1", "r2", "r4"])


def test_a_running_stream_can_be_measured_at_any_time(sim):
    net = sim(line())
    net.join("rcv", SSM, source="src")
    net.run("1s")
    net.send("src", SSM, pps=1000)
    net.run("1s")
    flow = net.flow("rcv")
    assert flow.sent in (1000, 1001)
    assert flow.lost == 0
    assert flow.delay_ms == pytest.approx(20, abs=0.5)


def test_the_path_of_a_flow_in_registers_is_their_unicast_way_to_the_rp(sim):
    net = sim(
        {
            "routers": {"dr": None, "plain": {"config": {"interfaces": {"rp": {"passive": True}}}}}
            | {"rp": None, "last": None},
            "hosts": {"src": "dr", "rcv": "last"},
            "links": [["dr", "plain"], ["plain", "rp"], ["rp", "last"]],
            "rp": "rp",
        }
    )
    net.join("rcv", GROUP)
    net.run("1s")
    net.send("src", GROUP)
    net.run("2s")

    flow = net.flow("rcv")
    assert net.forwarding("plain") == []
    assert (flow.lost, flow.path) == (0, ["dr", "plain", "rp", "last"])
    assert "rp (RP), in Registers" in net.tree(GROUP)


def test_the_path_is_empty_while_the_tree_is_cut(sim):
    cut = {"at": "2s", "link": ["r1", "r2"], "state": "down"}
    (flow,) = sim(line(steps=[JOIN, SEND, cut], routing={"convergence": "60s"})).play().flows
    assert flow.path == []
    assert 100 <= flow.lost <= 102


def test_messages_of_a_router_that_restarted_still_count(sim):
    net = sim(line())
    net.join("rcv", GROUP)
    net.send("src", GROUP, count=10)
    net.run("1s")
    registers, hellos = net.sent("r1", "register"), net.sent("r1", "hello")
    assert registers

    net.kill("r1")
    assert net.result().messages["register"] == registers
    net.restart("r1")
    net.wait(net.ready)
    assert net.sent("r1", "hello") > hellos


def test_a_source_specific_group_has_no_rp(sim):
    assert sim(line(steps=[JOIN, SEND])).play().rp == {}


def test_the_rp_is_the_one_that_the_routers_use(sim):
    net = sim(line(steps=[{"at": "0s", "join": "rcv", "group": GROUP}]))
    for router in ("r1", "r2", "r3"):
        net.configure(router, rp=[{"address": "r1"}])
    assert net.play().rp == {GROUP: "r1"}


def test_cross_traffic_is_counted_apart(sim):
    result = sim("congestion").play()
    (cross,) = result.cross_traffic
    assert [flow.receiver for flow in result.flows] == ["rcv"]
    assert (cross.source, cross.receiver, cross.sent) == ("server", "client", 925)
    assert cross.lost > 400


def test_a_lossy_link_does_not_hold_up_the_start(sim):
    net = sim(line(links=[{"between": ["r1", "r2"], "loss": ["100%", "0%"]}, ["r2", "r3"]]))
    assert net.backend.now() < 1
    net.join("rcv", SSM, source="src")
    net.send("src", SSM, count=20)
    net.run("1s")
    assert net.flow("rcv").lost == 20


def test_a_seed_repeats_a_run(sim):
    lossy = line(links=[{"between": ["r1", "r2"], "loss": ["30%", "0%"]}, ["r2", "r3"]])

    def losses(seed):
        net = sim(lossy | {"steps": [JOIN, SEND]}, seed=seed)
        net.play()
        return net.missing("rcv")

    assert losses(1) == losses(1) != losses(2)


@pytest.mark.parametrize(
    ("expectation", "failure"),
    [
        ({"lost": 0, "received": 200, "path": ["r1", "r2", "r3"]}, None),
        ({"delay_ms": {"min": 19, "max": 21}}, None),
        ({"source": "other", "received": 0}, None),
        ({"lost": 3}, "lost is 0, expected 3"),
        ({"received": {"min": 201}}, "received is 200, expected at least 201"),
        ({"delay_ms": {"max": 5}}, "expected at most 5"),
        ({"path": ["r1", "r3"]}, "path is [r1, r2, r3], expected [r1, r3]"),
        ({"group": SSM, "rp": "r2"}, "the RP of 232.1.1.1 is unknown, expected r2"),
        ({"group": GROUP, "lost": 0}, "there was no flow with receiver rcv, group 239.1.1.1"),
    ],
)
def test_expectations(sim, expectation, failure):
    lab = line(steps=[JOIN, SEND], expect=[{"receiver": "rcv", **expectation}])
    failures = sim(lab).play().failures
    assert [failure in text for text in failures] == ([True] if failure else [])


def test_no_loss_is_not_met_by_sending_nothing(sim):
    lab = line(steps=[SEND, JOIN | {"at": "5s"}], expect=[{"receiver": "rcv", "lost": 0}])
    (failure,) = sim(lab).play().failures
    assert "nothing was sent while the receiver was joined" in failure


def test_asking_for_one_flow_of_several_is_an_error(sim):
    net = sim(line())
    net.join("rcv", GROUP)
    net.send("src", GROUP)
    net.send("other", GROUP)
    with pytest.raises(LabError, match="rcv has 2 flows"):
        net.flow("rcv")
    assert net.flow("rcv", source="other").source == "other"
