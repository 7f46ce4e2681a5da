"""Marks a source's path to the root domain with BGMP's Poison-Reverse bit (RFC 3913 4.6).

A router announces a source by sending this bit (the PR-bit) for that (S,G) to a peer. The RP of the
source's domain announces the source to its next-hop peer toward the root domain. That border router
joins the source and announces it to the next domain, and so on up to the root domain. The RP delays
the source's first Registers so that this path is ready for their packets.
"""

from collections.abc import Iterator
from enum import Enum, auto
from typing import Any

from pimd.core.interfaces import Interface
from pimd.core.sm import rendezvous
from pimd.core.sm.tib import Tib
from pimd.core.timers import Timer
from pimd.extensions.interdomain.bgmp import AttributeType, Entry
from pimd.extensions.interdomain.peering import Peering
from pimd.extensions.interdomain.rib import Rib
from pimd.extensions.interdomain.trees import Trees, row
from pimd.extensions.interdomain.update_queue import UpdateQueue
from pimd.wire import ip, pim
from pimd.wire.address import ANY, Address

REGISTER_DELAY = 0.2  # seconds for which the RP delays a new source's Registers
MAX_DELAYED = 2000  # the most Registers that are delayed at one time, for all flows together
PHASE_TIME = 1.0  # seconds for which a new source stays in each `_Phase`
# Seconds for which a peer's data is accepted without the PR-bit. Data can arrive before the UPDATE
# that carries the bit.
UNANNOUNCED_TIME = 2.0

Key = tuple[Address, Address]  # source and group


class _Phase(Enum):
    """How a border router receives a new source of its own domain, to send it toward the root.

    After the second phase, the border router receives the source only on the source's tree.
    """

    SHARED_TREE = auto()  # only on the RP's shared tree, which carries the first packets
    BOTH_TREES = auto()  # on the shared tree and on the source's tree


class _Purpose(Enum):
    """The three timers that a flow can have."""

    REGISTER_DELAY = auto()
    UNANNOUNCED_DATA = auto()
    PHASE = auto()


