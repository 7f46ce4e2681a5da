from random import Random

from netns.experiments.switching import GroupTrial, trial
from tests.extensions.switching.labs import shortcut


def test_a_bystander_counts_as_harmed_by_the_plain_switch_alone(sim):
    lab = shortcut(rate="100mbit", delay="90ms")
    net = sim(lab | {"hosts": {f"at-{router}": router for router in lab["routers"]}})
    row = GroupTrial(net, {"constraint": "delay"}, Random(0), 1, ["first", "n", "f"]).run()
    assert (row["concerned"], row["harmed_without"], row["harmed_with"]) == (1, 1, 0)
    assert (row["accepted"], row["messages"]) == (0, 2)


def test_a_trial_has_a_row_for_each_size_and_answers_in_time():
    rows = trial({"routers": 50, "routing": "hops", "constraint": "delay"}, 0)
    assert [row["receivers"] for row in rows] == [2, 5, 10]
    assert all(row["latency_ms"] < 100 and not row["harmed_with"] for row in rows)
