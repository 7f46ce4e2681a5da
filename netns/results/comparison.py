"""Makes the variants of a lab for `pimlab compare`: one for each combination of settings."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

from netns.errors import LabError
from netns.topology import settings
from netns.topology.document import Document
from netns.topology.file import Scenario, load
from netns.topology.reader import Reader


class Variant(NamedTuple):
    """A lab with one combination of the compared settings applied."""

    settings: dict[str, Any]  # the chosen values, by keys such as "spt.policy"
    scenario: Scenario


def variants(scenario: Scenario, options: Sequence[str]) -> list[Variant]:
    """Return a validated variant for each combination of the values in `options`.

    An option is the argument of one `--set`, such as `spt.policy=never,immediate`.
    """
    choices: dict[str, list[Any]] = {}
    for option in options:
        key, _, written = option.partition("=")
        values = Document(f"[{written}]", f"--set {key}").data  # parsed as a YAML list
        if not (all(key.split(".")) and isinstance(values, list) and values):
            raise LabError(
                f"--set {option}: write a setting and its values, as spt.policy=never,immediate"
            )
        if key in choices:
            raise LabError(f"--set {key} is given twice; list its values together")
        choices[key] = values
    combinations = (dict(zip(choices, each, strict=True)) for each in product(*choices.values()))
    return [Variant(chosen, _with_settings(scenario, chosen)) for chosen in combinations]


def _with_settings(scenario: Scenario, chosen: dict[str, Any]) -> Scenario:
    """Copy a scenario, and override the file's settings on every router of kind pimd."""
    changes: dict[str, Any] = {}
    for key, value in chosen.items():
        *sections, name_in_section = key.split(".")
        section = changes
        for name in sections:
            section = section.setdefault(name, {})
            if not isinstance(section, dict):
                raise LabError(f"--set {key}: {name} is set as a whole too; keep one of them")
        section[name_in_section] = value
    copy = load(scenario)
    for router in copy.plan.routers:
        if router.kind == "pimd":
            router.config = settings.changed(copy.plan, router, changes, Reader(lambda _: "--set"))
    return copy
