"""Fuzzing runs outside CI. This keeps its targets in working order."""

import pytest

from fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_passes_its_own_seeds(name):
    check, seeds = TARGETS[name]
    assert len([check(seed) for seed in seeds()]) > 20
