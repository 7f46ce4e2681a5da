"""RFC 3913 4.6: the way of a source's packets to the root domain, marked by the PR-bit.

The RP of the source's domain tells its way out, which joins the source and tells the next domain;
and so on to the root. The RP holds the first Registers back until that has had time to happen.
"""

from collections.abc import Iterator
from typing import Any

from pimd.core.interfaces import Interface
from pimd.core.sm import rendezvous
from pimd.core.sm.tib import Tib
from pimd.core.timers import Timer
from pimd.extensions.interdomain.bgmp import AttributeType, Entry
from pimd.extensions.interdomain.peering import Peering
from pimd.extensions.interdomain.post import Post
from pimd.extensions.interdomain.rib import Rib
from pimd.extensions.interdomain.trees import Trees, row
from pimd.wire import ip, pim
from pimd.wire.address import ANY, Address

HOLD = 0.2
MOST_HELD = 2000  # Registers, of all flows together
ON_SHARED_TREE = 1.0  # by which a new source's Registers come to the way out, before it joins it
GRACE = 2.0  # for which data from a peer is taken on trust, since it can overtake its announcement

Key = tuple[Address, Address]  # source and group


class Announcing:
    def __init__(self, tib: Tib, rib: Rib, trees: Trees, post: Post) -> None:
        self._tib = tib
        self._context = tib.context
        self._rib = rib
        self._trees = trees
        self._post = post
        self._heard: dict[Key, list[Peering]] = {}
        self._told: dict[Key, Peering] = {}
        self._held: dict[Key, list[tuple[ip.Packet, pim.Register]]] = {}
        self._holding = 0
        self._trusted: dict[Key, Peering] = {}
        self._young: dict[Address, dict[Address, int]] = {}  # by group and source: a stage, 0 or 1
        self._timers: dict[tuple[str, Key], Timer] = {}

    def flows(self) -> list[Key]:
        return list(self._heard | self._told)

    def announcer(self, key: Key) -> Peering | None:
        """The peer by whom a source of another domain comes on its way to the root."""
        heard = sorted(self._heard.get(key, ()), key=lambda peering: not peering.external)
        return next(iter(heard), self._trusted.get(key))

    def hear(self, peering: Peering, key: Key, poisoned: bool) -> None:
        others = [each for each in self._heard.pop(key, ()) if each is not peering]
        spoofed = peering.external and self._rib.is_ours(key[0])
        room = len(self._heard) < self._context.config.limits.routes
        wanted = poisoned and room and not (spoofed or self._context.config.is_ssm(key[1]))
        if heard := [peering] * wanted + others:
            self._heard[key] = heard
        self.review(key)
        self._steer(key)

    def forget(self, peering: Peering) -> None:
        for key in self.flows():
            if self._told.get(key) is peering:
                del self._told[key]
                self._pull(key)
            self.hear(peering, key, poisoned=False)
        self._trusted = {key: each for key, each in self._trusted.items() if each is not peering}

    def missed_here(self, key: Key) -> None:
        """A source of the RP's own sends no Registers. Its first entry should have the way out."""
        source, group = key
        new = key not in self._told and self._tib.interfaces.owns(self._tib.rp(group) or ANY)
        if new and self._rib.way_out(group) and self._rib.is_ours(source):
            self._held.setdefault(key, [])
            self._after(HOLD, "hold", key)
            self.review(key)

    def missed(self, key: Key, peering: Peering) -> None:
        source, group = key
        from_below = peering is not self._rib.way_out(group) and self._rib.routes(group)
        if from_below and not self._rib.is_ours(source) and key not in self._trusted:
            self._trusted[key] = peering
            self._after(GRACE, "trust", key)

    def holds(self, outer: ip.Packet, register: pim.Register) -> bool:
        source, group = key = ip.addresses(register.packet)
        new = key not in self._told and self._tib.rp(group) == outer.destination
        first = new and self._rib.way_out(group) and self._rib.is_ours(source) and not register.null
        if not (first or key in self._held) or self._holding >= MOST_HELD:
            return False
        self._holding += 1
        self._held.setdefault(key, []).append((outer, register))
        if first:
            self._after(HOLD, "hold", key)
            self.review(key)
        return True

    def review(self, key: Key) -> None:
        source, group = key
        flow, way = self._tib.find(*key), self._rib.way_out(group)
        registered = key in self._held or bool(flow and flow.star_g.i_am_rp and flow.keepalive)
        ours = self._rib.is_ours(source)
        heard = [each for each in self._heard.get(key, ()) if each is not way]
        if way and not way.external:  # an internal peer's word goes no further inside the domain
            heard = [each for each in heard if each.external]
        if way and way.interface and not way.interface.admits(group):
            way = None
        wanted, before = way if (registered and ours) or heard else None, self._told.pop(key, None)
        if wanted:
            self._told[key] = wanted
        if wanted is not before:
            for peering in filter(None, (before, wanted)):
                self._post.send(
                    peering, Entry(AttributeType.POISON_REVERSE, group, source, peering is wanted)
                )
            if wanted and wanted.interface and ours:
                self._young.setdefault(group, {})[source] = 0
                self._after(ON_SHARED_TREE, "age", key)
        if wanted or before:
            self._pull(key)

    def close(self) -> None:
        for timer in self._timers.values():
            timer.stop()

    def rows(self) -> Iterator[dict[str, Any]]:
        for key, heard in sorted(self._heard.items()):
            yield from (row(*key, peering, "heard", "poison-reverse") for peering in heard)
        for key in sorted(self._told):
            yield row(*key, self._told[key], "told", "poison-reverse")

    def _pull(self, key: Key) -> None:
        source, group = key
        young, way = self._young.get(group, {}), self._rib.way_out(group)
        link: Interface | None = self._told[key].interface if key in self._told else None
        self._trees.send_toward_root(group, source, None if young.get(source) == 0 else link)
        self._trees.send_toward_root(group, ANY, way.interface if young and way else None)

    def _steer(self, key: Key) -> None:
        if flow := self._tib.find(*key):
            flow.path_changed()

    def _after(self, seconds: float, what: str, key: Key) -> None:
        if (what, key) not in self._timers:
            self._timers[what, key] = self._context.timers.timer(lambda: self._due(what, key))
        self._timers[what, key].start(seconds)

    def _due(self, what: str, key: Key) -> None:
        del self._timers[what, key]
        source, group = key
        if what == "trust":
            self._trusted.pop(key, None)
            self._steer(key)
        elif what == "hold":
            held = self._held.pop(key)
            self._holding -= len(held)
            for outer, register in held:
                rendezvous.packet_arrives_on_rp_tunnel(self._tib, outer, register)
                self._tib.review()
            self.review(key)
        elif self._young[group][source] == 0:  # the shared tree overlaps the source's for a while
            self._young[group][source] = 1
            self._after(ON_SHARED_TREE, what, key)
            self._pull(key)
        else:
            del self._young[group][source]
            if not self._young[group]:
                del self._young[group]
            self._pull(key)
