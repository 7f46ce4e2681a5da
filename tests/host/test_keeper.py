"""The keeper process, with a pipe in place of a plane's descriptor."""

import os
import select
from contextlib import closing

import pytest

from pimd.forwarding.choose import IPMR_LAYOUT
from pimd.forwarding.plane import Kept
from pimd.host import keeper
from pimd.host.keeper import Keeper
from pimd.wire.address import IPV4


@pytest.fixture
def leave(monkeypatch, tmp_path):
    """Do as a daemon that ends, and return a pipe that ends when the kept descriptor closes."""
    monkeypatch.setattr(keeper, "ADDRESS", str(tmp_path / "keeper"))
    reader, writer = os.pipe()
    daemon = Keeper()

    def leave(layout=IPMR_LAYOUT, hold_time=30):
        with closing(daemon):
            daemon.keep(IPV4, Kept("ipmr", layout, (writer,), {7: 1, 8: 2}), hold_time)
            daemon.start()
            daemon.keep(IPV4, Kept("ipmr", layout, (writer,), {7: 1}), hold_time)
        os.close(writer)
        return reader

    yield leave
    daemon.keep(IPV4, None, 0)
    os.close(reader)


def is_closed(pipe, timeout=0):
    return bool(select.select([pipe], [], [], timeout)[0])


def test_a_daemon_that_fails_to_start_leaves_the_descriptors_to_the_next(leave):
    pipe = leave()
    for _ in range(2):
        with closing(Keeper()) as daemon:
            assert daemon.take_over(wanted=True) is None
            assert daemon.earlier[IPV4].interfaces == {7: 1}
        assert not is_closed(pipe)


def test_the_descriptors_close_if_no_daemon_returns(leave):
    assert is_closed(leave(hold_time=0.1), timeout=30)


@pytest.mark.parametrize(
    ("layout", "wanted", "why"),
    [("0", True, "another layout"), (IPMR_LAYOUT, False, "does not keep entries")],
)
def test_entries_that_cannot_be_adopted_are_removed_with_a_reason(leave, layout, wanted, why):
    pipe = leave(layout)
    with closing(Keeper()) as daemon:
        assert why in daemon.take_over(wanted)
        assert not daemon.earlier
        assert is_closed(pipe)
