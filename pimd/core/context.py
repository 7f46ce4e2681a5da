"""What every part of a router shares: settings, time, chance, counters and the way out."""

from collections import Counter
from random import Random
from typing import Any, Literal

from pimd.config.model import Config
from pimd.core.extension import Hooks, Outgoing
from pimd.core.io import Clock, Event, Output, Send
from pimd.core.timers import TimerHeap
from pimd.wire import pim
from pimd.wire.address import ANY, Address, format_address

WARNING_INTERVAL = 10.0  # between two warnings with one reason
UNICAST_TTL = 64


class Context:
    def __init__(self, config: Config, clock: Clock, rng: Random) -> None:
        self.config = config  # replaced on reload: read it when needed, and keep no copy
        self.now = clock
        self.rng = rng
        self.hooks = Hooks()
        self.timers = TimerHeap(clock)
        self.outputs: list[Output] = []
        self.sent: Counter[str] = Counter()  # by message name
        self.received: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()  # by reason
        self.memberships = 0  # IGMP groups and sources, on all interfaces
        self._quiet_until: dict[str, float] = {}

    def send(self, name: str, packet: Send) -> None:
        self.sent[name] += 1
        self.outputs.append(packet)

    def unicast(
        self, message: pim.Message, destination: Address, source: Address = ANY, tos: int = 0xC0
    ) -> None:
        """Send a PIM message that unicast routing carries."""
        self.send_pim(Outgoing(message, destination, source, None, tos))

    def send_pim(self, outgoing: Outgoing) -> None:
        """Send a PIM message, or those that the extensions give in its place."""
        batch = [outgoing]
        for extension in self.hooks.filter_outgoing:
            batch = [each for before in batch for each in extension.filter_outgoing(before)]
        for message, destination, source, interface, tos in batch:
            index, ttl = (interface.index, 1) if interface else (0, UNICAST_TTL)
            packet = Send(pim.PROTOCOL, destination, pim.encode(message), index, source, ttl, tos)
            self.send(message.name, packet)

    def event(
        self, name: str, level: Literal["debug", "info", "warning"] = "debug", /, **fields: Any
    ) -> None:
        self.outputs.append(Event(self.now(), name, fields, level))

    def warn(self, name: str, reason: str, /, **fields: Any) -> None:
        """A warning that others can provoke, so it comes at a limited rate for each reason."""
        now = self.now()
        if now >= self._quiet_until.get(reason, now):
            self._quiet_until[reason] = now + WARNING_INTERVAL
            self.event(name, "warning", reason=reason, **fields)

    def drop(
        self, reason: str, interface: str = "", sender: Address = ANY, why: str = "", count: int = 1
    ) -> None:
        """Count a message, or a part of one, that was not acted on. Reasons are a fixed set."""
        self.dropped[reason] += count
        fields = {"interface": interface, "sender": sender and format_address(sender), "why": why}
        self.warn("dropped", reason, **{key: value for key, value in fields.items() if value})
