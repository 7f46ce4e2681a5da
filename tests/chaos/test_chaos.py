import pytest

from tests.chaos import run


@pytest.mark.parametrize("seed", range(30))
def test_after_a_storm_everyone_is_served_once_and_in_the_end_nothing_is_left(seed):
    """`python -m tests.chaos --explain SEED` tells what happened."""
    run.simulate(seed)
