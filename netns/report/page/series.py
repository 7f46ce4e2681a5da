"""Computes a flow's delay, loss and duplicates over time, by the time that packets were sent."""

from math import inf
from statistics import median
from typing import Any

import msgspec

from netns.results.result import Flow
from netns.run.packet_log import FlowKey
from netns.run.runner import StepRunner
from pimd.wire.address import parse_address

BINS = 200  # the run is divided into this many equal intervals


def series(runner: StepRunner, flow: Flow, end: float) -> dict[str, Any]:
    """Return the flow's totals and its `bins`.

    Each bin is [start, median delay, lost, duplicates].
    """
    key = FlowKey(flow.source, parse_address(flow.group), flow.receiver)
    width = max(end, 0.001) / BINS
    bins: dict[int, list[tuple[int, float]]] = {}
    packets = runner.packet_log.packets(key, -inf, inf)
    for _, packet in zip(range(flow.sent), sorted(packets, key=lambda p: p.sent_at), strict=False):
        bin_number = int((packet.sent_at - runner.origin) / width)
        bins.setdefault(bin_number, []).append((packet.copies, packet.delay))
    rows = []
    for bin_number, seen in bins.items():
        delays = [delay for copies, delay in seen if copies]
        duplicates = sum(copies for copies, _ in seen) - len(delays)
        delay = round(median(delays) * 1000, 3) if delays else None
        rows.append([round(bin_number * width, 6), delay, len(seen) - len(delays), duplicates])
    return {**msgspec.to_builtins(flow), "width": width, "bins": rows}
