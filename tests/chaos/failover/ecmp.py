"""Equal-cost routes, with trees spread over them."""

from dataclasses import replace

STATE = {"ecmp": lambda config: config.ecmp.enabled}


def configure(scenario, rng):
    lab = scenario.lab
    changes = {
        "config": lab["config"] | {"ecmp": {"enabled": True}},
        "routing": lab["routing"] | {"ecmp": True},
    }
    if rng.random() < 0.5:  # random costs are seldom equal
        changes["links"] = [link | {"cost": 1} for link in lab["links"]]
    return replace(scenario, lab=lab | changes)
