"""The experiments that `pimlab experiment` knows."""

from netns.experiments import recovery, trees
from netns.experiments.model import Experiment

EXPERIMENTS: dict[str, Experiment] = {
    experiment.name: experiment for experiment in (trees.EXPERIMENT, recovery.EXPERIMENT)
}
