from itertools import count
from types import SimpleNamespace

from pimd.host import clock


def test_the_time_is_cached_from_the_first_reading_to_the_end_of_the_block(monkeypatch):
    ticks = count(1)
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    held = clock.Clock()
    assert [held.now(), held.now()] == [1, 2]
    with held:
        next(ticks)  # the sockets are read
        assert [held.now(), held.now()] == [4, 4]
    assert [held.now(), held.now()] == [5, 6]
