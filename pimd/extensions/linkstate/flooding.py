"""Distributes link states by reliable flooding between PIM neighbours, without OSPF.

A router's advertisement (`Advert`) describes one of its interfaces: the cost, bandwidth, subnets
and neighbours. Here, a link state is one version of such an advertisement. It is retransmitted to
each neighbour until it is acknowledged, and a new neighbour gets the whole database. The version
with the higher sequence number is newer. A link state expires (ages out) if its router no longer
refreshes it.
"""

from collections.abc import Iterator
from math import ceil

from pimd.core.context import Context
from pimd.core.interfaces import Peer
from pimd.core.timers import Timer
from pimd.extensions import advert as adverts
from pimd.extensions.advert import Advert
from pimd.extensions.linkstate.database import Database, Key
from pimd.extensions.linkstate.messages import LinkState, LinkStateAck, LinkStateUpdate
from pimd.wire.address import Address, Family

LIFETIME = 1000  # seconds after which a link state that is not refreshed ages out
REFRESH = 300.0  # seconds after which a router originates an unchanged link state again
RETRANSMIT = 0.5  # seconds to wait for an acknowledgement
LAST_SEQUENCE = 2**32 - 1

_PIM_HEADER_SIZE = 4


class _Entry:
    """The newest known version of one link state."""

    __slots__ = ("advert", "expires", "sequence", "timer")

    def __init__(self, state: LinkState, expires: float, timer: Timer) -> None:
        self.sequence, self.advert = state.sequence, state.advert
        self.expires = expires
        self.timer = timer  # refreshes our own link state, or ages out any other


class _Adjacency:
    """The link states that one neighbour has not yet been sent, or has not acknowledged."""

    def __init__(self, flooding: "Flooding", peer: Peer, context: Context) -> None:
        self.unsent: dict[Key, None] = {}  # both are used as ordered sets
        self.unacknowledged: dict[Key, None] = {}
        self.send_timer = context.timers.timer(lambda: flooding.send(peer, self.unsent))
        self.retransmit_timer = context.timers.timer(
            lambda: flooding.send(peer, self.unacknowledged)
        )

    def enqueue(self, key: Key) -> None:
        self.unsent[key] = self.unacknowledged[key] = None
        # Send once the current input has been handled, so that link states share a message.
        self.send_timer.at_most(0)

    def acknowledge(self, key: Key) -> None:
        self.unsent.pop(key, None)
        self.unacknowledged.pop(key, None)


