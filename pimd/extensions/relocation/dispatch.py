"""Whether a message comes from someone who may say it, and which role it is for."""

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.extensions.relocation import messages as wire
from pimd.extensions.relocation.domain import Domain
from pimd.extensions.relocation.lease import Lease
from pimd.extensions.relocation.roles import Roles
from pimd.extensions.relocation.tracing import Tracing
from pimd.wire.address import Address, is_routable_group
from pimd.wire.pim import ExtensionMessage


class Dispatch:
    def __init__(self, router: Router) -> None:
        self._context, self._tib = router.context, router.tib
        self.domain = Domain(router, self.from_afar)
        self.roles = Roles(self.domain)
        self._tracing = Tracing(self.domain)

    def from_peer(self, peer: Peer, message: ExtensionMessage) -> None:
        match message:
            case wire.LeaseMessage() if not self._plausible(peer.address, message):
                pass
            case wire.RpAsk():
                if binding := self.roles.binding(message.group):
                    binding.on_ask(peer, Lease.of(message, self._context.now()))
            case wire.NewRp(appoints=False) if message.lifetime:
                self._on_new_rp(peer, Lease.of(message, self._context.now()))
            case wire.RpCensus():
                self._tracing.census(message, peer)
            case wire.RpTrace(state=wire.TraceState.WALKING) if message.hops:
                self._tracing.walk(message)
            case _:
                self.from_afar(peer.address, message)

    def _on_new_rp(self, peer: Peer, lease: Lease) -> None:
        star_g, binding = self._tib.groups.get(lease.group), self.roles.bindings.get(lease.group)
        if not (star_g or binding) or not (binding := self.roles.binding(lease.group)):
            return
        if peer == self.domain.router.rpf.path(lease.rp).peer:
            binding.adopt(lease, peer)
        elif binding.is_upstream(peer) or (star_g and peer.interface is star_g.path.interface):
            binding.hear(lease)
        elif binding.is_news(lease) and not peer.interface.shared:
            self._context.drop("wrong-direction", peer.interface.name, peer.address, "a NEW_RP")

    def from_afar(self, sender: Address, message: ExtensionMessage) -> None:
        match message:
            case wire.LeaseMessage():
                if self._plausible(sender, message):
                    self._on_term(sender, message)
            case wire.CostQuery() if sender in self.domain.candidates(message.group):
                self.roles.on_query(sender, message)
            case wire.CostReply() if sender == message.candidate:
                if office := self.roles.offices.get(message.group):
                    office.on_reply(message)
            case wire.RpReport():
                if office := self.roles.offices.get(message.group):
                    office.on_report(message)
            case wire.RpCensus() if self.domain.owns(sender):
                self._tracing.census(message, None)
            case wire.RpTrace() if message.state != wire.TraceState.WALKING:
                if appraisal := self.roles.appraisals.get(message.group):
                    appraisal.on_trace(message)
            case wire.RpTrace(hops=(), candidate=candidate) if sender == candidate and (
                candidate in self.domain.candidates(message.group)
            ):
                self._tracing.walk(message)
            case _:
                self._context.drop("wrong-direction", sender=sender, why=message.name)

    def _on_term(self, sender: Address, term: wire.LeaseMessage) -> None:
        owns, binding = self.domain.owns, self.roles.bindings.get(term.group)
        lease, current = Lease.of(term, self._context.now()), self._tib.rp(term.group)
        match term:
            case wire.NewRp(appoints=True) if (
                sender == term.old in self.domain.candidates(term.group)
            ):
                if owns(term.hashed) and (anchor := self.roles.anchor(term)):
                    anchor.on_appointment(sender, term)
                if owns(term.rp):
                    self.roles.on_appointment(term)
            case wire.IAmRp() if sender == term.rp and owns(term.hashed):
                if anchor := self.roles.anchor(term):
                    anchor.on_claim(term)
            case wire.RpConfirm() if sender == term.hashed:
                self.roles.on_grant(lease)
            case wire.NewRp(appoints=False) if sender in (term.hashed, current):
                if term.group in self._tib.groups and (
                    binding := binding or self.roles.binding(term.group)
                ):
                    binding.hear(lease)
            case _:
                self._context.drop("wrong-direction", sender=sender, why=term.name)

    def _plausible(self, sender: Address, term: wire.LeaseMessage) -> bool:
        group = term.group
        if not is_routable_group(group) or self._context.config.is_ssm(group):
            self._context.drop("bad-address", sender=sender, why=term.name)
        elif term.hashed != self.domain.hashed(group):
            self._context.drop("wrong-rp", sender=sender, why=f"the hash of a {term.name} differs")
        elif not {term.rp, term.old} <= {*self.domain.candidates(group), 0} or not term.rp:
            self._context.drop("not-a-candidate", sender=sender, why=term.name)
        else:
            return True
        return False
