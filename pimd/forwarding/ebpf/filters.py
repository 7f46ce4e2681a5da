"""Attaches the eBPF programs as tc filters, and attaches them again if somebody removes them."""

import socket
from collections import deque
from itertools import product

from pimd.forwarding.ebpf import libbpf
from pimd.forwarding.ebpf.libbpf import Hook, Program
from pimd.forwarding.plane import PlaneError
from pimd.wire.address import IPV4, IPV6, Family

# Filters with lower numbers run first. This number is high, so that a user's filters can drop
# packets before ours see them.
PRIORITY = 0x7761
LINKCAST_PRIORITY = PRIORITY - 1  # for the program of the Linkcast extension
EGRESS_PRIORITY = PRIORITY + 1
# The number of interfaces whose filters one call of `check` examines.
CHECKED_PER_TICK = 32
# The programs of both families have the same priorities, and differ in the filter's handle.
_HANDLES = {IPV4: 1, IPV6: 2}

# The planes of this process that have filters, by interface, ingress priority and handle. There is
# a plane for each VRF, and an interface can move from one to another.
_owners: "dict[tuple[int, int, int], Filters]" = {}


class Filters:
    """The filters of one plane: an ingress program on each interface, and perhaps an egress one."""

    def __init__(self, priority: int, family: Family, egress: Program | None = None) -> None:
        self._priority, self._handle, self._egress = priority, _HANDLES[family], egress
        self._attached: dict[int, tuple[str, Program]] = {}  # name and program, by interface
        self._without_egress: set[int] = set()  # interfaces whose qdisc has no egress hook
        self._unchecked: deque[int] = deque()  # interfaces that `check` examines next
        self._warnings: deque[str] = deque(maxlen=CHECKED_PER_TICK)

    def attach(self, interface: int, name: str, ingress: Program) -> None:
        ingress.attach(interface, Hook.INGRESS, self._priority, self._handle)
        self._attached[interface] = name, ingress
        _owners[interface, self._priority, self._handle] = self
        if not self._egress or interface in self._without_egress:
            return
        self._egress.attach(interface, Hook.EGRESS, EGRESS_PRIORITY, self._handle)
        # Unlike clsact, the older `ingress` qdisc has no egress hook. It accepts an egress filter,
        # but runs it on ingress.
        if libbpf.is_attached(interface, Hook.INGRESS, EGRESS_PRIORITY, self._handle):
            libbpf.detach(interface, Hook.INGRESS, EGRESS_PRIORITY, self._handle)
            self._without_egress.add(interface)
            self._warnings.append(
                f"{name}: its ingress qdisc has no egress hook, so programs on this router cannot "
                f"send or receive routed multicast there; run `tc qdisc del dev {name} ingress` "
                "and add its filters to clsact"
            )

    def detach(self, interface: int) -> None:
        self._attached.pop(interface, None)
        self._without_egress.discard(interface)
        if _owners.get((interface, self._priority, self._handle), self) is not self:
            return  # another plane has replaced the filters with its own
        _owners.pop((interface, self._priority, self._handle), None)
        libbpf.detach(interface, Hook.INGRESS, self._priority, self._handle)
        if self._egress:
            libbpf.detach(interface, Hook.EGRESS, EGRESS_PRIORITY, self._handle)

    def has_egress(self, interface: int) -> bool:
        """Whether the egress program runs on an interface."""
        return interface in self._attached and interface not in self._without_egress

    def check(self) -> None:
        """Restore removed filters on the next few interfaces.

        If there are warnings for the log, they are raised as one PlaneError at the end.
        """
        self._unchecked = self._unchecked or deque(self._attached)
        for _ in range(min(len(self._unchecked), CHECKED_PER_TICK)):
            interface = self._unchecked.popleft()
            if interface in self._attached and not self._is_complete(interface):
                self._restore(interface)
        if warnings := ". ".join(self._warnings):
            self._warnings.clear()
            raise PlaneError(warnings)

    def _is_complete(self, interface: int) -> bool:
        """Whether an interface has all the filters that it should have."""
        return libbpf.is_attached(interface, Hook.INGRESS, self._priority, self._handle) and (
            not self._egress
            or interface in self._without_egress
            or libbpf.is_attached(interface, Hook.EGRESS, EGRESS_PRIORITY, self._handle)
        )

    def _restore(self, interface: int) -> None:
        name, ingress = self._attached[interface]
        self._without_egress.discard(interface)
        try:
            socket.if_indextoname(interface)
        except OSError:
            return  # the device is gone, and netlink will soon report that
        try:
            self.attach(interface, name, ingress)
            outcome = "has been put back"
        except OSError as error:
            outcome = f"cannot be put back ({error.strerror}); see `tc qdisc show dev {name}`"
        self._warnings.append(f"{name}: the tc filter that forwards was removed, and {outcome}")


def remove_stale_filters() -> None:
    """Remove from every interface the filters that a killed daemon has left."""
    for (interface, _), handle in product(socket.if_nameindex(), _HANDLES.values()):
        if (interface, PRIORITY, handle) not in _owners:
            libbpf.detach(interface, Hook.INGRESS, PRIORITY, handle)
            libbpf.detach(interface, Hook.EGRESS, EGRESS_PRIORITY, handle)
        if (interface, LINKCAST_PRIORITY, handle) not in _owners:
            libbpf.detach(interface, Hook.INGRESS, LINKCAST_PRIORITY, handle)
