"""Taps, with which tests and experiments watch or drop selected control messages.

A tap sees a whole message, not its fragments: either as the sender passes it to IP, or just before
it reaches a router's daemon or a host's IGMP or MLD. If a tap drops a message at one receiver, the
other nodes on a LAN still get it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from netns.sim.clock import Clock
from netns.topology.plan import Port
from pimd.extensions import catalog
from pimd.wire import igmp, ip, membership, pim, tcp
from pimd.wire.address import family_of
from pimd.wire.errors import DecodeError

Point: TypeAlias = Literal["send", "receive"]


class Control(NamedTuple):
    """A PIM, IGMP or MLD message at one node."""

    time: float
    node: str  # the sender or the receiver, depending on where the tap is
    link: str  # the link on which it leaves or arrives
    packet: ip.Packet
    message: pim.Message | igmp.Message

    @property
    def name(self) -> str:
        """The message's name, as in counters."""
        if isinstance(self.message, igmp.Message):
            return membership.name_of(self.message, family_of(self.packet.destination))
        return self.message.name


@dataclass(eq=False, slots=True)
class Tap:
    """A filter for control messages, with the messages that it has matched."""

    names: tuple[str, ...]  # if empty, every message matches
    node: str | None
    point: Point
    when: Callable[[Control], object] | None
    count: int | None  # the tap stops matching after this many messages
    drops: bool  # whether matching messages are also dropped
    seen: list[Control] = field(default_factory=list)
    open: bool = True

    def close(self) -> None:
        self.open = False

    def collect_if_matching(self, control: Control) -> bool:
        """Return whether the message matches. A matching message is added to `seen`."""
        if len(self.seen) == self.count:
            return False
        if self.names and control.name not in self.names:
            return False
        if self.when and not self.when(control):
            return False
        self.seen.append(control)
        return True


class Taps:
    """All taps of one simulation."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._taps: list[Tap] = []

    def add(self, tap: Tap) -> Tap:
        self._taps = [other for other in (*self._taps, tap) if other.open]
        return tap

    def passes(self, point: Point, port: Port, encoded: bytes) -> bool:
        """Offer a message to the matching taps, and return False if one of them drops it."""
        if not self._taps or ip.header(encoded).protocol == tcp.PROTOCOL:
            return True
        node = port.node.name
        taps = [t for t in self._taps if t.open and t.point == point and t.node in (None, node)]
        if not taps:
            return True
        try:
            packet = ip.decode(encoded)
            message: pim.Message | igmp.Message
            if packet.protocol == pim.PROTOCOL:
                message = pim.decode(packet.payload, packet.source, packet.destination)
            else:
                message = membership.decode(packet)
            if isinstance(message, pim.Unknown):
                formats = catalog.load(*port.node.config.extensions)
                message = formats.decode(message) or message
            control = Control(self._clock.time, node, port.link.name, packet, message)
        except DecodeError:
            return True  # the receiver counts malformed messages itself
        matching = [tap for tap in taps if tap.collect_if_matching(control)]
        return not any(tap.drops for tap in matching)
