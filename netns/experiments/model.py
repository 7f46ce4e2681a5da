"""How an experiment is described."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

Case: TypeAlias = Mapping[str, Any]  # parameters by name; each is a number or a word
Row: TypeAlias = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Figure:
    """The mean of a measure against a parameter, with a line for each value of another column."""

    name: str  # part of a file name
    title: str
    x: str
    y: str
    series: str
    x_label: str
    y_label: str
    where: Case = field(default_factory=dict)  # fixes the columns that are neither x nor series
    log_x: bool = False


@dataclass(frozen=True, kw_only=True)
class Experiment:
    name: str
    summary: str
    # Runs one case with one seed, in any process, so it is a function at the top of a module. In
    # its rows, a column that is not among `measures` is a label, such as the scheme that ran.
    trial: Callable[[Case, int], list[Row]]
    measures: Sequence[str]  # numbers; None where a trial has no value
    cases: Sequence[Case]
    seeds: int  # for each case. Every case gets the same ones, so cases can be compared in pairs
    quick_cases: Sequence[Case]
    quick_seeds: int
    figures: Sequence[Figure] = ()
