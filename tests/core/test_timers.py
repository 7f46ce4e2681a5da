from math import inf

from hypothesis import given
from hypothesis import strategies as st

from pimd.core.timers import TimerHeap

moves = st.tuples(
    st.sampled_from(["start", "stop", "at_most", "at_least", "wait"]),
    st.integers(0, 4),
    st.integers(0, 20),
)


@given(st.lists(moves, max_size=300))
def test_timers_fire_as_a_plain_table_of_deadlines_would(script):
    now, fired, table = 0, [], dict.fromkeys(range(5), inf)
    heap = TimerHeap(lambda: now)
    timers = [heap.timer(lambda n=n: fired.append(n)) for n in table]
    for move, n, seconds in script:
        if move == "wait":
            now += seconds
            fired.clear()
            while heap.fire(now):
                pass
            assert sorted(fired) == [n for n in table if table[n] <= now]
            assert [table[n] for n in fired] == sorted(table[n] for n in fired)
            table |= dict.fromkeys(fired, inf)
        elif move == "stop":
            timers[n].stop()
            table[n] = inf
        else:
            getattr(timers[n], move)(seconds)
            choose = {"start": lambda _, new: new, "at_most": min, "at_least": max}[move]
            table[n] = choose(table[n], now + seconds)
        running = [deadline for deadline in table.values() if deadline != inf]
        assert (heap.deadline(), len(heap)) == (min(running, default=None), len(running))


def test_a_timer_outlives_thousands_that_were_stopped_around_it():
    fired = []
    heap = TimerHeap(lambda: 0)
    heap.timer(lambda: fired.append("kept")).start(5)
    for _ in range(5000):
        timer = heap.timer(lambda: fired.append("stopped"))
        timer.start(9)
        timer.stop()
    while heap.fire(10):
        pass
    assert fired == ["kept"]
