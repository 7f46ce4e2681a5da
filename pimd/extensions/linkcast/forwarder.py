"""Linkcast's forwarding in Python. The simulator runs it, and linkcast.c must behave the same."""

from collections import Counter, OrderedDict
from collections.abc import Iterator
from itertools import count

from pimd.extensions.linkcast import encapsulation
from pimd.extensions.linkcast.requests import (
    Decapsulate,
    Encapsulate,
    LinkcastChange,
    VirtualLink,
    VirtualLinks,
)
from pimd.wire import checksum, ip, pim
from pimd.wire.address import Address
from pimd.wire.errors import DecodeError

# The reasons for dropping a packet, in the order of `enum fault` in linkcast.c.
REASONS = (
    *("bad-header", "truncated", "bad-pointer", "loop"),
    *("unknown-link", "not-a-neighbor", "ttl", "too-big", "no-member"),
)

# The number of packets that are remembered to detect duplicates. It is the size of the table in
# digest.h, which has 8192 sets of 7 digests.
DIGESTS = 8192 * 7

Key = tuple[Address, Address]  # source and group
Copy = tuple[int, bytes]  # an interface, and the IP packet to put on it

_IDENTIFICATIONS = count()
_UDP, _ICMPV6 = 17, 58
_MLD_TYPES = 130, 131, 132, 143


def fragments(packet: bytes, room: int) -> list[bytes]:
    """Split a packet into fragments of at most `room` bytes.

    DF is ignored, because RFC 1122 forbids an ICMP error in answer to a multicast packet. An IPv6
    packet that is too large gives no fragments.
    """
    head = ip.header(packet)
    if head.length <= room:
        return [packet]
    if ip.is_ipv6(packet):
        return []
    # With DF set, a sender may leave the identification at 0. Fragments need one from 1 to 65535.
    number = head.identification or next(_IDENTIFICATIONS) % 0xFFFF + 1
    # The mask 0x3FFF clears the DF flag. The last two bytes are the checksum, to be filled in.
    fields = number.to_bytes(2) + (head.fragment & 0x3FFF).to_bytes(2) + packet[8:10] + bytes(2)
    header = checksum.fill(packet[:4] + fields + packet[12 : head.size], 10)
    return ip.fragment(header + ip.finished(packet)[head.size :], room)


def _digest(packet: bytes) -> bytes:
    """For IPv4, the parts of the packet that digest4.h hashes. For IPv6, the packet's digest.

    The parts are the IP header's length, identification, fragment field, protocol and addresses,
    and the first 48 and last 8 bytes of the payload. The UDP checksum is left out.
    """
    if ip.is_ipv6(packet):
        return ip.identity(packet).to_bytes(8)
    head = ip.header(packet)
    payload = packet[head.size :]
    first = payload[:48]
    if head.protocol == _UDP and not head.offset:
        first = first[:6] + first[8:]
    last = payload[-8:] if len(payload) > 48 else b""
    return packet[2:8] + packet[9:10] + packet[12:20] + first + last


def _check_ipv6_data(packet: bytes) -> None:
    """Raise DecodeError if a packet has unreadable extension headers, or is MLD or PIM."""
    try:
        head = ip.validate(packet)
    except DecodeError as error:
        raise DecodeError("bad-header", str(error)) from None
    first_byte = b"" if head.offset else packet[head.size : head.size + 1]
    is_mld = head.protocol == _ICMPV6 and first_byte and first_byte[0] in _MLD_TYPES
    if is_mld or head.protocol == pim.PROTOCOL:
        raise DecodeError("bad-header", "MLD or PIM inside a Linkcast packet")


