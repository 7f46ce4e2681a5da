"""Makes the RP an Anycast-RP set whose members are an MSDP mesh group, in half of the networks."""

from dataclasses import replace

from pimd.extensions.msdp.settings import MsdpSettings
from tests.chaos.failover.anycast import with_set

STATE = {"sa-cache": lambda config: MsdpSettings.of(config).active_peers}


def configure(scenario, rng):
    if rng.random() < 0.5:
        return scenario
    scenario = with_set(scenario, rng, "msdp")
    period = scenario.timers.join_prune  # 60 s with the RFCs' timers
    msdp = {
        "encapsulate": rng.random() < 0.5,
        "sa_advertisement_period": f"{period:g}s",
        "sa_state_period": f"{2.5 * period:g}s",
        "keepalive_period": f"{period:g}s",
        "hold_time": f"{max(3, 1.25 * period):g}s",
        "connect_retry": f"{max(1, period / 12):g}s",
    }
    config = scenario.lab["config"] | {"msdp": msdp}
    return replace(scenario, lab=scenario.lab | {"config": config})
