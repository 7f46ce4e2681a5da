import pytest

from pimd.forwarding.ipmr import merge
from pimd.wire.address import IPV4
from tests.forwarding.rig import Rig
from tests.forwarding.sim_rig import SimRig


@pytest.fixture
def no_move_timeouts(monkeypatch):
    """Let only the order of the packets decide a move on ipmr, however slowly the test runs."""
    monkeypatch.setattr(merge, "MAX_WAIT", 600)
    monkeypatch.setattr(merge, "OLD_PATH_TIMEOUT", 600)


@pytest.fixture
def family():
    """A test is for IPv4, unless `rig.on_planes` gives it a family."""
    return IPV4


@pytest.fixture
def rig(plane, family):
    if plane == "sim":
        yield SimRig(family=family)
    else:
        with Rig(plane, family=family) as made:
            yield made.start()
