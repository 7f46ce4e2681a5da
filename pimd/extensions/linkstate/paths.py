"""Finds the least-cost path that has enough bandwidth for a flow, with Dijkstra's algorithm."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from heapq import heappop, heappush

from pimd.extensions.advert import Advert
from pimd.wire.address import EVERYTHING, Address


def route(
    adverts: Iterable[Advert],
    router: Address,
    flow: tuple[Address, Address],
    rate: int,
    avoid: Collection[Address],
    *,
    to: Address | None = None,
    gateways: bool = False,
) -> tuple[Address, ...] | None:
    """Return the path from `router` to the router of the flow's source, or None if there is none.

    For each link, the path has the ID of the upstream interface, which sends the flow. An
    interface's ID is an address: in IPv4, its primary address (see `interface_ids` for IPv6).

    A link is used only if its two ends list each other as neighbours, and it has `rate` bit/s
    available. Bandwidth that is already reserved on the link for this same flow counts as
    available, because receivers share a reservation. `avoid` has the IDs of interfaces that must
    not be used, and of border routers at which the path must not end.

    If `to` is given, the path ends at that router instead. If `gateways` is true and the source is
    outside the domain, the path ends at a gateway: a border router, which advertises 0.0.0.0/0.
    """
    by_address = {advert.address: advert for advert in adverts}
    by_router: defaultdict[Address, list[Advert]] = defaultdict(list)
    for advert in by_address.values():
        by_router[advert.router].append(advert)
    source, _ = flow
    targets = {
        each.router
        for each in by_address.values()
        for subnet in each.subnets
        if subnet.length > 0 and subnet.covers(source)
    }
    if to is not None:
        targets = {to}
    elif gateways and not targets:
        targets = {
            each.router for each in by_address.values() if EVERYTHING in each.subnets
        }.difference(avoid)
    queue: list[tuple[int, int, tuple[Address, ...], Address]] = [(0, 0, (), router)]
    visited: set[Address] = set()
    while queue:
        cost, hops, path, current = heappop(queue)
        if current in visited:
            continue
        visited.add(current)
        if path and current in targets:
            return path
        for advert in by_router[current]:
            for address, _ in advert.neighbors:
                sender = by_address.get(address)
                if (
                    sender
                    and address not in avoid
                    and _can_carry(sender, advert.address, flow, rate)
                ):
                    heappush(queue, (cost + sender.cost, hops + 1, (*path, address), sender.router))
    return None


def known_part(
    adverts: Iterable[Advert], routers: Sequence[Address], flow: tuple[Address, Address]
) -> tuple[Address, int]:
    """Return the first router of the known part of a path, and the cost of that part.

    `routers` is a path of router IDs in the direction of the flow. Its known part is found by going
    back from the last router for as long as the advertisements show a link. If two routers have
    several links, one with a reservation for the flow is preferred, and then the cheapest.
    """
    by_router: defaultdict[Address, list[Advert]] = defaultdict(list)
    for advert in adverts:
        by_router[advert.router].append(advert)
    current, cost = routers[-1], 0
    for upstream in reversed(routers[:-1]):
        addresses = {advert.address for advert in by_router[current]}
        senders = [
            s for s in by_router[upstream] if any(each in addresses for each, _ in s.neighbors)
        ]
        if not senders:
            break
        sender = min(senders, key=lambda each: (not reserved_rate(each, flow), each.cost))
        current, cost = upstream, cost + sender.cost
    return current, cost


def reserved_rate(advert: Advert, flow: tuple[Address, Address]) -> int:
    """The bit/s that an advertisement lists as reserved for a flow, or 0."""
    return sum(rate for source, group, rate in advert.flows if (source, group) == flow)


def _can_carry(sender: Advert, to: Address, flow: tuple[Address, Address], rate: int) -> bool:
    """Whether the interface `sender` can send the flow at this rate to the neighbour `to`."""
    shared = reserved_rate(sender, flow)
    return sender.available + shared >= rate and any(each == to for each, _ in sender.neighbors)
