"""Protected flows: every group on every router, with or without link state."""

from dataclasses import replace

STATE = {"protect": lambda config: config.protect.groups}


def configure(scenario, rng):
    # A long timeout keeps the sampling of the counters cheap.
    settings = {"groups": ["224.0.0.0/4"], "link_state": rng.random() < 0.8, "timeout": "4s"}
    lab = scenario.lab
    config = lab["config"] | {"protect": settings}
    if rng.random() < 0.25:
        config["forwarding"] = "ipmr"
    routing = lab["routing"] | {"ecmp": lab["routing"].get("ecmp") or rng.random() < 0.5}
    return replace(scenario, lab=lab | {"config": config, "routing": routing})
