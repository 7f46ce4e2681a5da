"""Admission control: the rates that are reserved on each outgoing interface.

IPv4 and IPv6 each have an `Interface` and an `AdmissionControl`, but they share a device's
bandwidth. So the rates are recorded by device, in one table for the whole daemon.
"""

from collections.abc import Callable, Iterator

from pimd.core.interfaces import Interface
from pimd.core.router import Router
from pimd.extensions.linkstate.settings import LinkSettings
from pimd.extensions.qos.requests import Shape
from pimd.wire.address import Address

MAX_FLOWS = 1000  # per device, because each flow has a class and a filter in the kernel

FlowKey = tuple[Address, Address]  # source and group


class _Devices:
    """The reservations of both families."""

    def __init__(self) -> None:
        # The rates on each device, by its index. The oldest reservation comes first.
        self.rates: dict[int, dict[tuple[Interface, FlowKey], int]] = {}
        self.users: list[AdmissionControl] = []


class AdmissionControl:
    """Records reservations, and asks the driver for the traffic shaping that enforces them.

    `changed` is called with each interface on which a reserved rate of either family has changed.
    """

    def __init__(self, router: Router, changed: Callable[[Interface], None]) -> None:
        self._router = router
        self._context = router.context
        self._changed = changed
        self._devices = router.shared.get(_Devices)
        self._devices.users.append(self)
        self._last_shapes: dict[Interface, Shape] = {}
        self.problems: dict[Interface, str] = {}  # why an interface cannot enforce reservations

    def stop(self) -> None:
        """End the traffic shaping. The caller must first end all reservations."""
        for interface in self._router.interfaces:
            self.stop_shaping(interface)
        self._devices.users.remove(self)

    def reservable(self, interface: Interface) -> int | None:
        """The total rate that may be reserved on the interface, or None if there is no limit.

        It is 0 while the driver cannot enforce reservations there.
        """
        limit = LinkSettings.of(interface.config).reservable
        if limit is None:
            return None
        return 0 if interface in self.problems else int(limit)

    def available(self, interface: Interface) -> int | None:
        """The part of `reservable` that neither family has reserved."""
        limit = self.reservable(interface)
        used = sum(rate for _, _, rate in self._on_device(interface))
        return None if limit is None else max(0, limit - used)

    def set_problem(self, interface: Interface, problem: str | None) -> None:
        """Record and log why the driver cannot enforce reservations. None means that it can."""
        if interface not in self._last_shapes or problem == self.problems.get(interface):
            return
        if problem:
            self.problems[interface] = problem
            self._context.drop("kernel-refused", interface.name, why=problem)
            self._context.event(
                "reservations-not-enforced", "warning", interface=interface.name, why=problem
            )
        else:
            del self.problems[interface]
            self._context.event("reservations-enforced", "info", interface=interface.name)

    def reserved(self, interface: Interface) -> dict[FlowKey, int]:
        """The rate of each flow of our own family that is reserved on the interface."""
        rates = self._devices.rates.get(interface.index, {})
        return {flow: rate for (owner, flow), rate in rates.items() if owner is interface}

    def admits(self, interface: Interface, flow: FlowKey, rate: int) -> bool:
        """Whether the interface has room for this rate, in place of the flow's present rate."""
        others = [held for _, each, held in self._on_device(interface) if each != flow]
        limit = self.reservable(interface)
        return len(others) < MAX_FLOWS and (limit is None or sum(others) + rate <= limit)

    def reserve(self, interface: Interface, flow: FlowKey, rate: int) -> None:
        """Set the flow's rate on the interface. A rate of 0 removes the reservation."""
        rates = self._devices.rates.setdefault(interface.index, {})
        if rates.get((interface, flow), 0) != rate:
            rates[interface, flow] = rate
            if not rate:
                del rates[interface, flow]
            self.update_shaping(interface)
            self._changed(interface)
            for other in self._devices.users:
                if other is not self:
                    other.on_change_by_other_family(interface.index)
        if not rates:
            del self._devices.rates[interface.index]

    def on_change_by_other_family(self, index: int) -> None:
        if interface := self._router.interfaces.get(index):
            self._changed(interface)
            self._router.wake()

    def flow_over_limit(self, interface: Interface) -> FlowKey | None:
        """The newest flow of our family that does not fit, after `reservable` has been lowered.

        Older reservations have priority, whatever their family is.
        """
        limit, total, newest = self.reservable(interface), 0, None
        for owner, flow, rate in self._on_device(interface):
            total += rate
            if owner is interface and limit is not None and total > limit:
                newest = flow
        return newest

    def update_shaping(self, interface: Interface) -> None:
        """Send the interface's reservations to the driver, if they have changed."""
        limit = LinkSettings.of(interface.config).reservable
        if limit is None or not interface.running:
            self.stop_shaping(interface)
            return
        flows = tuple((*flow, rate) for flow, rate in self.reserved(interface).items())
        shape = Shape(interface.index, int(limit), flows)
        if shape != self._last_shapes.get(interface):
            self._last_shapes[interface] = shape
            self._context.outputs.append(shape)

    def stop_shaping(self, interface: Interface) -> None:
        self.problems.pop(interface, None)
        if self._last_shapes.pop(interface, None):
            self._context.outputs.append(Shape(interface.index, None))

    def _on_device(self, interface: Interface) -> Iterator[tuple[Interface, FlowKey, int]]:
        """Yield the reservations of both families on the interface's device, oldest first."""
        for (owner, flow), rate in self._devices.rates.get(interface.index, {}).items():
            yield owner, flow, rate
