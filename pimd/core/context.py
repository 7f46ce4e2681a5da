"""What all parts of a router share: configuration, clock, random source, counters and outputs."""

from collections import Counter
from collections.abc import Callable
from random import Random
from typing import Any, Literal

from pimd.config.families import for_family
from pimd.config.model import Config
from pimd.core.extension import Hooks, Outgoing
from pimd.core.io import CONTROL_TOS, Clock, Event, Output, Send
from pimd.core.refused_flows import RefusedFlows
from pimd.core.timers import TimerHeap
from pimd.wire import pim
from pimd.wire.address import ANY, IPV4, Address, Family, format_address

WARNING_INTERVAL = 10.0  # the minimum time between two warnings with the same reason, in seconds
UNICAST_TTL = 64  # the same as the default of Linux
NO_ADDRESS = "no device has a global or unique local IPv6 address, which unicast PIM needs"


class Context:
    """The services that every part of one router uses.

    `now()` returns the time in seconds, and `timers` creates timers. Packets, events and forwarding
    entries wait in `outputs` until `Router.drain` returns them.
    """

    def __init__(self, config: Config, clock: Clock, rng: Random, family: Family = IPV4) -> None:
        self.family = family
        # Reloading the configuration replaces `config`. Read it each time, and keep no copy.
        self.config = for_family(config, family)
        # Returns our source address for a destination. `Router` sets it.
        self.source_toward: Callable[[Address], Address] = lambda destination: ANY
        self.now = clock
        self.rng = rng
        self.hooks = Hooks()  # the running extensions
        self.timers = TimerHeap(clock)
        self.outputs: list[Output] = []
        self.sent: Counter[str] = Counter()  # by message name
        self.received: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()  # by reason
        self.memberships = 0  # the number of IGMP groups and sources on all interfaces
        self.refused_flows = RefusedFlows(clock)
        # For each reason, the earliest time at which another warning may be logged.
        self._next_warning_at: dict[str, float] = {}

    def send(self, name: str, packet: Send) -> None:
        """Queue an encoded control packet, and count it as a sent message of type `name`."""
        self.sent[name] += 1
        self.outputs.append(packet)

    def unicast(
        self,
        message: pim.Message,
        destination: Address,
        source: Address = ANY,
        tos: int = CONTROL_TOS,
    ) -> None:
        """Send a PIM message to a unicast address, along the unicast routes.

        If `source` is ANY, the source address is chosen automatically.
        """
        self.send_pim(Outgoing(message, destination, source, None, tos))

    def send_pim(self, outgoing: Outgoing) -> None:
        """Encode and queue a PIM message. The hook `filter_outgoing` may replace it first."""
        batch = [outgoing]
        for extension in self.hooks.filter_outgoing:
            batch = [new for old in batch for new in extension.filter_outgoing(old)]
        for message, destination, source, interface, tos in batch:
            # Without an interface, the index 0 lets the unicast routes choose one.
            index, ttl = (interface.index, 1) if interface else (0, UNICAST_TTL)
            # In IPv6 we choose the source address ourselves, because the PIM checksum covers it.
            if source == ANY and self.family is not IPV4:
                source = interface.address if interface else self.source_toward(destination)
                if source == ANY:
                    to = format_address(destination)
                    self.warn("no-source-address", NO_ADDRESS, message=message.name, to=to)
                    continue
            payload = pim.encode(message, source, destination)
            packet = Send(pim.PROTOCOL, destination, payload, index, source, ttl, tos)
            self.send(message.name, packet)

    def event(
        self, name: str, level: Literal["debug", "info", "warning"] = "debug", /, **fields: Any
    ) -> None:
        """Report a change of state to the log and to `pimd events`.

        The fields must be JSON values.
        """
        self.outputs.append(Event(self.now(), name, fields, level))

    def warn(self, name: str, reason: str, /, **fields: Any) -> None:
        """Log a warning, at most once in WARNING_INTERVAL for each reason.

        `name` is the event's name. Use this method for warnings that received packets can cause, so
        that those packets cannot flood the log.
        """
        now = self.now()
        if now >= self._next_warning_at.get(reason, now):
            self._next_warning_at[reason] = now + WARNING_INTERVAL
            self.event(name, "warning", reason=reason, **fields)

    def drop(
        self, reason: str, interface: str = "", sender: Address = ANY, why: str = "", count: int = 1
    ) -> None:
        """Count and log a message, or a part of one, that the router has discarded.

        `reason` becomes the name of a counter, so it must come from a fixed set. Put details in
        `why`. `interface` is the incoming interface's name, and `count` is added to the counter.
        """
        self.dropped[reason] += count
        fields = {"interface": interface, "sender": sender and format_address(sender), "why": why}
        self.warn("dropped", reason, **{key: value for key, value in fields.items() if value})