class Flooding:
    """Floods link states, and keeps the `Database` equal to what has been flooded."""

    def __init__(self, context: Context, database: Database, router_id: Address) -> None:
        self._context = context
        self._database = database
        self._router_id = router_id
        self._entries: dict[Key, _Entry] = {}
        self._own: dict[Key, Advert] = {}  # our advertisements, except withdrawn ones
        self._adjacencies: dict[Peer, _Adjacency] = {}

    def originate(self, advert: Advert) -> None:
        """Flood one of our own advertisements. If it has no subnets, it withdraws the link."""
        if advert.subnets:
            self._own[advert.key] = advert
        else:
            self._own.pop(advert.key, None)
        known = self._entries.get(advert.key)
        self._originate_after(advert.key, known.sequence if known else 0)

    def add_peer(self, peer: Peer) -> None:
        self.remove_peer(peer)
        adjacency = self._adjacencies[peer] = _Adjacency(self, peer, self._context)
        for key in self._entries:
            adjacency.enqueue(key)

    def remove_peer(self, peer: Peer) -> None:
        if adjacency := self._adjacencies.pop(peer, None):
            adjacency.send_timer.stop()
            adjacency.retransmit_timer.stop()

    def stop(self) -> None:
        for peer in list(self._adjacencies):
            self.remove_peer(peer)
        for key in list(self._entries):
            self._remove(key)

    def receive(self, peer: Peer, message: LinkStateUpdate | LinkStateAck) -> None:
        adjacency = self._adjacencies[peer]
        if isinstance(message, LinkStateAck):
            for router, address, sequence in message.states:
                known = self._entries.get((router, address))
                if known and known.sequence == sequence:
                    adjacency.acknowledge((router, address))
            return
        for state in message.states:
            self._receive_state(state, adjacency)
        acknowledged = tuple((*state.advert.key, state.sequence) for state in message.states)
        peer.send(LinkStateAck(acknowledged))

    def send(self, peer: Peer, keys: dict[Key, None]) -> None:
        """Send the link states with these keys to a neighbour."""
        adjacency = self._adjacencies[peer]
        room = peer.interface.mtu - self._context.family.header_size - _PIM_HEADER_SIZE
        for message in self._updates(list(keys), room):
            peer.send(message)
        adjacency.unsent.clear()
        if adjacency.unacknowledged:
            adjacency.retransmit_timer.at_most(RETRANSMIT)

    def _receive_state(self, state: LinkState, sender: _Adjacency) -> None:
        """Install a newer link state, or answer an older one with the version that we have."""
        key, family = state.advert.key, self._context.family
        known = self._entries.get(key)
        if known and (state.sequence, state.advert) == (known.sequence, known.advert):
            sender.acknowledge(key)
        elif known and _rank(state, family) < _rank(known, family):
            sender.enqueue(key)
        elif state.advert.router == self._router_id:
            if known or self._database.has_room(len(self._entries)):
                # This is our own link state from before a restart, so replace it with a newer one.
                self._originate_after(key, state.sequence)
        elif known or self._database.has_room(len(self._entries)):
            self._install(state)
            sender.acknowledge(key)

    def _originate_after(self, key: Key, sequence: int) -> None:
        """Originate our own link state with the sequence number that follows `sequence`."""
        if sequence < LAST_SEQUENCE:  # At the last number, the old state must age out first.
            advert = self._own.get(key, Advert(*key))  # no subnets: the link is withdrawn
            self._install(LinkState(sequence + 1, LIFETIME, advert))

    def _install(self, state: LinkState) -> None:
        """Store a link state, and queue it for every neighbour."""
        key, lifetime = state.advert.key, min(state.lifetime, LIFETIME)
        known = self._entries.get(key)
        timer = known.timer if known else self._context.timers.timer(lambda: self._on_timer(key))
        self._entries[key] = _Entry(state, self._context.now() + lifetime, timer)
        timer.start(REFRESH if key in self._own else lifetime)
        self._database.put(state.advert)
        for adjacency in self._adjacencies.values():
            adjacency.enqueue(key)

    def _on_timer(self, key: Key) -> None:
        if key in self._own:
            self.originate(self._own[key])
        else:
            self._remove(key)

    def _remove(self, key: Key) -> None:
        self._entries.pop(key).timer.stop()
        self._database.remove(key)
        for adjacency in self._adjacencies.values():
            adjacency.acknowledge(key)

    def _updates(self, keys: list[Key], room: int) -> Iterator[LinkStateUpdate]:
        """Pack link states into messages of at most `room` bytes. A larger state is sent alone."""
        states: list[LinkState] = []
        used = 0
        for key in keys:
            entry = self._entries[key]
            # Each hop subtracts a second, so that a link state cannot circulate for ever.
            lifetime = max(0, ceil(entry.expires - self._context.now()) - 1)
            state = LinkState(entry.sequence, lifetime, entry.advert)
            size = len(state.encode(self._context.family))
            if states and used + size > room:
                yield LinkStateUpdate(tuple(states))
                states, used = [], 0
            states.append(state)
            used += size
        if states:
            yield LinkStateUpdate(tuple(states))


def _rank(version: LinkState | _Entry, family: Family) -> tuple[int, bytes]:
    """A key by which two versions of a link state are compared. The higher key is newer.

    After a restart, two versions can have the same sequence number. Their bytes then decide, so
    that all routers prefer the same one.
    """
    return version.sequence, adverts.encode(version.advert, family)
