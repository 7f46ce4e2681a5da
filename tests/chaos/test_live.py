import pytest

from tests.chaos import run, scenario
from tests.chaos.storm import Storm

SEED = 1


@pytest.mark.live
def test_after_a_live_storm_each_daemon_agrees_with_its_kernel(lab):
    plot = scenario.make(SEED, scenario.BRISK, routers=5)
    storm = Storm(lab(plot.lab, seed=SEED), plot, SEED)
    try:
        run.weather(storm, blows=25)
    finally:
        print(*storm.log, sep="\n")
