import pytest

from pimd.forwarding.ipmr import merge
from tests.forwarding.rig import Rig
from tests.forwarding.sim_rig import SimRig


@pytest.fixture
def no_move_timeouts(monkeypatch):
    """Let only the order of the packets decide a move on ipmr, however slowly the test runs."""
    monkeypatch.setattr(merge, "MAX_WAIT", 600)
    monkeypatch.setattr(merge, "OLD_PATH_TIMEOUT", 600)


@pytest.fixture
def rig(plane):
    if plane == "sim":
        yield SimRig()
    else:
        with Rig(plane) as made:
            yield made.start()
