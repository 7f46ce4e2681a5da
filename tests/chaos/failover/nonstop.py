"""Most routers keep forwarding while their daemons are killed or restarted."""

from copy import deepcopy
from dataclasses import replace


def configure(scenario, rng):
    lab = deepcopy(scenario.lab)
    # The second time is too short for some outages, and the third outlasts the neighbours' timers.
    times = 2 * scenario.timers.hello + 1, 3, 5 * scenario.timers.hello
    for router in lab["routers"].values():
        if rng.random() < 0.8:
            router["config"]["nonstop"] = {"enabled": True, "hold_time": f"{rng.choice(times):g}s"}
    return replace(scenario, lab=lab)
