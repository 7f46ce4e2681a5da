"""Formats the table that `pimlab compare` prints."""

from collections.abc import Iterator, Sequence
from typing import Any

from netns.report.text import delay, table
from netns.results.comparison import Variant
from netns.results.result import Result


def as_table(runs: Sequence[tuple[Variant, Result]]) -> str:
    """Format a row for each flow of each run. A run's own totals are in its first row."""
    heading = [*runs[0][0].settings, "routers used", "messages", "expected"]
    heading += ["source", "group", "receiver", "sent", "lost", "duplicates", "delay", "path"]
    return table(heading, [row for run in runs for row in _rows(*run)])


def _rows(variant: Variant, result: Result) -> Iterator[list[object]]:
    verdict = "no" if result.failures else "yes" if variant.scenario.expect else "-"
    used = sum(map(bool, result.routes.values()))
    run_cells = [
        *map(_written, variant.settings.values()),
        used,
        sum(result.messages.values()),
        verdict,
    ]
    if not result.flows:
        yield [*run_cells, *"-" * 8]  # a dash in each of the flow's eight columns
    for flow in result.flows:
        figures = flow.sent, flow.lost, flow.duplicates, delay(flow.delay_ms)
        path = " > ".join(flow.path) or "-"
        yield [*run_cells, flow.source, flow.group, flow.receiver, *figures, path]
        run_cells = [""] * len(run_cells)


def _written(value: Any) -> str:
    """Format a setting's value as it is written on the command line."""
    return f"[{','.join(map(_written, value))}]" if isinstance(value, list) else str(value)
