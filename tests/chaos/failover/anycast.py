"""Makes the RP an Anycast-RP set (RFC 4610) in two of three networks."""

from dataclasses import replace


def with_set(scenario, rng, protocol):
    routers = list(scenario.lab["routers"])
    rp = {"anycast": rng.sample(routers, rng.randint(2, 3)), "protocol": protocol}
    return replace(scenario, lab=scenario.lab | {"rp": rp})


def configure(scenario, rng):
    return with_set(scenario, rng, "pim") if rng.random() < 2 / 3 else scenario
