"""Finds the least-cost path that has enough bandwidth for a flow, with Dijkstra's algorithm."""

from collections import defaultdict
from collections.abc import Collection, Iterable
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
    """The path from `router` to the source's router, as the sending interface of each link.

    A link is used only if both its ends list each other. Bandwidth that it has reserved for this
    same flow counts as available, because receivers share a reservation. If `to` is given, the path
    ends at that router instead. With `gateways`, it ends at a border router if the source is
    outside the domain. The result is None if there is no path.
    """
    by_address = {advert.address: advert for advert in adverts}
    by_router: defaultdict[Address, list[Advert]] = defaultdict(list)
    for advert in by_address.values():
        by_router[advert.router].append(advert)
    ends = {
        each.router
        for each in by_address.values()
        for net in each.subnets
        if net.length and net.covers(flow[0])
    }
    if to is not None:
        ends = {to}
    elif gateways and not ends:
        ends = {
            each.router for each in by_address.values() if EVERYTHING in each.subnets
        }.difference(avoid)
    queue: list[tuple[int, int, tuple[Address, ...], Address]] = [(0, 0, (), router)]
    visited: set[Address] = set()
    while queue:
        cost, hops, path, current = heappop(queue)
        if current in visited:
            continue
        visited.add(current)
        if path and current in ends:
            return path
        for advert in by_router[current]:
            for address, _ in advert.neighbors:
                sender = by_address.get(address)
                if sender and address not in avoid and _carries(sender, advert.address, flow, rate):
                    heappush(queue, (cost + sender.cost, hops + 1, (*path, address), sender.router))
    return None


def _carries(sender: Advert, to: Address, flow: tuple[Address, Address], rate: int) -> bool:
    """Whether the interface `sender` can send the flow at this rate to the neighbour `to`."""
    shared = sum(reserved for source, group, reserved in sender.flows if (source, group) == flow)
    return sender.available + shared >= rate and any(each == to for each, _ in sender.neighbors)
