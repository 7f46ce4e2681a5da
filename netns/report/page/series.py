"""Computes a flow's delay, loss and duplicates over time. A packet counts at its send time."""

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
    """Return the flow's totals, its `bins`, and the `width` of a bin in seconds.

    A bin is one interval of the run: [start time, median delay in ms, lost, duplicates]. The start
    time is in seconds since the network was ready. `end` is the run's length in seconds.
    """
    key = FlowKey(flow.source, parse_address(flow.group), flow.receiver)
    width = max(end, 0.001) / BINS
    bins: dict[int, list[tuple[int, float]]] = {}
    packets = sorted(runner.packet_log.packets(key, -inf, inf), key=lambda packet: packet.sent_at)
    for packet in packets[: flow.sent]:  # the others were sent after the result was measured
        bin_number = int((packet.sent_at - runner.origin) / width)
        bins.setdefault(bin_number, []).append((packet.copies, packet.delay))
    rows = []
    for bin_number, packets_in_bin in bins.items():
        delays = [delay for copies, delay in packets_in_bin if copies]
        duplicates = sum(copies for copies, _ in packets_in_bin) - len(delays)
        delay = round(median(delays) * 1000, 3) if delays else None
        rows.append(
            [round(bin_number * width, 6), delay, len(packets_in_bin) - len(delays), duplicates]
        )
    return {**msgspec.to_builtins(flow), "width": width, "bins": rows}
