"""A random network with every extension on, in one domain or in several."""

from dataclasses import replace
from random import Random

from tests.chaos import scenario
from tests.chaos.scenario import (
    ASM_GROUPS,
    IPV6_LINKCAST_GROUP,
    LINKCAST_GROUP,
    SIZES,
    SSM_GROUP,
    Scenario,
)

# Some of the extensions' timers are fixed, so short PIM timers need an extra margin.
PACE = replace(scenario.SHORT, pps=5, margin=40)
SETTINGS = {
    "spt": {"policy": "coordinated", "retry": "3s", "rest": "10s", "hold_down": "5s"},
    "qos": {"enabled": True, "retry": "3s", "refresh": "2s"},
    "relocation": {"enabled": True, "interval": "4s", "refresh": "1s"},
    "linkcast": {"groups": [f"{LINKCAST_GROUP}/32"], "refresh": "1s"},
    "recovery": {"scheme": "complete"},
}
MESSAGES = ["qos-join", "qos-confirm", "join-nack", "link-state", "switch-ack", "new-rp"]
MESSAGES += ["rp-confirm", "linkcast-join"]
SESSIONS = {"interdomain": {"hold_time": "3s", "retry": "1s"}}


def make(seed, routers=None, domains=None):
    rng = Random(f"together {seed}")
    domains = domains or rng.choice([1, 1, 2, 3])
    members = [
        [f"{letter}{n + 1}" for n in range(routers // domains if routers else _size(rng, domains))]
        for letter in "abcd"[:domains]
    ]
    hosts = [f"h{n + 1}" for n in range(rng.randint(4, 7))]
    links, rps = [], []
    for number, own in enumerate(members):
        inner = scenario.connect(rng, own, lans=rng.randint(0, 2))
        links += inner + scenario.attach(rng, hosts[number::domains], own, inner)
        rps += rng.sample(own, rng.randint(2, 3))
        for _ in range(rng.randint(1, 2) if number else 0):
            links.append([rng.choice(own), rng.choice(rng.choice(members[:number]))])
    written = [scenario.link(rng, f"l{n + 1}", ends) for n, ends in enumerate(links)]
    lab = {
        "name": f"together-{seed}",
        "routers": {
            router: {"domain": number} if domains > 1 else {}
            for number, own in enumerate(members, 1)
            for router in own
        },
        "hosts": dict.fromkeys(hosts),
        "links": [link | {"rate": f"{rng.randint(3, 10)}mbit"} for link in written],
        "rp": rps,
        "routing": {"convergence": rng.choice(["0s", "20ms", "500ms"])},
        "config": PACE.config() | SETTINGS | (SESSIONS if domains > 1 else {}),
    }
    groups = *ASM_GROUPS, SSM_GROUP, LINKCAST_GROUP, ASM_GROUPS[0]
    senders = dict.fromkeys((rng.choice(hosts), group) for group in groups)
    return Scenario(PACE, lab, [(*sender, rng.choice(SIZES)) for sender in senders], together=True)


def requirements(rng, group):
    """Return random reservations and requirements for a join. Some cannot be met."""
    asked = {}
    if group not in (LINKCAST_GROUP, IPV6_LINKCAST_GROUP) and rng.random() < 0.4:
        asked["reserve"] = f"{rng.randint(1, 6)}mbit"
    if not scenario.is_ssm(group) and rng.random() < 0.6:
        asked["max_delay"] = f"{rng.randint(2, 25)}ms"
    return asked


def _size(rng, domains):
    return rng.randint(5, 10) if domains == 1 else rng.randint(4, 5)
