"""Admission control: the rates that are reserved on each outgoing interface."""

from collections.abc import Callable

from pimd.core.context import Context
from pimd.core.interfaces import Interface
from pimd.extensions.linkstate.settings import LinkSettings
from pimd.extensions.qos.requests import Shape
from pimd.wire.address import Address

MAX_FLOWS = 1000  # per interface, because each flow has a class and a filter in the kernel

FlowKey = tuple[Address, Address]  # source and group


class AdmissionControl:
    """Records reservations, and asks the driver for the traffic shaping that enforces them.

    `changed` is called with each interface on which a reserved rate has changed.
    """

    def __init__(self, context: Context, changed: Callable[[Interface], None]) -> None:
        self._context = context
        self._changed = changed
        self._reserved: dict[Interface, dict[FlowKey, int]] = {}
        self._last_shapes: dict[Interface, Shape] = {}
        self.problems: dict[Interface, str] = {}  # why an interface cannot enforce reservations

    def reservable(self, interface: Interface) -> int | None:
        """The total rate that may be reserved on the interface, or None if there is no limit.

        It is 0 while the driver cannot enforce reservations there.
        """
        limit = LinkSettings.of(interface.config).reservable
        if limit is None:
            return None
        return 0 if interface in self.problems else int(limit)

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
        """The rate of each flow that is reserved on the interface."""
        return self._reserved.get(interface, {})

    def admits(self, interface: Interface, flow: FlowKey, rate: int) -> bool:
        """Whether the interface has room for this rate, in place of the flow's present rate."""
        reserved, limit = self.reserved(interface), self.reservable(interface)
        if flow not in reserved and len(reserved) >= MAX_FLOWS:
            return False
        others = sum(reserved.values()) - reserved.get(flow, 0)
        return limit is None or others + rate <= limit

    def reserve(self, interface: Interface, flow: FlowKey, rate: int) -> None:
        """Set the flow's rate on the interface. A rate of 0 removes the reservation."""
        reserved = self._reserved.setdefault(interface, {})
        if reserved.get(flow, 0) != rate:
            reserved[flow] = rate
            if not rate:
                del reserved[flow]
            self.update_shaping(interface)
            self._changed(interface)
        if not reserved:
            del self._reserved[interface]

    def flow_over_limit(self, interface: Interface) -> FlowKey | None:
        """The newest flow, if `reservable` has been lowered below the sum of the reservations."""
        reserved, limit = self.reserved(interface), self.reservable(interface)
        over = limit is not None and sum(reserved.values()) > limit
        return next(reversed(reserved)) if over else None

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
