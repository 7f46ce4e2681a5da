"""The C-RP-Set: the candidate RPs that an elected BSR has collected (RFC 5059 3.3).

The BSR builds the RP-Set of its Bootstrap messages from it. An RP that withdraws or times out is
announced once more, with holdtime 0. A group range that has no RP left is announced as empty for
the time BS_Timeout (see timing.py). If the range were only left out, other routers could not
distinguish that from a lost fragment of the Bootstrap message (RFC 5059 4.1.1).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pimd.core.context import Context
from pimd.core.rp.timing import Timing
from pimd.core.timers import Timer
from pimd.wire import pim
from pimd.wire.address import Address, Prefix

MAX_RPS_PER_RANGE = 255  # the RP Count field of a Bootstrap message has 8 bits


class _Entry(NamedTuple):
    """What one candidate RP has advertised for one group range."""

    priority: int
    holdtime: int  # in seconds; 0 after the RP has withdrawn or timed out
    bidir: bool  # the range is for Bidirectional PIM
    expiry: Timer


class CandidateRpSet:
    """The C-RP-Set of one zone. It calls `changed` when a new Bootstrap message is needed."""

    def __init__(self, context: Context, changed: Callable[[], None]) -> None:
        self._context = context
        self._timing = Timing(context)
        self._changed = changed
        self._entries: dict[Prefix, dict[Address, _Entry]] = {}
        # The ranges that have no RP left, oldest first, with the time until which each is
        # announced.
        self._emptied: dict[Prefix, float] = {}
        self._size = 0  # the number of entries in all ranges

    def addresses(self) -> list[Address]:
        """The addresses of the candidate RPs that have not withdrawn or timed out."""
        entries = self._entries.values()
        return sorted({rp for each in entries for rp, entry in each.items() if entry.holdtime})

    def update(self, groups: pim.GroupRange, rp: pim.BootstrapRp) -> bool:
        """Add, refresh or withdraw an RP for one range. Return False if a limit refuses it."""
        prefix = groups.prefix
        if not rp.holdtime:
            self._withdraw(prefix, rp.address)
            return True
        entries = self._entries.get(prefix, {})
        before = entries.get(rp.address)
        if before:
            expiry = before.expiry
        elif len(entries) < MAX_RPS_PER_RANGE and self._size < self._limit:
            expiry = self._context.timers.timer(partial(self._withdraw, prefix, rp.address))
            self._size += 1
        else:
            return False
        expiry.start(rp.holdtime)
        entries[rp.address] = _Entry(rp.priority, rp.holdtime, groups.bidir, expiry)
        self._entries[prefix] = entries
        self._emptied.pop(prefix, None)
        if entries[rp.address] != before:
            self._changed()
        return True

    def limit_holdtime(self, address: Address, holdtime: int) -> None:
        """Make all entries of an RP expire within the holdtime of its latest advertisement.

        An entry from a forged advertisement with a long holdtime then expires soon after the real
        RP's next advertisement.
        """
        for entries in self._entries.values():
            entry = entries.get(address)
            if entry and entry.holdtime > holdtime:
                entry.expiry.at_most(holdtime)

    def withdraw_matching(self, unwanted: Callable[[Address], bool]) -> None:
        """Withdraw every RP for whose address `unwanted` is true."""
        for prefix, entries in self._entries.items():
            for address in filter(unwanted, list(entries)):
                self._withdraw(prefix, address)

    def next_bsm_groups(self, scope: Prefix | None) -> tuple[pim.BootstrapGroup, ...]:
        """Return the group ranges for the next Bootstrap message, and forget the withdrawn RPs.

        `scope` is the range of an admin-scope zone, or None for the global zone. An admin-scope
        zone's own range comes first in the result.
        """
        now = self._context.now()
        self._emptied = {prefix: until for prefix, until in self._emptied.items() if until > now}
        ranges = sorted({*self._entries, *self._emptied, *([scope] if scope else [])})
        groups = tuple(self._group(prefix, prefix == scope) for prefix in ranges)
        self._forget_withdrawn()
        return groups

    def clear(self) -> None:
        for entries in self._entries.values():
            for entry in entries.values():
                entry.expiry.stop()
        self._entries.clear()
        self._emptied.clear()
        self._size = 0

    @property
    def _limit(self) -> int:
        return self._context.config.limits.rp_mappings

    def _group(self, prefix: Prefix, is_zone_range: bool) -> pim.BootstrapGroup:
        """Build one group range of the Bootstrap message.

        If the range has RPs for both Bidirectional PIM (Bidir) and sparse mode, only the Bidir RPs
        are announced.
        """
        entries, min_holdtime = self._entries.get(prefix, {}), self._timing.min_rp_holdtime
        bidir = any(entry.bidir and entry.holdtime for entry in entries.values())
        rps = tuple(
            pim.BootstrapRp(
                address, max(entry.holdtime, min_holdtime) if entry.holdtime else 0, entry.priority
            )
            for address, entry in sorted(entries.items())
            if entry.bidir == bidir or not entry.holdtime
        )
        return pim.BootstrapGroup(pim.GroupRange(prefix, bidir, is_zone_range), len(rps), rps)

    def _withdraw(self, prefix: Prefix, address: Address) -> None:
        entry = self._entries.get(prefix, {}).get(address)
        if entry and entry.holdtime:
            entry.expiry.stop()
            self._entries[prefix][address] = entry._replace(holdtime=0)
            self._changed()

    def _forget_withdrawn(self) -> None:
        """Delete the withdrawn RPs, and record the group ranges that have no RP left."""
        for prefix, entries in list(self._entries.items()):
            self._entries[prefix] = live = {rp: e for rp, e in entries.items() if e.holdtime}
            self._size -= len(entries) - len(live)
            if not live:
                del self._entries[prefix]
                self._emptied[prefix] = self._context.now() + self._timing.timeout
        # Keep only the newest empty ranges, up to `limits.rp_mappings`.
        for prefix in list(self._emptied)[: -self._limit]:
            del self._emptied[prefix]
