"""Seeded experiments on simulated networks.

An `Experiment` is data: its cases, a function that runs one case with one seed, and its figures.
`run` spreads the trials over any `concurrent.futures` executor, and `files` writes what came out.
To add an experiment, write a module like `trees` and name it in `catalog`.
"""

from netns.experiments.model import Case, Experiment, Figure, Row
from netns.experiments.runner import Outcome, run

__all__ = ["Case", "Experiment", "Figure", "Outcome", "Row", "run"]
