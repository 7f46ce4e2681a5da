"""The `lab` fixture, with a default timeout that suffices on an overloaded machine."""

import pytest

# This is below the Hello period of 30 s and the Join/Prune period of 60 s. So a periodic message
# cannot be relied on to replace a triggered one that a test waits for.
TIMEOUT = "25s"


@pytest.fixture
def lab(lab):
    def make(*arguments, **options):
        net = lab(*arguments, **options)
        wait = net.wait
        net.wait = lambda condition, timeout=TIMEOUT: wait(condition, timeout)
        return net

    return make
