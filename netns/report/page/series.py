"""One flow's delay, loss and duplicates over time, by when its packets were sent."""

from math import inf
from statistics import median
from typing import Any

import msgspec

from netns.ledger import FlowKey
from netns.player import Player
from netns.result import Flow
from pimd.wire.address import parse_address

BINS = 200


def series(player: Player, flow: Flow, end: float) -> dict[str, Any]:
    """The flow's totals. Each of its `bins` is a start, a median delay, the lost and the copies."""
    key = FlowKey(flow.source, parse_address(flow.group), flow.receiver)
    width = max(end, 0.001) / BINS
    bins: dict[int, list[tuple[int, float]]] = {}
    packets = player.ledger.packets(key, -inf, inf)
    for _, packet in zip(range(flow.sent), sorted(packets, key=lambda p: p.left), strict=False):
        place = int((packet.left - player.origin) / width)
        bins.setdefault(place, []).append((packet.copies, packet.delay))
    rows = []
    for place, seen in bins.items():
        delays = [delay for copies, delay in seen if copies]
        extra = sum(copies for copies, _ in seen) - len(delays)
        delay = round(median(delays) * 1000, 3) if delays else None
        rows.append([round(place * width, 6), delay, len(seen) - len(delays), extra])
    return {**msgspec.to_builtins(flow), "width": width, "bins": rows}
