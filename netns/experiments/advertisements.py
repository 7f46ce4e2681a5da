"""Compares the link-state load of one flat network and of 13 domains (Kato et al., section 4).

docs/domains.md cites the paper. A `flat` network has the same routers and links as a `divided` one,
but no domains.

The topology is our own, because the paper's figure 11 was not available. Receivers at leaf routers
reserve bandwidth one after another. The experiment counts the Link State messages and BGP UPDATEs
that the routers then send and receive, and reports the mean for a router.

In the cases with `simulation` 1 there is one sender. With 2, each domain has a sender.
"""

from random import Random
from typing import Any

from netns.errors import LabError
from netns.experiments.model import Case, Experiment, Figure, Row
from netns.lab import Lab

# Each domain has 24 numbered routers: a ring of four core routers, nine edge routers, and the
# paper's eleven leaves. EDGE and LEAVES map each router to its neighbour toward the core.
CORE = (8, 9, 16, 17)
EDGE = {2: 8, 4: 8, 6: 9, 7: 9, 10: 16, 11: 16, 20: 17, 21: 17, 22: 8}
LEAVES = {1: 2, 3: 2, 5: 4, 12: 6, 13: 7, 14: 10, 15: 11, 18: 20, 19: 21, 23: 22, 24: 22}
BORDERS = (4, 7, 11, 21)  # a domain's links to other domains use these routers in turn
# Domain A is linked to B to E, which form a ring and have two stub domains each.
DOMAINS = "ABCDEFGHIJKLM"
DOMAIN_LINKS = (
    "AB",
    "AC",
    "BC",
    "AD",
    "CD",
    "AE",
    "DE",
    "BE",
    "BF",
    "BG",
    "CH",
    "CI",
    "DJ",
    "DK",
    "EL",
    "EM",
)
COUNTED_MESSAGES = ("link-state", "bgp-update")
# A row is recorded after each of these numbers of requests.
CHECKPOINTS = (1, 2, 5, 10, 20, 50, 100, 140, 200)
REQUEST_INTERVAL = 0.3  # seconds; long enough that no two requests share an advertisement


def trial(case: Case, seed: int) -> list[Row]:
    rng, domains = Random(f"advertisements {seed}"), DOMAINS[: case["domains"]]
    senders = (
        ["D13"] if case["simulation"] == 1 else [f"{d}{rng.choice([*LEAVES])}" for d in domains]
    )
    leaves = [f"{domain}{leaf}" for domain in domains for leaf in LEAVES]
    # A request is a receiver's router and the position of a sender in `senders`.
    requests = [(leaf, n) for leaf in leaves for n, sender in enumerate(senders) if leaf != sender]
    rng.shuffle(requests)
    lab = _network(domains, case["network"] == "divided")
    lab["hosts"] = {f"at-{leaf}": leaf for leaf in leaves}
    rows, requests = [], requests[: case["requests"]]
    with Lab(lab, sim=True, seed=seed) as net:
        net.run("2s")
        before = _count_messages(net)
        for count, (leaf, n) in enumerate(requests, 1):
            net.join(f"at-{leaf}", f"232.1.1.{n + 1}", f"at-{senders[n]}", reserve="1mbit")
            net.run(REQUEST_INTERVAL)
            states = [r["state"] for r in net.show(leaf, "reservations") if r["kind"] == "request"]
            if set(states) != {"reserved"}:
                raise LabError(f"{leaf}'s requests are {states}")
            if count in CHECKPOINTS or count == len(requests):
                per_router = (
                    (now - then) / len(net.plan.routers)
                    for now, then in zip(_count_messages(net), before, strict=True)
                )
                link_state, updates = per_router
                rows.append(
                    {"receivers": count, "messages": link_state + updates, "bgp_updates": updates}
                )
    return rows


def _network(domains: str, divided: bool) -> dict[str, Any]:
    inner = [*zip(CORE, (*CORE[1:], CORE[0]), strict=True), *EDGE.items(), *LEAVES.items()]
    pairs = [(f"{domain}{a}", f"{domain}{b}") for domain in domains for a, b in inner]
    borders_used = dict.fromkeys(domains, 0)
    for ends in (pair for pair in DOMAIN_LINKS if set(pair) <= set(domains)):
        one, other = (f"{domain}{BORDERS[borders_used[domain] % len(BORDERS)]}" for domain in ends)
        pairs.append((one, other))
        borders_used |= {domain: borders_used[domain] + 1 for domain in ends}
    routers = {
        f"{domain}{n}": {"domain": number} if divided else None
        for number, domain in enumerate(domains, 1)
        for n in range(1, 25)
    }
    links = [{"between": list(pair), "rate": "100mbit", "delay": "1ms"} for pair in pairs]
    return {"routers": routers, "links": links, "config": {"qos": {"enabled": True}}}


def _count_messages(net: Lab) -> list[int]:
    """For each type in COUNTED_MESSAGES, how many messages all routers have sent and received."""
    counters = [net.show(router.name, "counters") for router in net.plan.routers]
    directions = [each[direction] for each in counters for direction in ("sent", "received")]
    return [sum(direction.get(name, 0) for direction in directions) for name in COUNTED_MESSAGES]


def _cases(domains: int, requests: int) -> list[Case]:
    return [
        {"simulation": simulation, "network": network, "domains": domains, "requests": requests}
        for simulation in (1, 2)
        for network in ("flat", "divided")
    ]


EXPERIMENT = Experiment(
    name="advertisements",
    summary="link-state messages for each router, in a flat network and in one of 13 domains",
    trial=trial,
    measures=("messages", "bgp_updates"),
    cases=_cases(13, 200),
    seeds=3,
    quick_cases=_cases(4, 5),
    quick_seeds=1,
    figures=[
        Figure(
            name=f"simulation-{simulation}",
            title=title,
            x="receivers",
            y="messages",
            series="network",
            x_label="receivers",
            y_label="messages handled by one router",
            where={"simulation": simulation},
        )
        for simulation, title in ((1, "One sender"), (2, "A sender in each domain"))
    ],
)
