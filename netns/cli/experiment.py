"""`pimlab experiment`, which runs one experiment or all, and writes their tables and plots."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from netns.cli.options import at_least
from netns.errors import LabError

if TYPE_CHECKING:
    from netns.experiments import Experiment, Outcome

FAILURES_SHOWN = 5  # the error message lists at most this many failed trials


def register(commands: argparse._SubParsersAction[Any]) -> None:
    summary = "run an experiment on simulated networks, and write its tables and plots"
    parser = commands.add_parser("experiment", help=summary, description=summary)
    parser.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help="an experiment or `all`; without it, they are listed",
    )
    parser.add_argument(
        "--quick", action="store_true", help="run only a few small cases, which takes seconds"
    )
    workers = parser.add_mutually_exclusive_group()
    workers.add_argument(
        "--jobs", type=at_least(1), metavar="N", help="processes (default: one for each core)"
    )
    workers.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    parser.add_argument(
        "--runs", type=at_least(1), metavar="N", help="runs of each case, each with its own seed"
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the first seed (default: 0)"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="default: a new directory, NAME-results"
    )
    parser.add_argument(
        "--format",
        choices=("png", "svg"),
        default="png",
        help="file format of the plots (default: png)",
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="store each finished trial in --out, and skip those that are already stored there",
    )
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from netns.experiments.catalog import EXPERIMENTS

    if arguments.name is None:
        for known in EXPERIMENTS.values():
            print(f"{known.name:<16}{known.summary}")
        return 0
    if arguments.name not in (*EXPERIMENTS, "all"):
        raise LabError(f"no experiment {arguments.name!r}; there is: {', '.join(EXPERIMENTS)}")
    if arguments.resume and arguments.out is None:
        raise LabError("--resume needs --out, the directory in which the trials are stored")
    directory = arguments.out or _unused_path(f"{arguments.name}-results")
    for experiment in EXPERIMENTS.values():
        if arguments.name in (experiment.name, "all"):
            _run_one(experiment, arguments, directory)
    return 0


def _run_one(experiment: Experiment, arguments: argparse.Namespace, directory: Path) -> None:
    from netns.experiments import executors, files, run
    from netns.experiments.journal import Journal

    runs = arguments.runs or (experiment.quick_seeds if arguments.quick else experiment.seeds)
    seeds = range(arguments.seed, arguments.seed + runs)
    if arguments.scheduler:
        workers = executors.cluster(arguments.scheduler)
    else:
        workers = executors.processes(arguments.jobs)
    with workers as executor:
        files.prepare(directory)
        journal_path = directory / f"{experiment.name}-trials.jsonl"
        journal = Journal(journal_path) if arguments.resume else None
        with _progress_bar(experiment.name) as progress:
            outcome = run(
                experiment,
                executor,
                quick=arguments.quick,
                seeds=seeds,
                progress=progress,
                journal=journal,
            )
        written = files.write(outcome, directory, arguments.format)
    if outcome.complete:
        _print_summary(outcome)
    for path in written:
        print(f"wrote {path}")
    if outcome.complete and not files.can_plot():
        print("no plots without matplotlib: pip install 'pimd[plots]'", file=sys.stderr)
    if outcome.failures:
        lines = [f"failed trials: {len(outcome.failures)}", *outcome.failures[:FAILURES_SHOWN]]
        raise LabError("\n  ".join(lines))
    if outcome.interrupted:
        raise KeyboardInterrupt


def _unused_path(stem: str) -> Path:
    paths = (Path(stem if serial == 1 else f"{stem}-{serial}") for serial in count(1))
    return next(path for path in paths if not path.exists())


@contextmanager
def _progress_bar(name: str) -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task(name)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _print_summary(outcome: Outcome) -> None:
    """Print the summary table. A measure's 95% confidence interval is printed in its cell."""
    summary, measures = outcome.summary(), outcome.experiment.measures
    interval_columns = {f"{measure}_ci95" for measure in measures}
    columns = list(
        {column: None for row in summary for column in row if column not in interval_columns}
    )
    table = [columns] + [
        [_cell(row.get(column), row.get(f"{column}_ci95")) for column in columns] for row in summary
    ]
    widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
    for cells in table:
        print("  ".join(map(str.ljust, cells, widths)).rstrip())


def _cell(value: object, margin: float | None) -> str:
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    if value is None:
        text = "-"
    return text if margin is None else f"{text} ± {round(margin, 4):.3g}"
