import pytest

from netns import LabError
from netns.sim import clock as clock_module
from netns.sim.clock import Clock, Timer


def test_actions_run_by_time_and_then_in_the_order_asked():
    clock, ran = Clock(), []
    for when, name in [(2, "c"), (1, "b"), (1, "a"), (3, "late")]:
        clock.at(when, ran.append, name)
    clock.run(2.5)
    assert (ran, clock.now()) == (["b", "a", "c"], 2.5)


def test_time_never_goes_back():
    clock = Clock()
    clock.run(5)
    clock.run(3)
    assert clock.now() == 5


@pytest.mark.parametrize(
    ("settings", "rings"), [([5], [5]), ([5, 2], [2]), ([2, 5], [5]), ([5, 2, 5], [5]), ([0], [1])]
)
def test_a_timer_fires_once_at_its_last_deadline(settings, rings):
    clock, rung = Clock(), []
    clock.run(1)
    timer = Timer(clock, lambda: rung.append(clock.now()))
    for when in settings:
        timer.set(when)
    clock.run(10)
    assert rung == rings


def test_a_stopped_timer_does_not_fire():
    clock, rung = Clock(), []
    timer = Timer(clock, lambda: rung.append(clock.now()))
    timer.set(1)
    timer.stop()
    clock.run(10)
    assert not rung


def test_an_endless_exchange_at_one_instant_is_an_error_and_not_a_hang(monkeypatch):
    monkeypatch.setattr(clock_module, "MAX_ACTIONS_AT_ONCE", 100)
    clock = Clock()

    def again():
        clock.at(clock.now(), again)

    clock.at(1, again)
    with pytest.raises(LabError, match="time stands still at 1 s"):
        clock.run(2)
