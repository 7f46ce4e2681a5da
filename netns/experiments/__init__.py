"""Repeatable experiments on simulated networks.

An `Experiment` consists of its cases, a function that runs one case with one seed (a trial), and
its figures. `run` distributes the trials over any `concurrent.futures` executor, and `files` writes
the outcome. To add an experiment, write a module like `trees` and list it in `catalog`.
"""

from netns.experiments.model import Case, Experiment, Figure, Row
from netns.experiments.runner import Outcome, run

__all__ = ["Case", "Experiment", "Figure", "Outcome", "Row", "run"]
