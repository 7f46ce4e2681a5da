"""The link advertisement, in which a router describes one of its interfaces.

A PIM Link State message or an OSPF opaque LSA carries it. docs/protocol.md shows the format.
"""

from functools import lru_cache
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from pimd.wire.address import IPV4, Address, Family, Prefix
from pimd.wire.errors import DecodeError
from pimd.wire.pim.fields import (
    AddressFamily,
    Count,
    Entry,
    Integer,
    Padding,
    PlainAddress,
    Reader,
    Repeated,
)

UNLIMITED = 2**64 - 1  # the bandwidth, in bit/s, that stands for "no limit"
UNKNOWN_DELAY = 2**32 - 1  # the delay that stands for "not measured"
# The number of results that `encode` and `decode` each cache. Caching helps because flooding sends
# the same advertisement to every neighbour, and receives it from every neighbour.
CACHED = 256


class Advert(Struct, frozen=True):
    """A link advertisement. An advertisement without subnets withdraws the link.

    `address` is the interface's ID (see `interface_ids`). `reservable` is the bandwidth that flows
    of both families may reserve in total, and `available` is the part that is still free. Both are
    in bit/s, and apply to data that is sent out of the interface.
    """

    router: Address  # the router ID
    address: Address
    cost: int = 1
    reservable: int = UNLIMITED
    available: int = UNLIMITED
    subnets: tuple[Prefix, ...] = ()
    # For each neighbour, its interface's ID and the delay to it in microseconds.
    neighbors: tuple[tuple[Address, int], ...] = ()
    flows: tuple[tuple[Address, Address, int], ...] = ()  # source, group and reserved bit/s

    @property
    def key(self) -> tuple[Address, Address]:
        return self.router, self.address


class _AdvertEntry(Entry):
    """The wire format of an `Advert`, with the checks that the field list cannot express."""

    def read(self, reader: Reader) -> Any:
        return decode(bytes(reader.take(len(reader.data) - reader.at)), reader.family)

    def write_in(self, family: Family, value: Any) -> bytes:
        return encode(value, family)

    def read_checked(self, reader: Reader) -> Advert:
        """Decode an advertisement, with errors that say which part of a message is at fault."""
        family = reader.family
        if (size := len(reader.data)) < self.fixed_size_in(family):
            raise DecodeError("truncated", f"{size} bytes are too few for a link's state")
        try:
            advert: Advert = super().read(reader)
        except DecodeError as error:
            details = {
                "truncated": "a link's state that ends before its lists do",
                "bad-family": f"a link's state in address family {reader.data[0]}",
            }
            raise DecodeError(error.reason, details[error.reason]) from None
        if any(subnet.length > family.bits for subnet in advert.subnets):
            raise DecodeError("bad-mask", "a link's subnet")
        return replace(advert, subnets=tuple(family.prefix(*subnet) for subnet in advert.subnets))

    def to_json(self, value: Advert) -> Any:
        """Convert to JSON. Unlimited rates and unknown delays are null. A subnet is a string."""
        row = super().to_json(value) | {"subnets": list(map(str, value.subnets))}
        if value.reservable == UNLIMITED:
            row["reservable"] = row["available"] = None
        for neighbor in row["neighbors"]:
            if neighbor["delay_us"] == UNKNOWN_DELAY:
                neighbor["delay_us"] = None
        return row


# The wire format. `layer` gives a name for scapy, and `filter` and `label` are for Wireshark.
_SUBNET = Entry(
    Prefix,
    PlainAddress("address", filter="subnet"),
    Integer("length", 1, default=24, layer="mask_length", filter="prefix_length"),
    Padding(size=3),
    layer="PIMLinkSubnet",
)
_NEIGHBOR = Entry(
    tuple,
    PlainAddress("address", filter="neighbor", label="Neighbour"),
    Integer("delay_us", 4, default=UNKNOWN_DELAY, filter="delay", label="Delay (microseconds)"),
    layer="PIMLinkNeighbor",
)
_FLOW = Entry(
    tuple,
    PlainAddress("source"),
    PlainAddress("group"),
    Integer("rate", 8, label="Rate (bit/s)"),
    layer="PIMLinkFlow",
)
ADVERT = _AdvertEntry(
    Advert,
    AddressFamily(),
    Integer("cost", 2, default=1),
    PlainAddress("router", label="Router ID"),
    PlainAddress("address", label="Interface address"),
    Integer("reservable", 8, default=UNLIMITED, label="Reservable (bit/s)"),
    Integer("available", 8, default=UNLIMITED, label="Available (bit/s)"),
    Count("subnets", 2, layer="subnet_count"),
    Count("neighbors", 2, layer="neighbor_count"),
    Count("flows", 2, layer="flow_count"),
    Padding(size=2),
    Repeated("subnets", _SUBNET),
    Repeated("neighbors", _NEIGHBOR),
    Repeated("flows", _FLOW),
    title="Link {address}",
)


@lru_cache(CACHED)
def encode(advert: Advert, family: Family = IPV4) -> bytes:
    return Entry.write_in(ADVERT, family, advert)


@lru_cache(CACHED)
def decode(data: bytes, family: Family = IPV4) -> Advert:
    """Read an advertisement. Raises DecodeError."""
    return ADVERT.read_checked(Reader(data, family))


def fitted(advert: Advert, size: int, family: Family = IPV4) -> Advert:
    """Shorten an advertisement to `size` bytes.

    Flows are left out first, then neighbours, then subnets.
    """
    remaining = size - ADVERT.fixed_size_in(family)
    subnets = advert.subnets[: remaining // _SUBNET.fixed_size_in(family)]
    remaining -= len(subnets) * _SUBNET.fixed_size_in(family)
    neighbors = advert.neighbors[: remaining // _NEIGHBOR.fixed_size_in(family)]
    remaining -= len(neighbors) * _NEIGHBOR.fixed_size_in(family)
    flows = advert.flows[: remaining // _FLOW.fixed_size_in(family)]
    return replace(advert, subnets=subnets, neighbors=neighbors, flows=flows)
