"""The roles that one router has, by group: how each begins and ends."""

from typing import Any

from pimd.core.sm.group import Group
from pimd.extensions.relocation import messages as wire
from pimd.extensions.relocation.anchor import Anchor
from pimd.extensions.relocation.appraisal import Appraisal
from pimd.extensions.relocation.binding import Binding
from pimd.extensions.relocation.domain import Domain
from pimd.extensions.relocation.lease import Lease
from pimd.extensions.relocation.office import Office, Scene
from pimd.extensions.relocation.release import Release
from pimd.extensions.relocation.succession import Succession
from pimd.wire.address import Address, is_unicast


class Roles:
    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._context, self._tib = domain.context, domain.tib
        self.bindings: dict[Address, Binding] = {}
        self.anchors: dict[Address, Anchor] = {}
        self.offices: dict[Address, Office] = {}
        self.appraisals: dict[Address, Appraisal] = {}
        self.successions: dict[Address, Succession] = {}
        self.releases: dict[Group, Release] = {}

    def close(self) -> None:
        for roles in self.anchors, self.appraisals, self.successions, self.releases:
            for role in roles.values():
                role.timer.stop()
        for office in self.offices.values():
            office.close()
        for binding in self.bindings.values():
            binding.close()

    def on_grant(self, lease: Lease) -> None:
        binding, succession = self.binding(lease.group), self.successions.get(lease.group)
        if binding and self._domain.owns(lease.rp):
            binding.adopt(lease)
            if succession and succession.appointment.epoch <= lease.epoch:
                succession.confirm()
        elif binding:
            binding.hear(lease)

    def on_appointment(self, appointment: wire.NewRp) -> None:
        group, known = appointment.group, self.successions.get(appointment.group)
        if known and known.appointment.epoch == appointment.epoch:
            return
        if known:
            known.timer.stop()

        def ended() -> None:
            del self.successions[group]
            if star_g := self._tib.groups.get(group):
                star_g.mark_changed()

        if known or self._has_room(self.successions):
            self.successions[group] = Succession(self._domain, appointment, ended)

    def on_query(self, rp: Address, query: wire.CostQuery) -> None:
        group, known = query.group, self.appraisals.get(query.group)
        own = next(filter(self._domain.owns, self._domain.candidates(group)), None)
        named = *query.sources, *query.members, *query.others
        if known and known.query == query:
            known.repeat()
        elif own and all(map(is_unicast, named)) and (known or self._has_room(self.appraisals)):
            if known:
                known.timer.stop()
            self.appraisals[group] = Appraisal(
                self._domain, query, rp, own, lambda: self.appraisals.pop(group)
            )

    def binding(self, group: Address) -> Binding | None:
        if group not in self.bindings and self._has_room(self.bindings):
            self.bindings[group] = Binding(self._domain, group, self._rebound)
            self.bindings[group].wake()
        return self.bindings.get(group)

    def _rebound(self, binding: Binding) -> None:
        group, lease = binding.group, binding.lease
        office, star_g = self.offices.get(group), self._tib.groups.get(group)
        if lease is None:
            self.bindings.pop(group).close()
        elif office and not self._domain.owns(lease.rp):
            office.handed_over()
            self._tell_sources(lease, office)
        if star_g and (lease or star_g not in self.releases):
            if earlier := self.releases.get(star_g):
                earlier.timer.stop()
            self.releases[star_g] = Release(star_g, self.releases)

    def _tell_sources(self, lease: Lease, office: Office) -> None:
        for dr in sorted(set(office.drs.values())):
            news = lease._replace(expires=0).tell(wire.NewRp, self._context.now())
            self._domain.unicast(news, dr, lease.old)

    def anchor(self, term: wire.LeaseMessage) -> Anchor | None:
        group, known = term.group, self.anchors.get(term.group)
        if known and known.own != term.hashed:
            self.anchors.pop(group).timer.stop()
        if group not in self.anchors and self._has_room(self.anchors):
            self.anchors[group] = Anchor(
                self._domain, group, term.hashed, self.on_grant, lambda: self.anchors.pop(group)
            )
        return self.anchors.get(group)

    def review_office(self, star_g: Group, vacant: bool) -> None:
        group = star_g.group
        if star_g.i_am_rp and not vacant and group not in self.offices:
            appraisal, candidates = self.appraisals.get(group), self._domain.candidates(group)
            considered = Scene.of(appraisal.query, candidates) if appraisal else None
            self.offices[group] = Office(
                self._domain, star_g, lambda: self._epoch(group), considered
            )
        elif (vacant or not star_g.i_am_rp) and group in self.offices:
            self.offices.pop(group).close()

    def _epoch(self, group: Address) -> int:
        binding, anchor = self.bindings.get(group), self.anchors.get(group)
        return max(
            binding.lease.epoch if binding and binding.lease else 0, anchor.epoch if anchor else 0
        )

    def _has_room(self, roles: dict[Address, Any]) -> bool:
        if len(roles) >= self._context.config.limits.routes:
            self._context.drop("route-limit", why="relocated groups: raise limits.routes")
        return len(roles) < self._context.config.limits.routes
