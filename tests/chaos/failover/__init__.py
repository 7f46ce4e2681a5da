"""A random network with the mechanisms that protect against failures.

Each module of this package turns one mechanism on, with `configure(scenario, rng)`. It is called
for half of the seeds, so that all combinations occur. Its `STATE`, if it has one, names the `show`
topics that must be empty at the end, and says which routers have each.
"""

import pkgutil
from importlib import import_module
from random import Random

from tests.chaos import scenario

MECHANISMS = {
    module.name: import_module(f"{__name__}.{module.name}")
    for module in pkgutil.iter_modules(__path__)
}
STATE = {
    topic: has
    for module in MECHANISMS.values()
    for topic, has in getattr(module, "STATE", {}).items()
}


def make(seed, only=None):
    case = scenario.make(seed)
    choice = Random(f"mechanisms {seed}")
    for name in [only] if only else [name for name in MECHANISMS if choice.random() < 0.5]:
        case = MECHANISMS[name].configure(case, Random(f"{name} {seed}"))
    return case
