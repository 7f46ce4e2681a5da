"""Interface IDs: addresses that identify a router's interface in the whole network.

In IPv4, the ID is the interface's primary address. In IPv6 that address is link-local, and other
links can have the same one. So the IPv6 ID is the interface's first global or unique local address.
If it has none, the ID is its link-local address, with the Generation ID of its Hellos written into
bytes 4 to 7.

A Hello has all these values, so a router and its neighbours compute the same ID. An ID is only a
name. Never send a packet to it.
"""

from collections.abc import Iterable

from pimd.core.interfaces import Interface, Peer
from pimd.wire.address import IPV6, Address, is_link_local, is_unicast


def interface_id(interface: Interface) -> Address:
    """The ID of one of our interfaces."""
    # A passive interface sends no Hellos, and so has no Generation ID. Its index is used instead.
    number = interface.index if interface.config.passive else interface.hellos.generation_id
    return _id(interface.address, (own.address for own in interface.link.addresses), number)


def peer_id(peer: Peer) -> Address:
    """The ID of a neighbour's interface. If that router sends no Hellos, the ID is its address."""
    neighbor = peer.interface.neighbors.get(peer.address)
    if neighbor is None:
        return peer.address
    return _id(peer.address, neighbor.hello.addresses, neighbor.hello.generation_id or 0)


def _id(primary: Address, addresses: Iterable[Address], generation_id: int) -> Address:
    if not is_link_local(primary):
        return primary
    if routable := next(filter(is_unicast, addresses), None):
        return routable
    packed = IPV6.pack(primary)
    return IPV6.unpack(packed[:4] + generation_id.to_bytes(4) + packed[8:])
