import pytest

from netns.experiments import trees
from netns.topology import generators


def test_the_shortest_path_tree_has_no_stretch_and_the_shared_tree_has_some():
    random, central, shortest = trees.trial({"routers": 25, "degree": 4, "receivers": 8}, seed=1)
    assert shortest["max_stretch"] == pytest.approx(1, abs=0.005)
    for shared in (random, central):
        assert shared["max_stretch"] > shared["mean_stretch"] > 1.05


def test_where_there_is_one_way_to_everyone_all_trees_are_that_way():
    rows = trees.trial({"routers": 10, "degree": 1.8, "receivers": 9}, seed=2)
    length = 9 * trees.MEAN_LINK_DELAY * 1000
    assert len(generators.waxman(10, 1.8).edges) == 9
    for row in rows:
        assert (row["links"], row["length_ms"]) == (9, pytest.approx(length, abs=0.01))
        assert row["max_stretch"] == pytest.approx(1, abs=0.005)
