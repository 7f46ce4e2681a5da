"""The built-in carrier: reliable flooding between PIM neighbours.

A state is sent to each neighbour until it is acknowledged, and a new neighbour is sent them all.
The higher sequence number wins. A state that its router no longer refreshes ages out.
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
from pimd.wire import ip
from pimd.wire.address import Address

LIFETIME = 1000
REFRESH = 300.0
RETRANSMIT = 0.5
LAST_SEQUENCE = 2**32 - 1

_HEADERS = ip.HEADER_SIZE + 4


class _Record:
    __slots__ = ("advert", "expires", "sequence", "timer")

    def __init__(self, state: LinkState, expires: float, timer: Timer) -> None:
        self.sequence, self.advert = state.sequence, state.advert
        self.expires = expires
        self.timer = timer  # to refresh our own, and to forget any other


class _Adjacency:
    def __init__(self, flooding: "Flooding", peer: Peer, context: Context) -> None:
        self.unsent: dict[Key, None] = {}
        self.unacknowledged: dict[Key, None] = {}
        self.soon = context.timers.timer(lambda: flooding.send(peer, self.unsent))
        self.again = context.timers.timer(lambda: flooding.send(peer, self.unacknowledged))

    def offer(self, key: Key) -> None:
        self.unsent[key] = self.unacknowledged[key] = None
        self.soon.at_most(0)

    def acknowledge(self, key: Key) -> None:
        self.unsent.pop(key, None)
        self.unacknowledged.pop(key, None)


class Flooding:
    def __init__(self, context: Context, database: Database, router: Address) -> None:
        self._context = context
        self._database = database
        self._router = router
        self._records: dict[Key, _Record] = {}
        self._own: dict[Key, Advert] = {}
        self._adjacencies: dict[Peer, _Adjacency] = {}

    def originate(self, advert: Advert) -> None:
        if advert.subnets:
            self._own[advert.key] = advert
        else:
            self._own.pop(advert.key, None)
        known = self._records.get(advert.key)
        self._outbid(advert.key, known.sequence if known else 0)

    def meet(self, peer: Peer) -> None:
        self.part(peer)
        adjacency = self._adjacencies[peer] = _Adjacency(self, peer, self._context)
        for key in self._records:
            adjacency.offer(key)

    def part(self, peer: Peer) -> None:
        if adjacency := self._adjacencies.pop(peer, None):
            adjacency.soon.stop()
            adjacency.again.stop()

    def stop(self) -> None:
        for peer in list(self._adjacencies):
            self.part(peer)
        for key in list(self._records):
            self._forget(key)

    def receive(self, peer: Peer, message: LinkStateUpdate | LinkStateAck) -> None:
        adjacency = self._adjacencies[peer]
        if isinstance(message, LinkStateAck):
            for router, address, sequence in message.states:
                known = self._records.get((router, address))
                if known and known.sequence == sequence:
                    adjacency.acknowledge((router, address))
            return
        for state in message.states:
            self._consider(state, adjacency)
        acknowledged = tuple((*state.advert.key, state.sequence) for state in message.states)
        peer.send(LinkStateAck(acknowledged))

    def send(self, peer: Peer, keys: dict[Key, None]) -> None:
        adjacency = self._adjacencies[peer]
        for message in self._updates(list(keys), peer.interface.mtu - _HEADERS):
            peer.send(message)
        adjacency.unsent.clear()
        if adjacency.unacknowledged:
            adjacency.again.at_most(RETRANSMIT)

    def _consider(self, state: LinkState, sender: _Adjacency) -> None:
        key = state.advert.key
        known = self._records.get(key)
        if known and (state.sequence, state.advert) == (known.sequence, known.advert):
            sender.acknowledge(key)
        elif known and _rank(state.sequence, state.advert) < _rank(known.sequence, known.advert):
            sender.offer(key)
        elif state.advert.router == self._router:
            if known or self._database.has_room(len(self._records)):
                self._outbid(key, state.sequence)  # it is from before we restarted
        elif known or self._database.has_room(len(self._records)):
            self._install(state)
            sender.acknowledge(key)

    def _outbid(self, key: Key, sequence: int) -> None:
        if sequence < LAST_SEQUENCE:  # or else it has to age out first
            self._install(LinkState(sequence + 1, LIFETIME, self._own.get(key, Advert(*key))))

    def _install(self, state: LinkState) -> None:
        key, lifetime = state.advert.key, min(state.lifetime, LIFETIME)
        known = self._records.get(key)
        timer = known.timer if known else self._context.timers.timer(lambda: self._aged(key))
        self._records[key] = _Record(state, self._context.now() + lifetime, timer)
        timer.start(REFRESH if key in self._own else lifetime)
        self._database.put(state.advert)
        for adjacency in self._adjacencies.values():
            adjacency.offer(key)

    def _aged(self, key: Key) -> None:
        if key in self._own:
            self.originate(self._own[key])
        else:
            self._forget(key)

    def _forget(self, key: Key) -> None:
        self._records.pop(key).timer.stop()
        self._database.remove(key)
        for adjacency in self._adjacencies.values():
            adjacency.acknowledge(key)

    def _updates(self, keys: list[Key], room: int) -> Iterator[LinkStateUpdate]:
        states: list[LinkState] = []
        used = 0
        for record in map(self._records.__getitem__, keys):
            # Each hop takes a second off, so that a state which circles cannot live for ever.
            lifetime = max(0, ceil(record.expires - self._context.now()) - 1)
            state = LinkState(record.sequence, lifetime, record.advert)
            size = len(state.encode())
            if states and used + size > room:
                yield LinkStateUpdate(tuple(states))
                states, used = [], 0
            states.append(state)
            used += size
        if states:
            yield LinkStateUpdate(tuple(states))


def _rank(sequence: int, advert: Advert) -> tuple[int, bytes]:
    """After a restart two states can share a number, and all routers must prefer the same one."""
    return sequence, adverts.encode(advert)
