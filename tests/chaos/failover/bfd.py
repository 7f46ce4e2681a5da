"""BFD on most routers, with intervals that suit the scenario's timers."""

from copy import deepcopy
from dataclasses import replace


def configure(scenario, rng):
    lab = deepcopy(scenario.lab)
    for router in lab["routers"].values():
        # A failure is found before the holdtime of 3.5 Hello periods has passed.
        transmit, receive = (f"{scenario.timers.hello * rng.uniform(0.3, 0.8):.3f}s" for _ in "tr")
        router["config"]["bfd"] = {
            "enabled": rng.random() < 0.95,
            "transmit_interval": transmit,
            "receive_interval": receive,
            "multiplier": rng.choice([2, 3]),
        }
    return replace(scenario, lab=lab)
