"""Runs an experiment's trials on an executor. The outcome is the same with any executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from dataclasses import dataclass
from itertools import product

from netns.errors import LabError
from netns.experiments.journal import Journal
from netns.experiments.model import Case, Experiment, Row
from netns.experiments.statistics import estimate


@dataclass(frozen=True, slots=True)
class Outcome:
    """The results of all the trials of an experiment."""

    experiment: Experiment
    # In the order of cases and seeds. A row has the case's parameters, the seed, the measured
    # values (measures), and the trial's other columns (labels), such as the scheme used.
    rows: list[Row]
    failures: list[str]  # a sentence for each trial that raised an exception
    interrupted: bool

    @property
    def complete(self) -> bool:
        return not (self.failures or self.interrupted)

    def summary(self) -> list[Row]:
        """Return a row for each case and label, with `runs` and the mean of each measure.

        A label is a column of a trial's rows that is not a measure, such as the scheme used.
        The column MEASURE_ci95 holds half the width of the 95% confidence interval.
        """
        measures = self.experiment.measures
        groups: dict[tuple[tuple[str, object], ...], list[Row]] = {}
        for row in self.rows:
            key = tuple(item for item in row.items() if item[0] not in (*measures, "seed"))
            groups.setdefault(key, []).append(row)
        summary = []
        for key, rows in groups.items():
            line: Row = {**dict(key), "runs": len(rows)}
            for measure in measures:
                samples = [row[measure] for row in rows if row.get(measure) is not None]
                line[measure], line[f"{measure}_ci95"] = estimate(samples)
            summary.append(line)
        return summary


def run(
    experiment: Experiment,
    executor: Executor,
    *,
    quick: bool = False,
    seeds: Sequence[int] | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
    journal: Journal | None = None,
) -> Outcome:
    """Run all trials.

    A failed trial does not stop the others, and Ctrl-C keeps the finished ones. With a `journal`,
    the trials that it has are not run again, and the others are added to it as they finish.
    """
    if seeds is None:
        seeds = range(experiment.quick_seeds if quick else experiment.seeds)
    cases = experiment.quick_cases if quick else experiment.cases
    # The future of each trial, by the position of its case and of its seed.
    futures: dict[tuple[int, int], Future[list[Row]]] = {}
    submitted: dict[Future[list[Row]], tuple[Case, int]] = {}
    interrupted = False
    try:
        progress(0, total := len(cases) * len(seeds))
        # Every case runs with one seed before any case runs with the next. An interrupted
        # experiment has then covered all cases equally.
        for (n, seed), (m, case) in product(enumerate(seeds), enumerate(cases)):
            if journal and (stored := journal.get(case, seed)) is not None:
                futures[m, n] = Future()
                futures[m, n].set_result(stored)
            else:
                futures[m, n] = executor.submit(experiment.trial, case, seed)
                submitted[futures[m, n]] = case, seed
        for done, future in enumerate(as_completed(futures.values()), 1):
            if journal and future in submitted and not (future.cancelled() or future.exception()):
                journal.add(*submitted[future], future.result())
            progress(done, total)
    except (KeyboardInterrupt, BrokenExecutor):
        interrupted = True
    finally:
        for future in futures.values():
            future.cancel()
    rows: list[Row] = []
    failures = []
    for (m, n), future in sorted(futures.items()):
        case, seed = cases[m], seeds[n]
        if future.cancelled() or not future.done():
            interrupted = True
        elif (error := future.exception()) is None:
            rows += ({**case, "seed": seed, **row} for row in future.result())
        elif isinstance(error, KeyboardInterrupt | CancelledError):
            interrupted = True
        else:
            failures.append(_failure(case, seed, error))
    return Outcome(experiment, rows, failures, interrupted)


def _failure(case: Case, seed: int, error: BaseException) -> str:
    which = ", ".join(f"{name}={value}" for name, value in {**case, "seed": seed}.items())
    return f"{which}: {error if isinstance(error, LabError) else repr(error)}"
