from netns.experiments.relocation import BASE, trial


def test_the_tree_cost_finds_the_best_candidate():
    rows = [row for seed in range(2) for row in trial(BASE | {"routers": 25}, seed)]
    assert [row["over_best"] for row in rows if row["rp"] == "tree"] == [1, 1]
    assert max(row["over_best"] for row in rows if row["rp"] == "hashed") > 1
    assert min(row["over_optimal"] for row in rows) >= 1


def test_a_changing_group_is_reconsidered_more_often_than_it_moves():
    case = BASE | {"routers": 12, "members": 3, "candidates": 4, "interval": 100}
    paper, tree = trial(case, 0)
    assert 12 >= tree["computations"] >= paper["computations"] > paper["moves"]