class PoisonReverse:
    """The sources that peers have announced to us with the PR-bit, and that we have announced."""

    def __init__(self, tib: Tib, rib: Rib, trees: Trees, queue: UpdateQueue) -> None:
        self._tib = tib
        self._context = tib.context
        self._rib = rib
        self._trees = trees
        self._queue = queue
        self._received: dict[Key, list[Peering]] = {}
        self._sent: dict[Key, Peering] = {}
        self._delayed: dict[Key, list[tuple[ip.Packet, pim.Register]]] = {}
        self._delayed_count = 0
        self._unannounced: dict[Key, Peering] = {}  # the peer that sends data without the PR-bit
        self._new_source_phases: dict[Address, dict[Address, _Phase]] = {}  # by group and source
        self._timers: dict[tuple[_Purpose, Key], Timer] = {}

    def flows(self) -> list[Key]:
        return list(self._received | self._sent)

    def announcer(self, key: Key) -> Peering | None:
        """The peer that sends us this flow's packets on their way to the root domain."""
        announcers = sorted(self._received.get(key, ()), key=lambda peering: not peering.external)
        return next(iter(announcers), self._unannounced.get(key))

    def receive(self, peering: Peering, key: Key, poisoned: bool) -> None:
        """Handle a peer's PR-bit for a flow. `poisoned` is its value."""
        others = [each for each in self._received.pop(key, ()) if each is not peering]
        source, group = key
        spoofed = peering.external and self._rib.is_ours(source)
        has_room = len(self._received) < self._context.config.limits.routes
        accepted = poisoned and has_room and not (spoofed or self._context.config.is_ssm(group))
        if announcers := [peering, *others] if accepted else others:
            self._received[key] = announcers
        self.update(key)
        self._update_path(key)

    def remove_peer(self, peering: Peering) -> None:
        """Delete the state of a peer whose session has ended."""
        for key in self.flows():
            if self._sent.get(key) is peering:
                del self._sent[key]
                self._update_forwarding(key)
            self.receive(peering, key, poisoned=False)
        self._unannounced = {
            key: each for key, each in self._unannounced.items() if each is not peering
        }

    def on_local_source(self, key: Key) -> None:
        """Announce a new source that is directly connected to the RP, and so sends no Registers.

        Its first forwarding entry then already includes the interface toward the root domain.
        """
        source, group = key
        new = key not in self._sent and self._tib.interfaces.owns(self._tib.rp(group) or ANY)
        if new and self._rib.next_hop_peer(group) and self._rib.is_ours(source):
            # There is no Register to delay, but the empty list makes `update` treat the source as
            # registered. The timer removes the list.
            self._delayed.setdefault(key, [])
            self._start_timer(REGISTER_DELAY, _Purpose.REGISTER_DELAY, key)
            self.update(key)

    def on_unannounced_data(self, key: Key, peering: Peering) -> None:
        """Accept a downstream peer's data without the PR-bit, for `UNANNOUNCED_TIME` seconds."""
        source, group = key
        from_downstream = peering is not self._rib.next_hop_peer(group) and self._rib.routes(group)
        if from_downstream and not self._rib.is_ours(source) and key not in self._unannounced:
            self._unannounced[key] = peering
            self._start_timer(UNANNOUNCED_TIME, _Purpose.UNANNOUNCED_DATA, key)

    def delay_register(self, outer: ip.Packet, register: pim.Register) -> bool:
        """Delay a Register of a source that is still being announced. Return whether we did."""
        source, group = key = ip.addresses(register.packet)
        starts_announcement = (
            key not in self._sent
            and self._tib.rp(group) == outer.destination
            and self._rib.next_hop_peer(group)
            and self._rib.is_ours(source)
            and not register.null
        )
        if not (starts_announcement or key in self._delayed) or self._delayed_count >= MAX_DELAYED:
            return False
        self._delayed_count += 1
        self._delayed.setdefault(key, []).append((outer, register))
        if starts_announcement:
            self._start_timer(REGISTER_DELAY, _Purpose.REGISTER_DELAY, key)
            self.update(key)
        return True

    def update(self, key: Key) -> None:
        """Work out which peer must have our PR-bit for a flow, and send any change."""
        source, group = key
        flow, next_hop = self._tib.find(*key), self._rib.next_hop_peer(group)
        registered = key in self._delayed or bool(flow and flow.star_g.i_am_rp and flow.keepalive)
        ours = self._rib.is_ours(source)
        announcers = [each for each in self._received.get(key, ()) if each is not next_hop]
        # An internal peer's announcement is not passed to internal peers.
        if next_hop and not next_hop.external:
            announcers = [each for each in announcers if each.external]
        if next_hop and next_hop.interface and not next_hop.interface.admits(group):
            next_hop = None
        # Announce the source if we are its RP, or if another peer has announced it to us.
        wanted = next_hop if (registered and ours) or announcers else None
        before = self._sent.pop(key, None)
        if wanted:
            self._sent[key] = wanted
        if wanted is not before:
            for peering in filter(None, (before, wanted)):
                pr_bit = peering is wanted
                self._queue.send(
                    peering, Entry(AttributeType.POISON_REVERSE, group, source, pr_bit)
                )
            # The path toward the root domain has changed or ended while data still arrives. Keep
            # sending on the old link while BGP and BGMP build a new path: until the old peer
            # prunes, and for at most `old_paths.OLD_PATH_TIME`.
            if before and before.interface and flow and flow.activity:
                self._trees.keep_sending(group, source, before.interface)
            if wanted and wanted.interface and ours:
                self._new_source_phases.setdefault(group, {})[source] = _Phase.SHARED_TREE
                self._start_timer(PHASE_TIME, _Purpose.PHASE, key)
        if wanted or before:
            self._update_forwarding(key)

    def close(self) -> None:
        for timer in self._timers.values():
            timer.stop()

    def rows(self) -> Iterator[dict[str, Any]]:
        """Yield a row for each PR-bit that we have received ("heard") or sent ("told")."""
        for key, announcers in sorted(self._received.items()):
            yield from (row(*key, peering, "heard", "poison-reverse") for peering in announcers)
        for key in sorted(self._sent):
            yield row(*key, self._sent[key], "told", "poison-reverse")

    def _update_forwarding(self, key: Key) -> None:
        """Update the downstream state that forwards the flow toward the root domain."""
        source, group = key
        new_sources, next_hop = (
            self._new_source_phases.get(group, {}),
            self._rib.next_hop_peer(group),
        )
        link: Interface | None = self._sent[key].interface if key in self._sent else None
        only_shared_tree = new_sources.get(source) is _Phase.SHARED_TREE
        self._trees.send_toward_root(group, source, None if only_shared_tree else link)
        # While the group has a new source, also forward (*,G), so that we join the RP's tree.
        self._trees.send_toward_root(
            group, ANY, next_hop.interface if new_sources and next_hop else None
        )

    def _update_path(self, key: Key) -> None:
        """Make the core choose the flow's incoming interface again."""
        if flow := self._tib.find(*key):
            flow.path_changed()

    def _start_timer(self, seconds: float, purpose: _Purpose, key: Key) -> None:
        if (purpose, key) not in self._timers:
            self._timers[purpose, key] = self._context.timers.timer(
                lambda: self._on_timer(purpose, key)
            )
        self._timers[purpose, key].start(seconds)

    def _on_timer(self, purpose: _Purpose, key: Key) -> None:
        """Handle the expiry of one of a flow's three timers."""
        del self._timers[purpose, key]
        source, group = key
        if purpose is _Purpose.UNANNOUNCED_DATA:
            self._unannounced.pop(key, None)
            self._update_path(key)
        elif purpose is _Purpose.REGISTER_DELAY:
            delayed = self._delayed.pop(key)
            self._delayed_count -= len(delayed)
            for outer, register in delayed:
                rendezvous.packet_arrives_on_rp_tunnel(self._tib, outer, register)
                # Run the state machines that this Register affects, before the next Register.
                # `review` is the first step of `Tib.settle`, and changes no forwarding entry.
                self._tib.review()
            self.update(key)
        elif self._new_source_phases[group][source] is _Phase.SHARED_TREE:
            self._new_source_phases[group][source] = _Phase.BOTH_TREES
            self._start_timer(PHASE_TIME, purpose, key)
            self._update_forwarding(key)
        else:
            del self._new_source_phases[group][source]
            if not self._new_source_phases[group]:
                del self._new_source_phases[group]
            self._update_forwarding(key)
