"""Reads the kernel's devices, routes, sysctls and tc filters for `pimd doctor`."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from shlex import quote
from typing import NamedTuple

from pyroute2.netlink import rtnl

from pimd.core.io import LinkAddress
from pimd.forwarding.netlink import DUMP, attribute
from pimd.host.doctor.model import ConfiguredInterface, Setup
from pimd.host.doctor.queries import Attributes, ask
from pimd.host.rtnetlink import SOCKET_FAMILIES
from pimd.wire.address import IPV4, Address, Family, Prefix, is_link_local

# These constants have the names and values of Linux's headers (if.h, if_link.h, rtnetlink.h).
IFF_UP, IFF_LOOPBACK, IFF_POINTOPOINT, IFF_NOARP = 0x1, 0x8, 0x10, 0x80
IFF_MULTICAST, IFF_LOWER_UP = 0x1000, 0x10000
RTN_UNICAST, RTN_LOCAL = 1, 2

_IFLA_IFNAME, _IFLA_LINK, _IFLA_MASTER, _IFLA_LINKINFO, _IFLA_LINK_NETNSID = 3, 5, 10, 18, 37
_IFLA_ADDRESS, _IFLA_MTU = 1, 4
_INFO_KIND, _INFO_DATA, _INFO_SLAVE_DATA = 1, 2, 5
_IFA_ADDRESS, _IFA_LOCAL, _HOST_SCOPE = 1, 2, 254
_IFA_F_DADFAILED, _IFA_F_TENTATIVE = 0x08, 0x40
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_VIA = 1, 4, 5, 18
_NDA_DST, _NUD_FAILED = 1, 0x20
# The tc parent handle of the filters on each side of a clsact qdisc.
_TC_PARENTS = {"ingress": 0xFFFFFFF2, "egress": 0xFFFFFFF3}


class Device(NamedTuple):
    """A network device."""

    ifindex: int
    name: str
    flags: int
    kind: str  # as in `ip link add type KIND`; empty for a physical device
    settings: Attributes  # IFLA_INFO_DATA: the settings that are specific to its kind
    master: int  # the index of the bridge, bond or VRF that it belongs to, or 0
    port_settings: Attributes  # IFLA_INFO_SLAVE_DATA: its settings as a port of its master
    peer: int  # the index of a veth's other end if that is in this namespace, or 0
    mtu: int
    mac: bytes
    addresses: tuple[LinkAddress, ...]  # the usable ones of one family; link-local ones are first
    tentative: tuple[LinkAddress, ...]  # addresses that Duplicate Address Detection is testing
    duplicates: tuple[LinkAddress, ...]  # addresses that it has found on another machine

    @property
    def up(self) -> bool:
        """Whether the device is enabled and has carrier."""
        return self.flags & (IFF_UP | IFF_LOWER_UP) == IFF_UP | IFF_LOWER_UP

    def command(self, arguments: str) -> str:
        """Return the `ip link set` command for this device with these arguments."""
        return f"ip link set dev {quote(self.name)} {arguments}"


class Route(NamedTuple):
    """The result of a route lookup. `kind` is an RTN_* value."""

    kind: int
    device: Device | None
    on_link: bool  # true if the route has no gateway


class Machine:
    """A view of the kernel's state for one address family.

    Devices, sysctls and filters are cached after the first reading. Create a new `Machine` to see
    changes.
    """

    def __init__(self, family: Family = IPV4) -> None:
        self.family = family
        self._sysctls: dict[tuple[str, str], int] = {}
        self._filters: dict[tuple[int, str], list[bytes]] = {}

    @cached_property
    def devices(self) -> dict[int, Device]:
        """All network devices, by index."""
        addresses = _addresses(self.family)
        found = {}
        # The request and each answer begin with a struct ifinfomsg, which has 16 bytes.
        for message in ask(rtnl.RTM_GETLINK, bytes(16), DUMP):
            index, flags = struct.unpack_from("=iI", message, 4)
            link = Attributes(message, 16)
            info = link.nested(_IFLA_LINKINFO)
            kind = info.text(_INFO_KIND)
            found[index] = Device(
                index,
                link.text(_IFLA_IFNAME),
                flags,
                kind,
                info.nested(_INFO_DATA),
                link.number(_IFLA_MASTER),
                info.nested(_INFO_SLAVE_DATA),
                link.number(_IFLA_LINK) if kind == "veth" and _IFLA_LINK_NETNSID not in link else 0,
                link.number(_IFLA_MTU),
                link.get(_IFLA_ADDRESS, b""),
                tuple(sorted(addresses[index, 0], key=lambda own: not is_link_local(own.address))),
                tuple(addresses[index, _IFA_F_TENTATIVE]),
                tuple(addresses[index, _IFA_F_DADFAILED]),
            )
        return found

    @cached_property
    def devices_by_name(self) -> dict[str, Device]:
        """All network devices, by name."""
        return {device.name: device for device in self.devices.values()}

    def configured(self, setup: Setup) -> Iterator[tuple[ConfiguredInterface, Device]]:
        """Yield each configured interface that exists, with its device."""
        return (
            (each, self.devices_by_name[each.name])
            for each in setup.interfaces
            if each.name in self.devices_by_name
        )

    def device_sysctl(self, device: str, name: str) -> int:
        """Return the sysctl net.FAMILY.conf.DEVICE.NAME, or 0 if it cannot be read."""
        if (device, name) not in self._sysctls:
            self._sysctls[device, name] = sysctl(f"{self.family.value}/conf/{device}/{name}") or 0
        return self._sysctls[device, name]

    def sysctl_command(self, device: str, name: str, value: int) -> str:
        """Return the command that sets a device's sysctl. A dot in `device` becomes a slash."""
        key = f"net.{self.family.value}.conf.{device.replace('.', '/')}.{name}"
        return "sysctl -w " + quote(f"{key}={value}")

    def filters(self, device: Device, side: str) -> list[bytes]:
        """Return the netlink message of each tc filter on the "ingress" or "egress" side."""
        if (key := (device.ifindex, side)) not in self._filters:
            # struct tcmsg: interface, handle, parent and info
            request = struct.pack("=4xiIII", device.ifindex, 0, _TC_PARENTS[side], 0)
            self._filters[key] = ask(rtnl.RTM_GETTFILTER, request, DUMP)
            # An `ingress` qdisc has no egress side. When asked for egress filters, it returns its
            # ingress filters.
            if side == "egress" and _same_filters(
                self._filters[key], self.filters(device, "ingress")
            ):
                self._filters[key] = []
        return self._filters[key]

    def route(self, address: Address) -> Route | None:
        """Look up the kernel's route to an address. Return None if there is none."""
        # struct rtmsg: address family and prefix length
        request = struct.pack("=BB10x", SOCKET_FAMILIES[self.family], self.family.bits)
        request += attribute(_RTA_DST, self.family.pack(address))
        with suppress(OSError):
            for message in ask(rtnl.RTM_GETROUTE, request):
                # The answer begins with a 12-byte struct rtmsg. Byte 7 is the route's type.
                route = Attributes(message, 12)
                on_link = _RTA_GATEWAY not in route and _RTA_VIA not in route
                return Route(message[7], self.devices.get(route.number(_RTA_OIF)), on_link)
        return None

    def neighbor_failed(self, device: Device, address: Address) -> bool:
        """Whether ARP or Neighbor Discovery for this address has got no answer."""
        # struct ndmsg: address family and interface. In the answer, byte 8 begins the state.
        request = struct.pack("=B3xi4x", SOCKET_FAMILIES[self.family], device.ifindex)
        with suppress(OSError):
            for message in ask(
                rtnl.RTM_GETNEIGH, request + attribute(_NDA_DST, self.family.pack(address))
            ):
                return bool(struct.unpack_from("=H", message, 8)[0] & _NUD_FAILED)
        return False

    def in_default_vrf(self, device: Device, setup: Setup) -> bool:
        """Whether the default VRF's router sees a device. It sees all if no VRF is configured."""
        master = self.devices.get(device.master, device)
        return not setup.vrfs or "vrf" not in (device.kind, master.kind)

    def own_addresses(self, setup: Setup) -> set[Address]:
        """Return the addresses of the default VRF's devices."""
        devices = (each for each in self.devices.values() if self.in_default_vrf(each, setup))
        return {own.address for device in devices for own in device.addresses}


