"""What one zone's BSR has announced: "Store RP-Set" and "Refresh RP-Set" (RFC 5059 3.1.5).

It keeps the mappings with their timers, and the fragments of the last message. A range whose RPs
are spread over several fragments is used only once all of them are here (4.1.1).
"""

from functools import partial
from math import inf

from pimd.core.context import Context
from pimd.core.rp.mapping import Mapping, RpSet
from pimd.core.rp.timing import Timing
from pimd.wire import pim
from pimd.wire.address import MULTICAST, Address, Prefix, is_unicast


class Announced:
    def __init__(self, context: Context, rp_set: RpSet, zone: Prefix) -> None:
        self._context = context
        self._timing = Timing(context)
        self._rp_set = rp_set
        self._zone = zone
        self._ranges: dict[Prefix, dict[Address, Mapping]] = {}
        self.hash_mask_length: int | None = None
        self.fragments: dict[pim.Bootstrap, float] = {}  # with the time that each last came
        self._entries = 0  # ranges and RPs in those fragments
        self._begun = -inf
        self._partial: dict[Prefix, dict[Address, pim.BootstrapRp]] = {}

    def continues(self, message: pim.Bootstrap) -> bool:
        """Whether this is a fragment of the stored message. Some BSRs never change their tag."""
        first = next(iter(self.fragments), None)
        return (
            first is not None
            and (first.bsr, first.priority, first.tag)
            == (message.bsr, message.priority, message.tag)
            and self._context.now() - self._begun < self._timing.period / 2
        )

    def store(self, message: pim.Bootstrap) -> None:
        if not self.continues(message):
            self.forget_message()
            self._begun = self._context.now()
        # A full RP-Set takes at most two entries for a mapping; as many again may be withdrawn.
        kept = message in self.fragments
        if not kept and self._entries < 4 * self._context.config.limits.rp_mappings:
            self._entries += 1 + sum(1 + len(group.rps) for group in message.groups)
            kept = True
        if kept:
            self.fragments[message] = self._context.now()
        self._apply(message, assemble=kept)

    def refresh(self) -> None:
        """The BSR is gone: its last word must last through the election."""
        self._partial.clear()
        for message in self.fragments:
            self._apply(message, assemble=True)
        self.forget_message()

    def forget_message(self) -> None:
        self.fragments.clear()
        self._partial.clear()
        self._entries = 0

    def clear(self) -> None:
        for groups in list(self._ranges):
            self._replace(pim.GroupRange(groups), {})

    def stop(self) -> None:
        for mappings in self._ranges.values():
            for mapping in mappings.values():
                _stop(mapping)

    def _apply(self, message: pim.Bootstrap, assemble: bool) -> None:
        groups = message.groups
        if not groups or (len(groups) == 1 and message.scope and not groups[0].rp_count):
            return  # an empty message, as a BSR sends when it has just been elected
        if message.hash_mask_length != self.hash_mask_length:
            self.hash_mask_length = length = message.hash_mask_length
            for prefix, mappings in list(self._ranges.items()):
                rehashed = {a: m._replace(hash_mask_length=length) for a, m in mappings.items()}
                self._publish(prefix, rehashed)
        for group in groups:
            prefix = group.range.prefix
            if not (MULTICAST.includes(prefix) and self._zone.includes(prefix)):
                self._drop("bad-address", message, f"{prefix} is no range of the BSR's zone")
                continue
            rps = {rp.address: rp for rp in group.rps}
            if len(group.rps) < group.rp_count:
                if assemble:
                    self._partial.setdefault(prefix, {}).update(rps)
                if len(self._partial.get(prefix, ())) < group.rp_count:
                    continue
                rps = self._partial.pop(prefix)
            if not all(map(is_unicast, rps)):
                self._drop("bad-address", message, f"an RP of {prefix}")
            live = {a: rp for a, rp in rps.items() if rp.holdtime and is_unicast(a)}
            if not self._replace(group.range, live):
                self._drop("rp-limit", message, "raise limits.rp_mappings")

    def _replace(self, groups: pim.GroupRange, rps: dict[Address, pim.BootstrapRp]) -> bool:
        """False if the limit kept a new mapping out."""
        before = self._ranges.get(groups.prefix, {})
        gone = [mapping for address, mapping in before.items() if address not in rps]
        for mapping in gone:
            _stop(mapping)
        room = self._context.config.limits.rp_mappings - self._rp_set.learnt + len(gone)
        after = {}
        for address, rp in sorted(rps.items()):
            timer = before[address].expiry if address in before else None
            if timer is None:
                if room <= 0:
                    continue
                room -= 1
                timer = self._context.timers.timer(partial(self._expire, groups.prefix, address))
            timer.start(rp.holdtime)
            length = self.hash_mask_length or 0
            after[address] = Mapping(address, rp.priority, length, groups.bidir, timer)
        self._publish(groups.prefix, after)
        return len(after) == len(rps)

    def _expire(self, groups: Prefix, address: Address) -> None:
        self._publish(groups, {a: m for a, m in self._ranges[groups].items() if a != address})

    def _publish(self, groups: Prefix, mappings: dict[Address, Mapping]) -> None:
        self._ranges[groups] = mappings
        if not mappings:
            del self._ranges[groups]
        self._rp_set.update(self._zone, groups, tuple(mappings.values()))

    def _drop(self, reason: str, message: pim.Bootstrap, why: str) -> None:
        self._context.drop(reason, sender=message.bsr, why=why)


def _stop(mapping: Mapping) -> None:
    if mapping.expiry:
        mapping.expiry.stop()
