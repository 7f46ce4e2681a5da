from random import Random

from netns.experiments import concerned
from netns.experiments.switching import EXPERIMENT, GroupTrial, trial
from netns.experiments.switching_network import Network, Session
from netns.lab import Lab
from netns.topology.router_graph import GROUP
from tests.extensions.switching.labs import shortcut


def run_on_a_slow_shortcut(sim, requirements, seed=0):
    lab = shortcut(spt={"violation": "3600s"}, rate="100mbit", delay="90ms")
    net = sim(lab | {"hosts": {f"at-{router}": router for router in lab["routers"]}})
    case = {"constraint": "delay", "requirements": requirements}
    return GroupTrial(net, case, Random(seed), "first", ["n", "f", "rp"], "n").run()


def test_a_bystander_counts_as_harmed_by_the_plain_switch_alone(sim):
    row = run_on_a_slow_shortcut(sim, "met")
    assert (row["concerned"], row["harmed_without"], row["harmed_with"]) == (0.5, 0.5, 0)
    assert (row["unsatisfied_before"], row["unsatisfied_without"]) == (0, 0.5)
    assert (row["accepted"], row["unanswered"], row["messages"]) == (0, 0, 2)


def test_an_unsatisfied_receiver_counts_although_its_path_has_not_changed(sim):
    row = run_on_a_slow_shortcut(sim, "independent", seed=1)
    assert (row["unsatisfied_with"], row["harmed_with"]) == (0.5, 0)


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
