"""The list of experiments that `pimlab experiment` can run."""

from netns.experiments import (
    advertisements,
    concerned,
    linkcast,
    recovery,
    relocation,
    switching,
    trees,
)
from netns.experiments.model import Experiment

EXPERIMENTS: dict[str, Experiment] = {
    module.EXPERIMENT.name: module.EXPERIMENT
    for module in (trees, recovery, switching, concerned, relocation, advertisements, linkcast)
}
