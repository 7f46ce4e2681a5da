"""Runs an experiment's trials on an executor. The outcome is the same with any executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from dataclasses import dataclass

from netns.errors import LabError
from netns.experiments.model import Case, Experiment, Row
from netns.experiments.statistics import estimate


@dataclass(frozen=True, slots=True)
class Outcome:
    """The results of all the trials of an experiment."""

    experiment: Experiment
    rows: list[Row]  # case, seed, labels and measures, in the order of cases and seeds
    failures: list[str]  # a sentence for each trial that raised an exception
    interrupted: bool

    @property
    def complete(self) -> bool:
        return not (self.failures or self.interrupted)

    def summary(self) -> list[Row]:
        """Return a row for each case and label, with `runs` and the mean of each measure.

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
) -> Outcome:
    """Run all trials.

    A failed trial does not stop the others, and Ctrl-C keeps the finished ones.
    """
    if seeds is None:
        seeds = range(experiment.quick_seeds if quick else experiment.seeds)
    cases = experiment.quick_cases if quick else experiment.cases
    trials = [(case, seed) for case in cases for seed in seeds]
    futures: list[Future[list[Row]]] = []
    interrupted = False
    try:
        progress(0, len(trials))
        for case, seed in trials:
            futures.append(executor.submit(experiment.trial, case, seed))
        for done, _ in enumerate(as_completed(futures), 1):
            progress(done, len(trials))
    except (KeyboardInterrupt, BrokenExecutor):
        interrupted = True
    finally:
        for future in futures:
            future.cancel()
    rows: list[Row] = []
    failures = []
    for (case, seed), future in zip(trials, futures, strict=False):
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
