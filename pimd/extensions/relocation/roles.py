"""Creates and deletes the state of each role that this router has in a group's relocation."""

from typing import Any

from pimd.core.sm.group import Group
from pimd.extensions.relocation import messages as wire
from pimd.extensions.relocation.cost_query import CostCalculation
from pimd.extensions.relocation.current_rp import CurrentRp, SelectionInput
from pimd.extensions.relocation.hashed_rp import HashedRp
from pimd.extensions.relocation.lease import Lease
from pimd.extensions.relocation.new_rp import AppointedRp
from pimd.extensions.relocation.rpt_return import RptReturn
from pimd.extensions.relocation.services import RelocationServices
from pimd.extensions.relocation.table_entry import TableEntry
from pimd.wire.address import Address, is_unicast


class Roles:
    """The tables of relocation state, one for each role, by group.

    For one group, a router can be the hashed RP, the current RP, a candidate that calculates its
    cost, and the router that is appointed as the next RP. Every router that knows of a relocation
    also has a `TableEntry`, which holds the group's lease and so names its RP.

    After the RP has changed, the routers between a source and the old RP are still on the source's
    tree, which the old RP had joined. An `RptReturn` moves them back to the shared tree (RPT).
    """

    def __init__(self, services: RelocationServices) -> None:
        self._services = services
        self._context, self._tib = services.context, services.tib
        self.entries: dict[Address, TableEntry] = {}
        self.hashed_rps: dict[Address, HashedRp] = {}
        self.current_rps: dict[Address, CurrentRp] = {}
        self.calculations: dict[Address, CostCalculation] = {}
        self.appointed_rps: dict[Address, AppointedRp] = {}
        self.rpt_returns: dict[Group, RptReturn] = {}

    def close(self) -> None:
        for roles in self.hashed_rps, self.calculations, self.appointed_rps, self.rpt_returns:
            for role in roles.values():
                role.timer.stop()
        for current_rp in self.current_rps.values():
            current_rp.close()
        for entry in self.entries.values():
            entry.close()

    def on_grant(self, lease: Lease) -> None:
        """Handle a lease that the hashed RP has granted."""
        entry, appointed = self.table_entry(lease.group), self.appointed_rps.get(lease.group)
        if entry and self._services.owns(lease.rp):
            entry.adopt(lease)
            if appointed and appointed.appointment.epoch <= lease.epoch:
                appointed.confirm()
        elif entry:
            entry.request_confirmation(lease)

    def on_appointment(self, appointment: wire.NewRp) -> None:
        """Start to take over as the RP, after a NEW_RP that appoints this router."""
        group, known = appointment.group, self.appointed_rps.get(appointment.group)
        if known and known.appointment.epoch == appointment.epoch:
            return
        if known:
            known.timer.stop()

        def ended() -> None:
            del self.appointed_rps[group]
            if star_g := self._tib.groups.get(group):
                star_g.mark_changed()

        if known or self._has_room(self.appointed_rps):
            self.appointed_rps[group] = AppointedRp(self._services, appointment, ended)

    def on_query(self, rp: Address, query: wire.CostQuery) -> None:
        """Start to calculate the cost for a COST_QUERY, or answer a repeated one again."""
        group, known = query.group, self.calculations.get(query.group)
        own = next(filter(self._services.owns, self._services.candidates(group)), None)
        # `others` are the current RP, the hashed RP and the sources' DRs. They must be able to
        # reach the new RP, but add nothing to the cost.
        addresses = *query.sources, *query.members, *query.others
        if known and known.query == query:
            known.send_reply()
        elif (
            own and all(map(is_unicast, addresses)) and (known or self._has_room(self.calculations))
        ):
            if known:
                known.timer.stop()
            self.calculations[group] = CostCalculation(
                self._services, query, rp, own, lambda: self.calculations.pop(group)
            )

    def table_entry(self, group: Address) -> TableEntry | None:
        """Find or create the group's `TableEntry`. Return None if `limits.routes` forbids it."""
        if group not in self.entries and self._has_room(self.entries):
            self.entries[group] = TableEntry(self._services, group, self._lease_changed)
            self.entries[group].schedule_check()
        return self.entries.get(group)

    def _lease_changed(self, entry: TableEntry) -> None:
        """Update the other roles after the group's lease has changed or ended."""
        group, lease = entry.group, entry.lease
        current_rp, star_g = self.current_rps.get(group), self._tib.groups.get(group)
        if lease is None:
            self.entries.pop(group).close()
        elif current_rp and not self._services.owns(lease.rp):
            current_rp.on_handed_over()
            self._notify_drs(lease, current_rp)
        # The RP may have changed, so start a return to the shared tree. If a return is already in
        # progress, a new lease restarts it, but the end of a lease lets it continue.
        if star_g and (lease or star_g not in self.rpt_returns):
            if earlier := self.rpt_returns.get(star_g):
                earlier.timer.stop()
            self.rpt_returns[star_g] = RptReturn(star_g, self.rpt_returns)

    def _notify_drs(self, lease: Lease, current_rp: CurrentRp) -> None:
        """Send NEW_RP to the sources' DRs.

        The message has a lifetime of 0, which means that it names the new RP without granting a
        lease. Each DR gets the lease by asking its next hop toward the new RP.
        """
        for dr in sorted(set(current_rp.drs.values())):
            message = lease._replace(expires=0).to_message(wire.NewRp, self._context.now())
            # The IP source address is `lease.old`, the old RP's address, which the DR knows.
            self._services.unicast(message, dr, lease.old)

    def hashed_rp_for(self, message: wire.LeaseMessage) -> HashedRp | None:
        """Find or create the group's state as the hashed RP. Return None if the table is full."""
        group, known = message.group, self.hashed_rps.get(message.group)
        # Start again if the message names another of our addresses as the hashed RP.
        if known and known.own != message.hashed:
            self.hashed_rps.pop(group).timer.stop()
        if group not in self.hashed_rps and self._has_room(self.hashed_rps):
            self.hashed_rps[group] = HashedRp(
                self._services,
                group,
                message.hashed,
                self.on_grant,
                lambda: self.hashed_rps.pop(group),
            )
        return self.hashed_rps.get(group)

    def update_current_rp(self, star_g: Group, unused: bool) -> None:
        """Create or delete this router's state as the group's current RP.

        `unused` is true if the group's last flow is about to be deleted.
        """
        group = star_g.group
        if star_g.i_am_rp and not unused and group not in self.current_rps:
            # If we were a candidate in the last selection of an RP, do not select again until its
            # input (the sources, members and candidates) changes.
            calculation, candidates = self.calculations.get(group), self._services.candidates(group)
            last_input = SelectionInput.of(calculation.query, candidates) if calculation else None
            self.current_rps[group] = CurrentRp(
                self._services, star_g, lambda: self._epoch(group), last_input
            )
        elif (unused or not star_g.i_am_rp) and group in self.current_rps:
            self.current_rps.pop(group).close()

    def _epoch(self, group: Address) -> int:
        """The highest epoch (a lease's sequence number) that this router knows for the group."""
        entry, hashed_rp = self.entries.get(group), self.hashed_rps.get(group)
        return max(
            entry.lease.epoch if entry and entry.lease else 0, hashed_rp.epoch if hashed_rp else 0
        )

    def _has_room(self, roles: dict[Address, Any]) -> bool:
        """Whether `limits.routes` allows another group in this table. If not, count a drop."""
        if len(roles) >= self._context.config.limits.routes:
            self._context.drop("route-limit", why="relocated groups: raise limits.routes")
        return len(roles) < self._context.config.limits.routes