class Forwarder:
    """One router's Linkcast tables, and the forwarding of packets by them."""

    def __init__(self) -> None:
        self.sources: dict[Key, Encapsulate] = {}
        self.members: dict[Key, frozenset[int]] = {}  # the interfaces that have local members
        # Packet counts, by flow and by whether they were encapsulated (True) or delivered (False).
        self.packets: Counter[tuple[Key, bool]] = Counter()
        self.dropped: Counter[str] = Counter()
        # The IPv6 packets whose source must get a Packet Too Big, each with the MTU to report.
        self.too_big: list[tuple[bytes, int]] = []
        self._links: dict[int, VirtualLink] = {}  # by ID
        # The same links, by interface and the neighbour's station number (its number on that link).
        self._incoming_links: dict[tuple[int, int], VirtualLink] = {}
        self._own_stations: dict[int, int] = {}  # by interface
        # For `_is_duplicate`: the origin of each delivered packet, by its digest. It is None if the
        # packet has come twice from one origin.
        self._origins: OrderedDict[bytes, int | None] = OrderedDict()

    def apply(self, change: LinkcastChange) -> None:
        """Update the tables."""
        if isinstance(change, VirtualLinks):
            self._links = {link.number: link for link in change.links or ()}
            self._incoming_links = {
                (link.interface, link.remote_station): link for link in self._links.values()
            }
            self._own_stations = {
                link.interface: link.local_station for link in self._links.values()
            }
            return
        key = change.source, change.group
        if isinstance(change, Encapsulate) and change.iif:
            self.sources[key] = change
        elif isinstance(change, Decapsulate) and change.oifs:
            self.members[key] = change.oifs
        else:
            (self.sources if isinstance(change, Encapsulate) else self.members).pop(key, None)
            self.packets.pop((key, isinstance(change, Encapsulate)), None)

    def encapsulate(self, interface: int, key: Key, packet: bytes) -> Iterator[Copy]:
        """Yield the Linkcast copies of a source's packet. PIM still gets the original packet."""
        entry = self.sources.get(key)
        if entry is None or entry.iif != interface or ip.header(packet).ttl <= 1:
            return
        pieces = fragments(packet, entry.room)
        if not pieces and ip.is_ipv6(packet):
            self.dropped["too-big"] += 1
            self.too_big.append((packet, entry.room))
        for fragment in pieces:
            self.packets[key, True] += 1
            for number, header in entry.headers:
                length = len(fragment) + encapsulation.HEADER_SIZE + len(header.code)
                if link := self._link_for_copy(number, length):
                    addressed = header._replace(
                        sender=link.local_station, receiver=link.remote_station
                    )
                    yield link.interface, encapsulation.wrap(fragment, addressed)

    def forward(self, interface: int, packet: bytes) -> list[Copy]:
        """Return the copies of a Linkcast packet, for both neighbours and local members."""
        copies = []
        try:
            # An error in the inner packet is found only after the copies for the neighbours have
            # been made. Those copies are still returned.
            for copy in self._forward(interface, packet):
                copies.append(copy)
        except DecodeError as error:
            self.dropped[error.reason] += 1
        return copies

    def _forward(self, interface: int, packet: bytes) -> Iterator[Copy]:
        if interface not in self._own_stations:
            raise DecodeError(
                "not-a-neighbor", "a Linkcast packet on a link without Linkcast routers"
            )
        head, header = encapsulation.read(packet)
        if header.receiver != self._own_stations[interface]:
            return  # It is for another router on the LAN.
        incoming_link = self._incoming_links.get((interface, header.sender))
        if incoming_link is None:
            raise DecodeError("not-a-neighbor", "Linkcast from an unknown station")
        if head.ttl <= 1:
            raise DecodeError("ttl", "Linkcast whose TTL has run out")
        member, links = encapsulation.step(header)
        next_links: dict[int, int] = {}
        for number, pointer in links:
            if number in next_links or number == incoming_link.number:
                raise DecodeError("loop", "a link that is named twice")
            next_links[number] = pointer
        for number, pointer in next_links.items():
            if link := self._link_for_copy(number, head.length):
                yield (
                    link.interface,
                    encapsulation.forwarded(
                        packet, head, pointer, link.local_station, link.remote_station
                    ),
                )
        key = head.source, head.destination
        if member and key in self.members:
            inner = encapsulation.unwrap(packet, head, header)
            if ip.is_ipv6(inner):
                _check_ipv6_data(inner)
            if header.origin is None or not self._is_duplicate(inner, header.origin):
                self.packets[key, False] += 1
                yield from ((index, inner) for index in sorted(self.members[key]))
        elif member:
            self.dropped["no-member"] += 1

    def _is_duplicate(self, packet: bytes, origin: int) -> bool:
        """Remember a packet, and return whether two routers have sent it to us.

        The origin identifies the router that has encapsulated the packet on the source's link. If a
        packet comes twice from one origin, the source has sent it twice, so it is not a duplicate.
        """
        digest = _digest(packet)
        if self._origins.get(digest) not in (None, origin):
            del self._origins[digest]
            return True
        self._origins[digest] = None if digest in self._origins else origin
        if len(self._origins) > DIGESTS:
            self._origins.popitem(last=False)
        return False

    def _link_for_copy(self, number: int, length: int) -> VirtualLink | None:
        """The link with this ID, or None if this one copy, of `length` bytes, must be dropped."""
        link = self._links.get(number)
        if link is None or length > link.mtu:
            self.dropped["too-big" if link else "unknown-link"] += 1
            return None
        return link
