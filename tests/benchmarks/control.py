"""The daemon beside FRR's: one after the other, several times, on the same stand."""

import os
import time
from collections import defaultdict
from statistics import median

from netns import LabError
from tests.benchmarks.figures import Figure
from tests.benchmarks.stand import LONE, MANY, Stand, flows, join_frames, report_frames, wait_for

FLOWS = 10_000
ROUNDS = 3
SINGLES = 100
PROBES = 4  # flows that are watched while the router works

# By guest: the least that our rate may be of FRR's, and the most that our time may be.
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
    share = max(max(seen["stand"]) for seen in runs.values())
    yield Figure("the stand's own share of a timed run, at most", 100 * share, "%", most=25)


def _round(kind):
    many, lone = flows(FLOWS), flows(1, first=FLOWS, subnet=LONE)
    with Stand(kind) as stand:
        yield "idle", stand.memory()
        _single(stand, lambda: stand.send(join_frames(lone)), lone[0], 1)
        yield "alone", _moves(stand, lone[0])
        before, frames = stand.memory(), join_frames(many)
        yield from _bulk("joins", stand, lambda: stand.send(frames), many, 1)
        yield "route", (stand.memory() - before) / FLOWS
        yield "among", _moves(stand, lone[0])
        yield from _bulk("move", stand, lambda: stand.route(MANY, 2), many, 2)
    with Stand(kind) as stand:
        new = flows(SINGLES, first=FLOWS)
        yield "new", _singles(stand, new)
        # No route has to be looked up for a source that is joined already.
        yield "known", _singles(stand, [(source, group + SINGLES) for source, group in new])
        frames = report_frames(many)
        yield from _bulk("igmp", stand, lambda: stand.send(frames), many, 1)


def _bulk(name, stand, cause, wanted, wire):
    """Until every flow is joined on the wire, and is in the kernel's table from there."""
    probes = wanted[:: -len(wanted) // PROBES]
    stand.joins(wire)
    start, spent = time.time(), time.process_time()
    cause()
    for flow in probes:
        wait_for(lambda flow=flow: stand.has(flow, wire), f"{stand.kind}'s routes")
    end, spent = time.time(), time.process_time() - spent
    yield "stand", spent / (end - start)
    joined = _await_joins(stand, wanted, wire)
    if not stand.has_all(wanted, wire):
        wait_for(lambda: stand.has_all(wanted, wire), f"{stand.kind}'s last routes", pause=0.5)
        end = time.time()
    yield name, len(wanted) / (max(end, joined) - start)


def _single(stand, cause, flow, wire):
    stand.joins(wire)
    start = time.time()
    cause()
    took = _await_joins(stand, [flow], wire) - start
    wait_for(lambda: stand.has(flow, wire), f"{stand.kind}'s route")
    if took <= 0:
        raise LabError("the clock has been set back")
    return took


def _singles(stand, wanted):
    frames = {flow: join_frames([flow]) for flow in wanted}
    return median(_single(stand, lambda f=f: stand.send(frames[f]), f, 1) for f in wanted)


def _moves(stand, flow):
    return median(
        _single(stand, lambda wire=wire: stand.route(LONE, wire), flow, wire)
        for wire in (2, 1) * 10
    )


def _await_joins(stand, wanted, wire):
    """When the last of these flows was joined."""
    joined = {}

    def complete():
        time.sleep(0.05)
        joined.update(stand.joins(wire) | joined)
        return all(flow in joined for flow in wanted)

    wait_for(complete, f"{stand.kind}'s Joins")
    return max(joined[flow] for flow in wanted)
