import pytest

from tests.forwarding.rig import Rig
from tests.forwarding.sim_rig import SimRig


@pytest.fixture
def rig(plane):
    if plane == "sim":
        yield SimRig()
    else:
        with Rig(plane) as made:
            yield made.start()
