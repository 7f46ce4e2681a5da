"""One lab, run under each combination of some settings."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

from netns.errors import LabError
from netns.report.text import delay, table
from netns.result import Result
from netns.topology import settings
from netns.topology.document import Document
from netns.topology.file import Scenario, load
from netns.topology.reader import Reader


class Variant(NamedTuple):
    settings: dict[str, Any]  # by dotted key, as written
    scenario: Scenario


def variants(scenario: Scenario, options: Sequence[str]) -> list[Variant]:
    """For options like `spt.policy=never,immediate`. All are checked before any is run."""
    choices: dict[str, list[Any]] = {}
    for option in options:
        key, _, written = option.partition("=")
        values = Document(f"[{written}]", f"--set {key}").data
        if not (all(key.split(".")) and isinstance(values, list) and values):
            raise LabError(
                f"--set {option}: write a setting and its values, as spt.policy=never,immediate"
            )
        if key in choices:
            raise LabError(f"--set {key} is given twice; list its values together")
        choices[key] = values
    combinations = (dict(zip(choices, each, strict=True)) for each in product(*choices.values()))
    return [Variant(chosen, _changed(scenario, chosen)) for chosen in combinations]


def as_table(runs: Sequence[tuple[Variant, Result]]) -> str:
    """A row for each flow of each run. What concerns a whole run is in its first."""
    heading = [*runs[0][0].settings, "routers used", "messages", "expected"]
    heading += ["source", "group", "receiver", "sent", "lost", "duplicates", "delay", "path"]
    return table(heading, [row for run in runs for row in _rows(*run)])


def _rows(variant: Variant, result: Result) -> Iterator[list[object]]:
    verdict = "no" if result.failures else "yes" if variant.scenario.expect else "-"
    used = sum(map(bool, result.routes.values()))
    whole = [
        *map(_written, variant.settings.values()),
        used,
        sum(result.messages.values()),
        verdict,
    ]
    if not result.flows:
        yield [*whole, *"-" * 8]
    for flow in result.flows:
        figures = flow.sent, flow.lost, flow.duplicates, delay(flow.delay_ms)
        path = " > ".join(flow.path) or "-"
        yield [*whole, flow.source, flow.group, flow.receiver, *figures, path]
        whole = [""] * len(whole)


def _changed(scenario: Scenario, chosen: dict[str, Any]) -> Scenario:
    """The settings prevail over the file's, on every router of ours."""
    changes: dict[str, Any] = {}
    for key, value in chosen.items():
        *sections, last = key.split(".")
        section = changes
        for name in sections:
            section = section.setdefault(name, {})
            if not isinstance(section, dict):
                raise LabError(f"--set {key}: {name} is set as a whole too; keep one of them")
        section[last] = value
    copy = load(scenario)
    for router in copy.plan.routers:
        if router.kind == "pimd":
            router.config = settings.changed(copy.plan, router, changes, Reader(lambda _: "--set"))
    return copy


def _written(value: Any) -> str:
    return f"[{','.join(map(_written, value))}]" if isinstance(value, list) else str(value)
