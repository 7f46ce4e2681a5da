"""Collects the BGMP entries for each peer, and sends them in as few UPDATEs as possible."""

from collections import defaultdict

from pimd.core.context import Context
from pimd.extensions.interdomain import bgmp
from pimd.extensions.interdomain.peering import Peering


class UpdateQueue:
    """The entries (Joins, Prunes and Poison-Reverse bits) that wait to be sent.

    A timer with no delay sends them, so the entries that one event causes go out together.
    """

    def __init__(self, context: Context) -> None:
        self._waiting: defaultdict[Peering, list[bgmp.Entry]] = defaultdict(list)
        self.timer = context.timers.timer(self.flush)

    def send(self, peering: Peering, entry: bgmp.Entry) -> None:
        """Queue an entry, or discard it if the peer's BGMP session is not established."""
        if peering.bgmp.current:
            self._waiting[peering].append(entry)
            self.timer.at_most(0)

    def remove_peer(self, peering: Peering) -> None:
        self._waiting.pop(peering, None)

    def flush(self) -> None:
        for peering, entries in self._waiting.items():
            for at in range(0, len(entries), bgmp.MAX_ENTRIES):
                peering.bgmp.send(bgmp.Update(tuple(entries[at : at + bgmp.MAX_ENTRIES])))
        self._waiting.clear()
