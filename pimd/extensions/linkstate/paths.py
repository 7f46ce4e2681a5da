"""The cheapest way for a flow's data to reach this router, over links that can carry it."""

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
    """The sending interface of each link, from the router's neighbour up to the source's router.

    A link counts only if both its ends name each other. What it has reserved for this very flow
    counts as free, because receivers share that. The route ends at the router `to` instead, if that
    is given; and with `gateways`, at a border router if the source is not in the domain.
    """
    by_address = {advert.address: advert for advert in adverts}
    own: defaultdict[Address, list[Advert]] = defaultdict(list)
    for advert in by_address.values():
        own[advert.router].append(advert)
    ends = {
        a.router
        for a in by_address.values()
        for net in a.subnets
        if net.length and net.covers(flow[0])
    }
    if to is not None:
        ends = {to}
    elif gateways and not ends:
        ends = {a.router for a in by_address.values() if EVERYTHING in a.subnets}.difference(avoid)
    waiting: list[tuple[int, int, tuple[Address, ...], Address]] = [(0, 0, (), router)]
    done: set[Address] = set()
    while waiting:
        cost, hops, way, here = heappop(waiting)
        if here in done:
            continue
        done.add(here)
        if way and here in ends:
            return way
        for advert in own[here]:
            for address, _ in advert.neighbors:
                sender = by_address.get(address)
                if sender and address not in avoid and _carries(sender, advert.address, flow, rate):
                    heappush(
                        waiting, (cost + sender.cost, hops + 1, (*way, address), sender.router)
                    )
    return None


def _carries(sender: Advert, to: Address, flow: tuple[Address, Address], rate: int) -> bool:
    shared = sum(reserved for source, group, reserved in sender.flows if (source, group) == flow)
    return sender.available + shared >= rate and any(a == to for a, _ in sender.neighbors)
