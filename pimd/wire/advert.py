"""What a router says of one of its interfaces. PIM or an OSPF opaque LSA carries these bytes."""

import struct

from msgspec import Struct
from msgspec.structs import replace

from pimd.wire.address import BITS, Address, Prefix
from pimd.wire.errors import DecodeError

UNLIMITED = 2**64 - 1  # bits a second
UNKNOWN_DELAY = 2**32 - 1

_IPV4 = 0x0100
_HEAD = struct.Struct("!HHIIQQHHHxx")
_SUBNET = struct.Struct("!IB3x")
_NEIGHBOR = struct.Struct("!II")
_FLOW = struct.Struct("!IIQ")


class Advert(Struct, frozen=True):
    """Bandwidths are for data that leaves by the interface. Without subnets, it is withdrawn."""

    router: Address  # its ID
    address: Address
    cost: int = 1
    reservable: int = UNLIMITED
    available: int = UNLIMITED
    subnets: tuple[Prefix, ...] = ()
    neighbors: tuple[tuple[Address, int], ...] = ()  # each with the microseconds to reach it
    flows: tuple[tuple[Address, Address, int], ...] = ()  # source, group and reserved rate

    @property
    def key(self) -> tuple[Address, Address]:
        return self.router, self.address


def encode(advert: Advert) -> bytes:
    lists = advert.subnets, advert.neighbors, advert.flows
    fields = advert.cost, *advert.key, advert.reservable, advert.available, *map(len, lists)
    items = (
        form.pack(*item)
        for form, listed in zip((_SUBNET, _NEIGHBOR, _FLOW), lists, strict=True)
        for item in listed
    )
    return _HEAD.pack(_IPV4, *fields) + b"".join(items)


def fitted(advert: Advert, size: int) -> Advert:
    """The advert cut to a size. It loses flows first, then neighbours, then subnets."""
    room = size - _HEAD.size
    subnets = advert.subnets[: room // _SUBNET.size]
    room -= len(subnets) * _SUBNET.size
    neighbors = advert.neighbors[: room // _NEIGHBOR.size]
    room -= len(neighbors) * _NEIGHBOR.size
    flows = advert.flows[: room // _FLOW.size]
    return replace(advert, subnets=subnets, neighbors=neighbors, flows=flows)


def decode(data: bytes) -> Advert:
    if len(data) < _HEAD.size:
        raise DecodeError("truncated", f"{len(data)} bytes are too few for a link's state")
    family, cost, router, address, reservable, available, *counts = _HEAD.unpack_from(data)
    if family != _IPV4:
        raise DecodeError("bad-family", f"a link's state in address family {family >> 8}")
    lists, at = [], _HEAD.size
    for form, count in zip((_SUBNET, _NEIGHBOR, _FLOW), counts, strict=True):
        end = at + form.size * count
        if end > len(data):
            raise DecodeError("truncated", "a link's state that ends before its lists do")
        lists.append(tuple(form.iter_unpack(data[at:end])))
        at = end
    subnets, neighbors, flows = lists
    if any(length > BITS for _, length in subnets):
        raise DecodeError("bad-mask", "a link's subnet")
    prefixes = tuple(Prefix.of(*subnet) for subnet in subnets)
    return Advert(router, address, cost, reservable, available, prefixes, neighbors, flows)
