"""Answers the operator's requests for the routers of all address families in one VRF.

The daemon and the simulator both use this, so that they give the same answers.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

from pimd.core.router import Router
from pimd.core.show import TOPICS, Row, show
from pimd.wire.address import Address, Family, family_of, format_address


class Routers:
    """One `Router` for each address family that is on. IPv4 comes first, and is always on."""

    def __init__(self, routers: Iterable[Router]) -> None:
        self.by_family: dict[Family, Router] = {router.family: router for router in routers}

    def __iter__(self) -> Iterator[Router]:
        return iter(self.by_family.values())

    def of(self, address: Address, *others: Address | None) -> Router:
        """Return the router for some addresses. Raise ValueError if there is none."""
        family = family_of(address)
        if family not in self.by_family:
            raise ValueError(f"{format_address(address)} is IPv6, which needs ipv6 = true")
        for other in filter(None, others):
            if family_of(other) is not family:
                both = f"{format_address(address)} and {format_address(other)}"
                raise ValueError(f"{both} are not of one address family")
        return self.by_family[family]

    def show(
        self, topic: str, group: Address | None = None, others: Iterable[str] = ()
    ) -> Iterator[Row] | Row:
        """Like `show.show`, for all families. Their rows are joined, and their counters added."""
        routers = list(self) if group is None else [self.of(group)]
        # If no router has the topic, the first one raises the error that lists the known topics.
        routers = [router for router in routers if _has_topic(router, topic)] or routers[:1]
        answers = [show(router, topic, group, others) for router in routers]
        if len(answers) == 1:
            return answers[0]
        if topic == "counters":
            return _sum([answer for answer in answers if isinstance(answer, dict)])
        return chain(*([answer] if isinstance(answer, dict) else answer for answer in answers))


def _has_topic(router: Router, topic: str) -> bool:
    return topic in TOPICS or any(topic in extension.topics for extension in router.hooks.all)


def _sum(counters: list[Row]) -> Row:
    totals: dict[str, Counter[str]] = {section: Counter() for section in counters[0]}
    for each in counters:
        for section, counts in each.items():
            totals[section].update(counts)
    return {section: dict(counts) for section, counts in totals.items()}
