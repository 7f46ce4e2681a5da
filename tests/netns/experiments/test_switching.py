from itertools import count
from random import Random

import pytest

from netns.experiments import concerned
from netns.experiments.switching import EXPERIMENT, GroupTrial, trial
from netns.experiments.switching_network import Network, Session
from netns.experiments.switching_quality import Quality, start_stream
from netns.lab import Lab
from netns.topology.router_graph import GROUP
from tests.extensions.switching.labs import shortcut


def run_on_a_slow_shortcut(sim, requirements, seed=0):
    lab = shortcut(spt={"violation": "3600s"}, rate="100mbit", delay="90ms")
    net = sim(lab | {"hosts": {f"at-{router}": router for router in lab["routers"]}})
    case = {"constraint": "delay", "requirements": requirements}
    return GroupTrial(lambda: net, case, Random(seed), "first", ["n", "f", "rp"], "n").run()


def test_a_bystander_counts_as_harmed_by_the_plain_switch_alone(sim):
    row = run_on_a_slow_shortcut(sim, "met")
    assert (row["concerned"], row["harmed_without"], row["harmed_with"]) == (0.5, 0.5, 0)
    assert (row["unsatisfied_before"], row["unsatisfied_without"]) == (0, 0.5)
    assert (row["accepted"], row["unanswered"], row["messages"]) == (0, 0, 2)


def test_an_unsatisfied_receiver_counts_although_its_path_has_not_changed(sim):
    row = run_on_a_slow_shortcut(sim, "independent", seed=1)
    assert (row["unsatisfied_with"], row["harmed_with"]) == (0.5, 0)


def behind_two_full_queues(sim):
    """A control run. The second queue takes long to fill, because the two rates are so close."""
    lab = {
        "routers": ["first", "a", "b"],
        "hosts": {f"at-{router}": router for router in ("first", "a", "b")},
        "links": [
            {"between": ["first", "a"], "rate": "86kbit", "queue": 2},
            {"between": ["a", "b"], "rate": "85kbit", "queue": 2},
        ],
        "rp": "first",
        "config": {"spt": {"policy": "coordinated", "violation": "3600s"}}
        | {"timers": {"hello_period": "3600s"}},
    }
    seeds, nets = count(4), []

    def new_lab():
        nets.append(sim(lab, seed=next(seeds)))
        return nets[-1]

    # This requirement is so strict that any worse value counts.
    rng = Random()
    rng.uniform = lambda low, high: low
    case = {"constraint": "both", "requirements": "independent"}
    return GroupTrial(new_lab, case, rng, "first", ["a", "b"], "a"), nets[0]


def test_nobody_is_harmed_if_nobody_requests_a_switch(sim):
    run, _ = behind_two_full_queues(sim)
    row = run.run(request=False)
    assert row["harmed_at_first"] > 0  # One short measurement is misleading here.
    assert (row["requested"], row["harmed_with"]) == (0, 0)


def test_harm_on_an_unchanged_and_congested_path_is_counted(sim, monkeypatch):
    run, net = behind_two_full_queues(sim)

    def slow_down_the_link(_):
        net.link("a", "b", delay="30ms")  # about a tenth of the delay
        return {}

    monkeypatch.setattr(run, "_request", slow_down_the_link)
    row = run.run(request=False)
    assert (row["harmed_with"], row["moved_with"]) == (0.5, 0)


@pytest.mark.parametrize(
    ("delay", "share", "harmed", "in_doubt"),
    [
        (100, 0.8, False, False),
        (104, 0.8, False, True),
        (106, 0.8, True, True),
        (120, 0.8, True, False),
        (100, 0.77, False, True),
        (100, 0.75, True, True),
        (100, 0.6, True, False),
    ],
)
def test_values_on_both_sides_of_the_limit_of_harm_are_in_doubt(delay, share, harmed, in_doubt):
    before, need, after = Quality(100, 0.8), Quality(50, 1), Quality(delay, share)
    assert (after.harms(before, need), after.in_doubt(before, need, 24)) == (harmed, in_doubt)


def test_the_first_measurement_waits_until_the_rp_has_joined_the_source(sim):
    lab = shortcut(rate="100mbit")
    net = sim(lab | {"hosts": {f"at-{router}": router for router in lab["routers"]}})
    net.backend.drop("join-prune", node="rp", count=1)
    start_stream(net, "first", ["f"], pps=5)
    assert net.now > 30
    assert [row["spt"] for row in net.show("rp", "routes") if row["source"] != "*"] == [True]


def test_the_first_measurement_does_not_wait_for_registers_that_never_arrive(sim):
    lab = shortcut(rate="100mbit")
    net = sim(lab | {"hosts": {f"at-{router}": router for router in lab["routers"]}})
    net.backend.drop("register")
    start_stream(net, "first", ["f"], pps=5)
    assert net.sent("first", "register") == pytest.approx(20 * 5, abs=5)


def test_a_trial_has_a_row_for_each_size_and_answers_in_time():
    rows = trial(EXPERIMENT.quick_cases[0], 0)
    assert [row["receivers"] for row in rows] == [2, 5, 10]
    assert all(row["latency_ms"] < 100 and not row["harmed_with"] for row in rows)
    assert all(row["routes_agree"] for row in rows)


def test_the_computed_paths_are_those_of_routers_on_the_whole_graph():
    network = Network(40, "waxman", 2, Random(0))
    source, *receivers = network.routers[20:]
    session = Session(network, "hops", "r1", source, receivers)
    requester = max(receivers, key=lambda router: len(session.moved(router)))
    assert len(session.moved(requester)) > 1
    pairs = {tuple(link["between"]) for links in network.links.values() for link in links.values()}
    lab = {
        "routers": network.routers,
        "hosts": {f"at-{router}": router for router in (source, *receivers)},
        "links": [{"between": list(pair), "delay": "1ms"} for pair in sorted(pairs)],
        "rp": "r1",
        "routing": {"metric": "hops"},
        "config": {"spt": {"policy": "never"}},
    }
    with Lab(lab, sim=True) as net:
        for router in receivers:
            net.join(f"at-{router}", GROUP)
        net.send(f"at-{source}", GROUP, pps=10)
        for switched in None, requester:
            if switched:
                net.configure(switched, spt={"policy": "immediate"})
            net.run("1s")
            paths = {flow.receiver: flow.path[::-1] for flow in net.flows(GROUP)}
            assert paths == {f"at-{r}": session.data_path(r, switched) for r in receivers}


def test_on_a_tree_no_switch_moves_anyone():
    rows = concerned.trial({"routers": 100, "graph": "waxman", "links": 1}, 0)
    assert {row["moved"] for row in rows} == {0}
    assert all(1 / row["receivers"] <= row["subtree"] <= 1 for row in rows)
