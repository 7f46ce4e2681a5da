"""The data classes that describe an experiment and its figures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

Case: TypeAlias = Mapping[str, Any]  # parameters by name; each is a number or a word
Row: TypeAlias = dict[str, Any]  # one row of results, by column name


@dataclass(frozen=True, kw_only=True)
class Figure:
    """A plot of a measure's mean against a parameter, with one line for each value of `series`.

    `x`, `y` and `series` are column names, and `y` is the measure. A mean is taken over all runs
    that match `where`. Without `x`, the plot shows the distribution of the measure instead: one
    point for each run, in ascending order of `y`.
    """

    name: str  # part of a file name
    title: str
    x: str | None
    y: str
    series: str
    x_label: str
    y_label: str
    where: Case = field(default_factory=dict)  # selects the runs, by the values of their columns
    log_x: bool = False


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """An experiment: what to run, what it measures, and what to plot."""

    name: str
    summary: str
    # Runs one case with one seed. It may run in another process, so it must be a module-level
    # function. In its rows, a column that is not in `measures` is a label, such as the scheme used.
    trial: Callable[[Case, int], list[Row]]
    measures: Sequence[str]  # column names; a value is a number, or None if a trial has none
    cases: Sequence[Case]
    seeds: int  # the number of seeds; all cases use the same ones, to allow paired comparisons
    quick_cases: Sequence[Case]  # with --quick, this and `quick_seeds` replace the two above
    quick_seeds: int
    figures: Sequence[Figure] = ()
