"""Adds IPv6 streams to a random network, so that the same faults and checks cover both families."""

from dataclasses import replace
from random import Random

from tests.chaos import scenario, together
from tests.chaos.scenario import IPV6_ASM_GROUPS, IPV6_LINKCAST_GROUP, IPV6_SSM_GROUP, SIZES

FULL_SIZE = 1500  # a Register with such a packet has to be fragmented


def make(seed, with_extensions=False, **options):
    """Trees between domains are IPv4 only, so the network has one domain."""
    rng = Random(f"dual stack {seed}")
    if with_extensions:
        case = together.make(seed, domains=1, **options)
    else:
        case = scenario.make(seed, **options)
    config = case.lab["config"] | {"ipv6": True}
    # Router n has the address 2001:db8:255::n, and a group has one digit for that n (RFC 3956).
    number, rp = rng.choice(list(enumerate(case.lab["routers"], 1))[:9])
    groups = (
        *IPV6_ASM_GROUPS,
        IPV6_SSM_GROUP,
        f"ff7e:{number}40:2001:db8:255::1",
        IPV6_ASM_GROUPS[0],
    )
    hosts = list(case.lab["hosts"])
    senders = dict.fromkeys((rng.choice(hosts), group) for group in groups)
    streams = [(*sender, rng.choice([*SIZES, FULL_SIZE])) for sender in senders]
    if with_extensions:
        linkcast = config["linkcast"]
        config["linkcast"] = linkcast | {"groups": [*linkcast["groups"], IPV6_LINKCAST_GROUP]}
        streams.append((rng.choice(hosts), IPV6_LINKCAST_GROUP, rng.choice(SIZES)))
    lab = case.lab | {"config": config}
    return replace(case, lab=lab, streams=case.streams + streams, embedded_rp=rp)
