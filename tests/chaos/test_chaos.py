import pytest

from tests.chaos import dual_stack, failover, run, scenario, together


@pytest.mark.parametrize("seed", range(15))
def test_after_random_faults_everyone_is_served_once_and_in_the_end_nothing_is_left(seed):
    """`python -m tests.chaos --explain SEED` shows what happened."""
    run.simulate(scenario.make(seed), seed)


@pytest.mark.parametrize("seed", [0, 1, 23, 24, 33, 40, 124, 203, 220, 241, 287, 289, 317, 433])
def test_the_same_checks_pass_with_every_extension_on(seed):
    """All but the first two seeds have exposed conflicts between extensions."""
    run.simulate(together.make(seed), seed)


@pytest.mark.parametrize(("seed", "with_extensions"), [(0, False), (1, False), (12, True)])
def test_the_same_checks_pass_for_both_families(seed, with_extensions):
    run.simulate(dual_stack.make(seed, with_extensions), seed)


@pytest.mark.parametrize("seed", range(3))
def test_the_same_checks_pass_with_the_protection_from_failures(seed):
    run.simulate(failover.make(seed), seed)
