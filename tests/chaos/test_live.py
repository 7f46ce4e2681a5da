import pytest

from tests.chaos import run, scenario
from tests.chaos.faults import FaultInjector

SEED = 1


@pytest.mark.live
def test_after_live_faults_each_daemon_agrees_with_its_kernel(lab):
    case = scenario.make(SEED, scenario.SHORT, routers=5)
    injector = FaultInjector(lab(case.lab, seed=SEED), case, SEED)
    try:
        run.run_all_phases(injector, events=25)
    finally:
        print(*injector.log, sep="\n")
