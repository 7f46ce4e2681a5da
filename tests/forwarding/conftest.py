import pytest

from tests.forwarding.rig import Rig


@pytest.fixture
def rig(plane):
    with Rig(plane) as made:
        yield made.start()
