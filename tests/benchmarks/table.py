"""The daemon with a large table, on the plane that this machine gives by default."""

import time
from itertools import pairwise
from statistics import median

from pimd.wire import pim
from tests.benchmarks.figures import Figure
from tests.benchmarks.testbed import Testbed, flows, join_frames, wait_for

SMALL, LARGE = 10_000, 100_000
ROUNDS = 3
PERIOD, PERIODS = 60, 3  # of Join refreshes: the default
HELLOS = '[timers]\nhello_period = "1s"\n'


def table():
    """100,000 routes: the time to set them up, their memory, and holding them for three minutes."""
    times = {SMALL: [], LARGE: []}
    for _ in range(ROUNDS):
        for size, taken in times.items():
            with Testbed("pimd") as testbed:
                idle = testbed.memory()
                taken.append(_fill(testbed, flows(size)))
    small, large = map(median, times.values())
    yield Figure(f"{SMALL:,} routes", small, "s")
    yield Figure(f"{LARGE:,} routes", large, "s")
    yield Figure("the second over the first", large / small, "", most=12)
    yield Figure("memory, idle", idle / 1e6, "MB", most=45)
    with Testbed("pimd", HELLOS) as testbed:
        wanted = flows(LARGE)
        _fill(testbed, wanted)
        yield from _hold(testbed, wanted)
        yield Figure("memory, a route", (testbed.memory() - idle) / LARGE / 1e3, "KB", most=2)
        yield from _show(testbed)


def _fill(testbed, wanted):
    """The daemon programs the kernel before it sends a Join, and is asked only afterwards."""
    frames, joined = join_frames(wanted), {}
    start = time.time()
    testbed.send(frames)
    testbed.wait_until_idle()
    wait_for(lambda: joined.update(testbed.joins(1)) or joined.keys() >= set(wanted), "the Joins")
    assert len(testbed.show("forwarding")) > len(wanted)
    return max(joined.values()) - start


def _hold(testbed, wanted):
    frames, refreshed = join_frames(wanted), []
    start, spent = time.monotonic(), testbed.processor_time()
    for period in range(1, PERIODS + 1):
        time.sleep(start + period * PERIOD - PERIOD / 2 - time.monotonic())
        testbed.send(frames)
        time.sleep(start + period * PERIOD - time.monotonic())
        refreshed.append(len(testbed.joins(1).keys() & wanted))
    share = (testbed.processor_time() - spent) / (time.monotonic() - start)
    yield Figure(f"of a core, over {PERIODS} refresh periods", 100 * share, "%", most=10)
    yield Figure("routes not refreshed upstream, in the worst", LARGE - min(refreshed), "", most=0)
    yield Figure("routes lost", LARGE + 1 - testbed.show("status")["routes"], "", most=0)
    lasting = sum(row["uptime"] >= PERIODS * PERIOD for row in testbed.show("neighbors"))
    yield Figure("neighbours lost", 3 - lasting, "", most=0)


def _show(testbed):
    list(testbed.heard(2))
    start = time.time()
    assert len(testbed.show("routes")) > LARGE
    end = time.time()
    hellos = [when for when, message in testbed.heard(2) if isinstance(message, pim.Hello)]
    gap = max(later - earlier for earlier, later in pairwise([start, *hellos, end]))
    yield Figure("`show routes`", end - start, "s")
    yield Figure("longest gap meanwhile, between Hellos due every second", gap, "s", most=1.25)