def namespace() -> int:
    """Return a number that identifies this thread's network namespace."""
    return Path("/proc/thread-self/ns/net").stat().st_ino


def sysctl(name: str) -> int | None:
    """Read a number under /proc/sys/net. Return None if this namespace does not have it."""
    with suppress(OSError, ValueError):
        return int(Path("/proc/sys/net", name).read_bytes())
    return None


def _same_filters(first: list[bytes], second: list[bytes]) -> bool:
    """Whether two lists of filter messages are equal, apart from each 20-byte struct tcmsg."""
    return [message[20:] for message in first] == [message[20:] for message in second]


def _addresses(family: Family) -> defaultdict[tuple[int, int], list[LinkAddress]]:
    """Return a family's addresses, by device index and state. Those of host scope are left out.

    The state is _IFA_F_DADFAILED, _IFA_F_TENTATIVE, or 0 for a usable address.
    """
    found: defaultdict[tuple[int, int], list[LinkAddress]] = defaultdict(list)
    for message in ask(rtnl.RTM_GETADDR, struct.pack("=B7x", SOCKET_FAMILIES[family]), DUMP):
        # The message begins with a struct ifaddrmsg, which has 8 bytes.
        domain, prefix_length, flags, scope, index = struct.unpack_from("=BBBBi", message)
        attributes = Attributes(message, 8)
        # On a point-to-point link, IFA_ADDRESS is the other end. Elsewhere it is our own address,
        # and IPv6 then leaves IFA_LOCAL out.
        peer = attributes.get(_IFA_ADDRESS, b"")
        own = family.unpack(attributes.get(_IFA_LOCAL, b"" if family is IPV4 else peer))
        if own and scope < _HOST_SCOPE and domain == SOCKET_FAMILIES[family]:
            subnet = Prefix.of(family.unpack(peer) or own, prefix_length)
            state = flags & _IFA_F_DADFAILED or flags & _IFA_F_TENTATIVE
            found[index, state].append(LinkAddress(own, subnet))
    return found
