"""Compares the control plane of pimd with FRR's. They run in turn on the same testbed."""

import os
import time
from collections import defaultdict
from statistics import median

from netns import LabError
from tests.benchmarks.figures import Figure
from tests.benchmarks.testbed import (
    LONE,
    MANY,
    Testbed,
    flows,
    join_frames,
    report_frames,
    wait_for,
)

FLOWS = 10_000
ROUNDS = 3
SINGLES = 100
PROBES = 4  # flows that are watched while the router works

# The targets for each guest: the lowest ratio of pimd's rate to FRR's, and the highest of times.
_LEAST = {"uml": {"joins": 5, "move": 3, "igmp": 3}, "qemu": {"joins": 1}}
_MOST = {"uml": {"new": 1, "known": 1}}
_RATES = {"joins": "(S,G) Joins", "move": "flows moved by a route", "igmp": "IGMPv3 joins"}


def frr():
    """Joins, route changes and memory, beside FRR. It needs ipmr, so it runs in both guests."""
    runs = {"pimd": defaultdict(list), "frr": defaultdict(list)}
    for _ in range(ROUNDS):
        for kind, seen in runs.items():
            for name, value in _round(kind):
                seen[name].append(value)
    ours, theirs = ({k: median(v) for k, v in seen.items()} for seen in runs.values())
    guest = os.environ.get("PIMD_GUEST")

    def both(name, what, unit, scale, **target):
        yield Figure(f"{what}: pimd", ours[name] * scale, unit)
        yield Figure(f"{what}: FRR", theirs[name] * scale, unit)
        yield Figure(f"{what}: ratio", ours[name] / theirs[name], "", **target)

    def target(word, table, name):
        return {word: table[guest][name]} if name in table.get(guest, ()) else {}

    for name, what in _RATES.items():
        yield from both(name, f"{FLOWS:,} {what}", "/s", 1, **target("least", _LEAST, name))
    for name in "new", "known":
        what = f"one Join, in to out, of a {name} source"
        yield from both(name, what, "ms", 1e3, **target("most", _MOST, name))
    yield from both("alone", "moving one flow, alone", "ms", 1e3)
    yield from both("among", f"moving one flow of {FLOWS:,}", "ms", 1e3)
    yield Figure("pimd, the second over the first", ours["among"] / ours["alone"], "", most=2)
    yield from both("idle", "memory, idle", "MB", 1e-6)
    yield from both("route", "memory, a route", "KB", 1e-3)
    share = max(max(seen["testbed"]) for seen in runs.values())
    yield Figure("the testbed's own share of a timed run, at most", 100 * share, "%", most=25)


def _round(kind):
    many, lone = flows(FLOWS), flows(1, first=FLOWS, subnet=LONE)
    with Testbed(kind) as testbed:
        yield "idle", testbed.memory()
        _single(testbed, lambda: testbed.send(join_frames(lone)), lone[0], 1)
        yield "alone", _moves(testbed, lone[0])
        before, frames = testbed.memory(), join_frames(many)
        yield from _bulk("joins", testbed, lambda: testbed.send(frames), many, 1)
        yield "route", (testbed.memory() - before) / FLOWS
        yield "among", _moves(testbed, lone[0])
        yield from _bulk("move", testbed, lambda: testbed.route(MANY, 2), many, 2)
    with Testbed(kind) as testbed:
        new = flows(SINGLES, first=FLOWS)
        yield "new", _singles(testbed, new)
        # No route has to be looked up for a source that is joined already.
        yield "known", _singles(testbed, [(source, group + SINGLES) for source, group in new])
        frames = report_frames(many)
        yield from _bulk("igmp", testbed, lambda: testbed.send(frames), many, 1)


def _bulk(name, testbed, cause, wanted, wire):
    """Time a change until every flow is joined on the link and is in the kernel's table."""
    probes = wanted[:: -len(wanted) // PROBES]
    testbed.joins(wire)
    start, spent = time.time(), time.process_time()
    cause()
    for flow in probes:
        wait_for(lambda flow=flow: testbed.has(flow, wire), f"{testbed.kind}'s routes")
    end, spent = time.time(), time.process_time() - spent
    yield "testbed", spent / (end - start)
    joined = _await_joins(testbed, wanted, wire)
    if not testbed.has_all(wanted, wire):
        wait_for(lambda: testbed.has_all(wanted, wire), f"{testbed.kind}'s last routes", pause=0.5)
        end = time.time()
    yield name, len(wanted) / (max(end, joined) - start)


def _single(testbed, cause, flow, wire):
    testbed.joins(wire)
    start = time.time()
    cause()
    took = _await_joins(testbed, [flow], wire) - start
    wait_for(lambda: testbed.has(flow, wire), f"{testbed.kind}'s route")
    if took <= 0:
        raise LabError("the clock has been set back")
    return took


def _singles(testbed, wanted):
    frames = {flow: join_frames([flow]) for flow in wanted}
    return median(_single(testbed, lambda f=f: testbed.send(frames[f]), f, 1) for f in wanted)


def _moves(testbed, flow):
    return median(
        _single(testbed, lambda wire=wire: testbed.route(LONE, wire), flow, wire)
        for wire in (2, 1) * 10
    )


def _await_joins(testbed, wanted, wire):
    """Return the time at which the last of these flows was joined."""
    joined = {}

    def complete():
        time.sleep(0.05)
        joined.update(testbed.joins(wire) | joined)
        return all(flow in joined for flow in wanted)

    wait_for(complete, f"{testbed.kind}'s Joins")
    return max(joined[flow] for flow in wanted)
