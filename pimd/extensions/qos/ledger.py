"""Admission: what is booked on each outgoing interface, and the shaping that enforces it."""

from collections.abc import Callable

from pimd.core.context import Context
from pimd.core.interfaces import Interface
from pimd.extensions.linkstate.settings import LinkSettings
from pimd.extensions.qos.requests import Shape
from pimd.wire.address import Address

MOST_FLOWS = 1000  # on one interface; each has a class and a filter in the kernel

FlowKey = tuple[Address, Address]  # source and group


class Ledger:
    def __init__(self, context: Context, changed: Callable[[Interface], None]) -> None:
        self._context = context
        self._changed = changed
        self._booked: dict[Interface, dict[FlowKey, int]] = {}
        self._shaped: dict[Interface, Shape] = {}

    def booked(self, interface: Interface) -> dict[FlowKey, int]:
        return self._booked.get(interface, {})

    def admits(self, interface: Interface, flow: FlowKey, rate: int) -> bool:
        """Whether the flow's one reservation on the interface can be at least this large."""
        booked, limit = self.booked(interface), LinkSettings.of(interface.config).reservable
        if flow not in booked and len(booked) >= MOST_FLOWS:
            return False
        others = sum(booked.values()) - booked.get(flow, 0)
        return limit is None or others + rate <= limit

    def book(self, interface: Interface, flow: FlowKey, rate: int) -> None:
        booked = self._booked.setdefault(interface, {})
        if booked.get(flow, 0) != rate:
            booked[flow] = rate
            if not rate:
                del booked[flow]
            self.enforce(interface)
            self._changed(interface)
        if not booked:
            del self._booked[interface]

    def excess(self, interface: Interface) -> FlowKey | None:
        """The latest flow, if the interface's limit has been lowered below what is booked."""
        booked, limit = self.booked(interface), LinkSettings.of(interface.config).reservable
        over = limit is not None and sum(booked.values()) > limit
        return next(reversed(booked)) if over else None

    def enforce(self, interface: Interface) -> None:
        limit = LinkSettings.of(interface.config).reservable
        if limit is None or not interface.running:
            self.let_go(interface)
            return
        flows = tuple((*flow, rate) for flow, rate in self.booked(interface).items())
        shape = Shape(interface.index, int(limit), flows)
        if shape != self._shaped.get(interface):
            self._shaped[interface] = shape
            self._context.outputs.append(shape)

    def let_go(self, interface: Interface) -> None:
        if self._shaped.pop(interface, None):
            self._context.outputs.append(Shape(interface.index, None))
