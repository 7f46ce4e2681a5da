"""Joins and Prunes on their way out, packed by neighbour (RFC 7761 4.9.5).

They wait only until the router's outputs are next drained. A later word about one tree replaces an
earlier one, so no message both joins and prunes it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING

from pimd.core.context import Context
from pimd.core.hello import holdtime
from pimd.core.interfaces import Peer
from pimd.wire import pim
from pimd.wire.address import Address

if TYPE_CHECKING:
    from pimd.core.sm.group import Group

# By source, with None for (*,G): the entry, and whether it is a Join.
_Entries = dict[pim.Source | None, tuple[pim.Source, bool]]


class Outbox:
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
        if not self._waiting:
            return
        hold = holdtime(self._context.config.timers.join_prune_period)
        for peer, groups in self._waiting.items():
            made = (self._group_set(group, entries) for group, entries in groups.items())
            sets = [each for each in made if each.joins or each.prunes]
            for message in pim.join_prunes(peer.address, hold, sets, peer.interface.mtu):
                peer.interface.send(message)
        self._waiting.clear()

    def _group_set(self, group: Address, entries: _Entries) -> pim.GroupSet:
        star_g = entries.get(None)
        joins: list[pim.Source] = []
        prunes: list[pim.Source] = []
        for source, join in entries.values():
            # 4.9.5.1: beside a (*,G) entry, a triggered (S,G,rpt) one says nothing new.
            if not (star_g and source.rpt and not source.wildcard):
                (joins if join else prunes).append(source)
        if star_g and star_g[1] and (state := self._groups.get(group)):
            prunes += (
                pim.Source(flow.source, rpt=True)
                for flow in state.flows.values()
                if flow.upstream_rpt and flow.upstream_rpt.rides_with_join()
            )
        return pim.GroupSet(group, tuple(joins), tuple(prunes))
