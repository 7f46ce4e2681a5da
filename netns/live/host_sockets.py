"""Sets the options of the hosts' UDP sockets, which differ between the address families."""

import socket
import struct

from netns.run.traffic import Stream, Subscription
from netns.topology.plan import FIRST_PORT_INDEX
from pimd.wire.address import IPV4, IPV6, Address, family_of

# Options that Python's socket module lacks.
_IP_MTU_DISCOVER, _IP_ADD_SOURCE_MEMBERSHIP, _IP_MULTICAST_ALL = 10, 39, 49
_IP_PMTUDISC_DONT, _IP_PMTUDISC_DO = 0, 2
_IPV6_MULTICAST_ALL, _MCAST_JOIN_SOURCE_GROUP = 29, 46
# struct group_source_req: an interface index, and the group and the source as sockaddr_storage.
_GROUP_SOURCE_REQUEST = struct.Struct("@I0P128s128s")
_SOCKADDR_IN6 = struct.Struct("@H6x16s")  # the family and the address


def family_for(destination: Address) -> socket.AddressFamily:
    return socket.AF_INET if family_of(destination) is IPV4 else socket.AF_INET6


def prepare_sender(sock: socket.socket, stream: Stream, host_address: Address) -> None:
    """Apply a stream's TTL and Don't Fragment setting, and in IPv4 select the outgoing interface.

    An IPv6 socket finds the host's only interface by itself.
    """
    if sock.family == socket.AF_INET6:
        for option in socket.IPV6_UNICAST_HOPS, socket.IPV6_MULTICAST_HOPS:
            sock.setsockopt(socket.IPPROTO_IPV6, option, stream.ttl)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_DONTFRAG, stream.df)
        return
    for option in socket.IP_TTL, socket.IP_MULTICAST_TTL:
        sock.setsockopt(socket.IPPROTO_IP, option, stream.ttl)
    mtu_discovery = _IP_PMTUDISC_DO if stream.df else _IP_PMTUDISC_DONT
    sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, mtu_discovery)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, IPV4.pack(host_address))


def receive_only_own_groups(sock: socket.socket) -> None:
    """Receive only what this socket has joined, not what the host's other sockets have."""
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_MULTICAST_ALL, 0)
    else:
        sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)


def add_membership(sock: socket.socket, subscription: Subscription, host_address: Address) -> None:
    group, source = subscription.group, subscription.source
    if sock.family == socket.AF_INET6:
        _add_ipv6_membership(sock, group, source)
        return
    request = IPV4.pack(group) + IPV4.pack(host_address)
    if source is None:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    else:
        sock.setsockopt(socket.IPPROTO_IP, _IP_ADD_SOURCE_MEMBERSHIP, request + IPV4.pack(source))


def _add_ipv6_membership(sock: socket.socket, group: Address, source: Address | None) -> None:
    """Join a group on the host's only interface.

    The request gives the interface's index. Without it, the kernel would choose the interface by
    a route lookup, which can fail while the interface is down.
    """
    if source is None:
        request = IPV6.pack(group) + struct.pack("@I", FIRST_PORT_INDEX)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
    else:
        addresses = (_SOCKADDR_IN6.pack(socket.AF_INET6, IPV6.pack(a)) for a in (group, source))
        request = _GROUP_SOURCE_REQUEST.pack(FIRST_PORT_INDEX, *addresses)
        sock.setsockopt(socket.IPPROTO_IPV6, _MCAST_JOIN_SOURCE_GROUP, request)
