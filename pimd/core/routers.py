"""Answers the operator's requests for the routers of all address families in one VRF.

The daemon and the simulator both use this, so that they give the same answers.
"""

from collections import Counter
from collections.abc import Iterable, Iterator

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
        """Return the router for the family of these addresses.

        Raise ValueError if that family is off, or if the addresses are of different families.
        """
        family = family_of(address)
        if family not in self.by_family:
            raise ValueError(f"{format_address(address)} is IPv6, which needs ipv6 = true")
        for other in filter(None, others):
            if family_of(other) is not family:
                both = f"{format_address(address)} and {format_address(other)}"
                raise ValueError(f"{both} are not of one address family")
        return self.by_family[family]

    def select(self, group: Address | None, family: Family | None) -> list[Router]:
        """Return the routers that serve a group and a family. None matches every group or family.

        Raise ValueError if the family is off, or if the group is not of that family.
        """
        if group is not None:
            if family and family is not family_of(group):
                raise ValueError(f"{format_address(group)} is not an {family.title} group")
            return [self.of(group)]
        if family and family not in self.by_family:
            raise ValueError(f"{family.title} is off; it needs ipv6 = true")
        return [self.by_family[family]] if family else list(self)

    def show(
        self,
        topic: str,
        group: Address | None = None,
        others: Iterable[str] = (),
        family: Family | None = None,
    ) -> Iterator[Row] | Row:
        """Like `show.show`, for all families. Their rows are joined, and their counters added.

        With IPv6 on, each row begins with the field `family`. The argument `family` limits the
        answer to one family. `others` names the topics that the caller handles itself.
        """
        routers = self.select(group, family)
        # If no router has the topic, the first one raises the error that lists the known topics.
        routers = [router for router in routers if has_topic(router, topic)] or routers[:1]
        answers = [show(router, topic, group, others) for router in routers]
        if len(self.by_family) == 1:
            return answers[0]
        if topic == "counters":
            return total([answer for answer in answers if isinstance(answer, dict)])
        if len(answers) == 1 and isinstance(answers[0], dict):
            return answers[0]
        return (
            {"family": router.family.value} | row
            for router, answer in zip(routers, answers, strict=True)
            for row in ([answer] if isinstance(answer, dict) else answer)
        )


def has_topic(router: Router, topic: str) -> bool:
    return topic in TOPICS or any(topic in extension.topics for extension in router.hooks.all)


def total(counters: list[Row]) -> Row:
    """Add up several answers to `show counters`."""
    totals: dict[str, Counter[str]] = {section: Counter() for section in counters[0]}
    for each in counters:
        for section, counts in each.items():
            totals[section].update(counts)
    return {section: dict(counts) for section, counts in totals.items()}
