"""The queue of Joins and Prunes to send, which packs them into messages (RFC 7761 4.9.5).

Entries wait only until the next `Router.drain`. A later entry for a tree and a neighbour replaces
an earlier one, so no message both joins and prunes the same tree.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from msgspec.structs import replace

from pimd.core.context import Context
from pimd.core.extension import Outgoing
from pimd.core.hello import holdtime
from pimd.core.interfaces import Peer
from pimd.wire import pim
from pimd.wire.address import Address

if TYPE_CHECKING:
    from pimd.core.sm.group import Group

# The entries of one group. The key is the source, or None for (*,G). The value is the entry, with
# True for a Join or False for a Prune.
_Entries = dict[pim.Source | None, tuple[pim.Source, bool]]


class Outbox:
    """The waiting Joins and Prunes, by upstream neighbour and by group."""

    def __init__(self, context: Context, groups: Mapping[Address, Group]) -> None:
        self._context = context
        self._groups = groups
        self._waiting: defaultdict[Peer, defaultdict[Address, _Entries]] = defaultdict(
            lambda: defaultdict(dict)
        )

    def join(self, peer: Peer, group: Address, source: pim.Source) -> None:
        self._waiting[peer][group][None if source.wildcard else source] = source, True

    def prune(self, peer: Peer, group: Address, source: pim.Source) -> None:
        self._waiting[peer][group][None if source.wildcard else source] = source, False

    def flush(self) -> None:
        """Send all waiting entries, in messages that fit each interface's MTU."""
        if not self._waiting:
            return
        message_holdtime = holdtime(self._context.config.timers.join_prune_period)
        for peer, groups in self._waiting.items():
            built = (self._group_set(group, entries) for group, entries in groups.items())
            sets = [each for each in built if each.joins or each.prunes]
            for message in pim.join_prunes(
                peer.address, message_holdtime, sets, peer.interface.mtu
            ):
                peer.interface.send(message)
        self._waiting.clear()

    def _group_set(self, group: Address, entries: _Entries) -> pim.GroupSet:
        """Build one group's part of a message. A Join(*,G) carries the group's (S,G,rpt) Prunes."""
        star_g_entry = entries.get(None)
        joins: list[pim.Source] = []
        prunes: list[pim.Source] = []
        for source, join in entries.values():
            # 4.9.5.1: leave out the queued (S,G,rpt) entries if there is a (*,G) entry.
            if not (star_g_entry and source.rpt and not source.wildcard):
                (joins if join else prunes).append(source)
        joins_star_g = any(source.wildcard for source in joins)
        if joins_star_g and (star_g := self._groups.get(group)):
            prunes += (
                pim.Source(flow.source, rpt=True)
                for flow in star_g.flows.values()
                if flow.upstream_rpt and flow.upstream_rpt.prunes_in_star_g_join()
            )
        return pim.GroupSet(group, tuple(joins), tuple(prunes))


def without_prunes(
    outgoing: Outgoing, is_held: Callable[[Peer, Address, pim.Source], bool]
) -> tuple[Outgoing, ...]:
    """Remove some Prunes from a message, for an extension's hook `filter_outgoing`.

    `is_held` is called with each Prune's neighbour, group and source, and returns True to remove
    that Prune. A message that has no entries left is not sent.
    """
    message = outgoing.message
    if not (isinstance(message, pim.JoinPrune) and outgoing.interface):
        return (outgoing,)
    peer, kept = Peer(outgoing.interface, message.upstream), []
    for each in message.groups:
        prunes = tuple(source for source in each.prunes if not is_held(peer, each.group, source))
        if each.joins or prunes:
            kept.append(replace(each, prunes=prunes))
    return (outgoing._replace(message=replace(message, groups=tuple(kept))),) if kept else ()
