"""The actions "Store RP-Set" and "Refresh RP-Set" for one scope zone (RFC 5059 3.1.5).

A Bootstrap message (BSM) can consist of several fragments. If the RPs of a group range are spread
over several fragments, the range is used only when all of them have arrived (RFC 5059 4.1.1).
"""

from functools import partial
from math import inf

from pimd.core.context import Context
from pimd.core.rp import scopes
from pimd.core.rp.mapping import Mapping, RpSet
from pimd.core.rp.timing import Timing
from pimd.wire import pim
from pimd.wire.address import Address, Prefix, is_unicast

# This limits the memory for stored fragments, relative to `limits.rp_mappings`. Each stored
# fragment, group range and RP counts as one entry. A mapping needs at most 2 entries (its range and
# its RP). A message may withdraw as many mappings as it adds, which doubles that to 4.
ENTRIES_PER_MAPPING = 4


class BsmStore:
    """The fragments of a zone's last Bootstrap message, and the mappings learnt from its BSR.

    Each mapping has an expiry timer. Every change of the mappings is copied to the router's RP-Set.
    """

    def __init__(self, context: Context, rp_set: RpSet, zone: Prefix) -> None:
        self._context = context
        self._timing = Timing(context)
        self._rp_set = rp_set
        self._zone = zone
        self._ranges: dict[Prefix, dict[Address, Mapping]] = {}
        self.hash_mask_length: int | None = None
        self.fragments: dict[pim.Bootstrap, float] = {}  # with the time when each last arrived
        self._entries = 0  # the number of stored fragments, plus that of their ranges and RPs
        self._first_fragment_at = -inf
        # The RPs received so far for each group range that is spread over several fragments.
        self._partial: dict[Prefix, dict[Address, pim.BootstrapRp]] = {}

    def is_same_bsm(self, message: pim.Bootstrap) -> bool:
        """Whether `message` is another fragment of the stored Bootstrap message.

        Some BSRs never change the Fragment Tag, so an equal tag is not enough. The fragment must
        also arrive within half of BS_Period (the time between two messages) after the first one.
        """
        first = next(iter(self.fragments), None)
        return (
            first is not None
            and (first.bsr, first.priority, first.tag)
            == (message.bsr, message.priority, message.tag)
            and self._context.now() - self._first_fragment_at < self._timing.period / 2
        )

    def store(self, message: pim.Bootstrap) -> None:
        """Do the action "Store RP-Set": keep the fragment, and apply its mappings."""
        if not self.is_same_bsm(message):
            self.forget_message()
            self._first_fragment_at = self._context.now()
        kept = message in self.fragments
        max_entries = ENTRIES_PER_MAPPING * self._context.config.limits.rp_mappings
        if not kept and self._entries < max_entries:
            self._entries += 1 + sum(1 + len(group.rps) for group in message.groups)
            kept = True
        if kept:
            self.fragments[message] = self._context.now()
        self._apply(message, assemble=kept)

    def refresh(self) -> None:
        """Do the action "Refresh RP-Set", after the BSR has timed out.

        The mappings are renewed, so that they last until a new BSR is elected.
        """
        self._partial.clear()
        for message in self.fragments:
            self._apply(message, assemble=True)
        self.forget_message()

    def forget_message(self) -> None:
        """Discard the stored fragments, but keep the mappings."""
        self.fragments.clear()
        self._partial.clear()
        self._entries = 0

    def clear(self) -> None:
        """Remove all of the zone's mappings from the RP-Set."""
        for groups in list(self._ranges):
            self._replace(pim.GroupRange(groups), {})

    def stop(self) -> None:
        for mappings in self._ranges.values():
            for mapping in mappings.values():
                _stop_expiry(mapping)

    def _apply(self, message: pim.Bootstrap, assemble: bool) -> None:
        """Apply the mappings in one fragment.

        A fragment may have only some of a range's RPs. With `assemble`, those are kept until the
        other fragments arrive.
        """
        groups = message.groups
        names_only_its_zone = len(groups) == 1 and message.scope and not groups[0].rp_count
        if not groups or names_only_its_zone:
            return  # A newly elected BSR sends an empty message, which changes no mapping.
        if message.hash_mask_length != self.hash_mask_length:
            self.hash_mask_length = length = message.hash_mask_length
            for prefix, mappings in list(self._ranges.items()):
                rehashed = {a: m._replace(hash_mask_length=length) for a, m in mappings.items()}
                self._publish(prefix, rehashed)
        for group in groups:
            prefix = group.range.prefix
            if not (
                prefix.family.multicast.includes(prefix) and scopes.contains(self._zone, prefix)
            ):
                self._drop(
                    "bad-address", message, f"{prefix} is not a group range in the BSR's zone"
                )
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
        """Replace the RPs of a group range.

        Return False if `limits.rp_mappings` leaves no room for one of them.
        """
        before = self._ranges.get(groups.prefix, {})
        gone = [mapping for address, mapping in before.items() if address not in rps]
        for mapping in gone:
            _stop_expiry(mapping)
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
        """Store the mappings of a group range, here and in the router's RP-Set."""
        self._ranges[groups] = mappings
        if not mappings:
            del self._ranges[groups]
        self._rp_set.update(self._zone, groups, tuple(mappings.values()))

    def _drop(self, reason: str, message: pim.Bootstrap, why: str) -> None:
        self._context.drop(reason, sender=message.bsr, why=why)


def _stop_expiry(mapping: Mapping) -> None:
    if mapping.expiry:
        mapping.expiry.stop()
