"""Formats the table that `pimlab compare` prints."""

from collections.abc import Iterator, Sequence
from typing import Any

from netns.report.text import delay, table
from netns.results.comparison import Variant
from netns.results.result import Result

_FLOW_COLUMNS = ("source", "group", "receiver", "sent", "lost", "duplicates", "delay", "path")


def as_table(runs: Sequence[tuple[Variant, Result]]) -> str:
    """Format a row for each flow of each run. Only a run's first row has its settings and totals.

    "routers used" counts the routers that have a forwarding entry. "expected" says whether the lab
    file's expectations were met.
    """
    first_variant, _ = runs[0]
    heading = [*first_variant.settings, "routers used", "messages", "expected", *_FLOW_COLUMNS]
    return table(heading, [row for run in runs for row in _rows(*run)])


def _rows(variant: Variant, result: Result) -> Iterator[list[object]]:
    expectations_met = "no" if result.failures else "yes" if variant.scenario.expect else "-"
    routers_with_entries = sum(map(bool, result.routes.values()))
    run_cells = [
        *map(_written, variant.settings.values()),
        routers_with_entries,
        sum(result.messages.values()),
        expectations_met,
    ]
    if not result.flows:
        yield [*run_cells, *("-" for _ in _FLOW_COLUMNS)]
    for flow in result.flows:
        figures = flow.sent, flow.lost, flow.duplicates, delay(flow.delay_ms)
        path = " > ".join(flow.path) or "-"
        yield [*run_cells, flow.source, flow.group, flow.receiver, *figures, path]
        run_cells = [""] * len(run_cells)


def _written(value: Any) -> str:
    """Format a setting's value as it is written on the command line."""
    return f"[{','.join(map(_written, value))}]" if isinstance(value, list) else str(value)
