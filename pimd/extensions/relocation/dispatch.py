"""Checks the sender of each relocation message, and passes the message to the right role.

`roles` lists the roles, and `__init__.py` explains leases. `entry` is always the group's
`TableEntry`, which holds its lease. To appoint a router is to select it as the next RP.
"""

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.extensions.relocation import messages as wire
from pimd.extensions.relocation.lease import Lease
from pimd.extensions.relocation.roles import Roles
from pimd.extensions.relocation.services import RelocationServices
from pimd.extensions.relocation.tracing import Tracing
from pimd.wire.address import ANY, Address, is_routable_group
from pimd.wire.pim import ExtensionMessage


class Dispatch:
    """Handles all relocation messages, including those that this router sends to itself."""

    def __init__(self, router: Router) -> None:
        self._context, self._tib = router.context, router.tib
        self.services = RelocationServices(router, self.from_unicast)
        self.roles = Roles(self.services)
        self._tracing = Tracing(self.services)

    def from_neighbor(self, peer: Peer, message: ExtensionMessage) -> None:
        """Handle a message from a PIM neighbour that runs the extension."""
        match message:
            case wire.LeaseMessage() if not self._is_valid(peer.address, message):
                pass  # `_is_valid` has counted the drop
            case wire.RpAsk():
                if entry := self.roles.table_entry(message.group):
                    entry.on_ask(peer, Lease.of(message, self._context.now()))
            case wire.NewRp(appoints=False) if message.lifetime:
                self._on_new_rp(peer, Lease.of(message, self._context.now()))
            case wire.RpCensus():
                self._tracing.census(message, peer)
            case wire.RpTrace(state=wire.TraceState.WALKING) if message.hops:
                self._tracing.forward_trace(message)
            case _:
                self.from_unicast(peer.address, message)

    def _on_new_rp(self, peer: Peer, lease: Lease) -> None:
        """Handle a NEW_RP from a neighbour.

        The lease is accepted if the neighbour is our next hop toward the new RP. If it is another
        upstream neighbour, we ask our next hop to confirm the lease.
        """
        star_g, entry = self._tib.groups.get(lease.group), self.roles.entries.get(lease.group)
        if not (star_g or entry):  # this router has no state for the group
            return
        entry = self.roles.table_entry(lease.group)
        if entry is None:  # the table has reached `limits.routes`
            return
        if peer == self.services.router.rpf.path(lease.rp).peer:
            entry.adopt(lease, peer)
        elif entry.is_upstream(peer) or (star_g and peer.interface is star_g.path.interface):
            entry.request_confirmation(lease)
        elif entry.is_newer(lease) and not peer.interface.is_lan:
            self._context.drop("wrong-direction", peer.interface.name, peer.address, "a NEW_RP")

    def from_unicast(self, sender: Address, message: ExtensionMessage) -> None:
        """Handle a message that unicast routing may have carried over several hops."""
        match message:
            case wire.LeaseMessage():
                if self._is_valid(sender, message):
                    self._on_lease_message(sender, message)
            case wire.CostQuery() if sender in self.services.candidates(message.group):
                self.roles.on_query(sender, message)
            case wire.CostReply() if sender == message.candidate:
                if current_rp := self.roles.current_rps.get(message.group):
                    current_rp.on_reply(message)
            case wire.RpReport():
                if current_rp := self.roles.current_rps.get(message.group):
                    current_rp.on_report(message)
            case wire.RpCensus() if self.services.owns(sender):  # we are the RP that starts it
                self._tracing.census(message, None)
            case wire.RpTrace() if message.state != wire.TraceState.WALKING:
                if calculation := self.roles.calculations.get(message.group):
                    calculation.on_trace(message)
            case wire.RpTrace(hops=(), candidate=candidate) if sender == candidate and (
                candidate in self.services.candidates(message.group)
            ):  # a candidate asks us to start a trace
                self._tracing.forward_trace(message)
            case _:
                self._context.drop("wrong-direction", sender=sender, why=message.name)

    def _on_lease_message(self, sender: Address, message: wire.LeaseMessage) -> None:
        """Handle a unicast NEW_RP, I_AM_RP or RP_CONFIRM."""
        owns, entry = self.services.owns, self.roles.entries.get(message.group)
        lease, rp_in_use = Lease.of(message, self._context.now()), self._tib.rp(message.group)
        match message:
            case wire.NewRp(appoints=True) if (
                sender == message.old and sender in self.services.candidates(message.group)
            ):
                if owns(message.hashed) and (hashed_rp := self.roles.hashed_rp_for(message)):
                    hashed_rp.on_appointment(sender, message)
                if owns(message.rp):
                    self.roles.on_appointment(message)
            case wire.IAmRp() if sender == message.rp and owns(message.hashed):
                if hashed_rp := self.roles.hashed_rp_for(message):
                    hashed_rp.on_i_am_rp(message)
            case wire.RpConfirm() if sender == message.hashed:
                self.roles.on_grant(lease)
            case wire.NewRp(appoints=False) if sender in (message.hashed, rp_in_use):
                # An RP tells a source's DR that the RP has moved.
                if message.group in self._tib.groups and (
                    entry := entry or self.roles.table_entry(message.group)
                ):
                    entry.request_confirmation(lease)
            case _:
                self._context.drop("wrong-direction", sender=sender, why=message.name)

    def _is_valid(self, sender: Address, message: wire.LeaseMessage) -> bool:
        """Whether the message's group and RPs agree with our RP-Set. If not, count a drop."""
        group = message.group
        if not is_routable_group(group) or self._context.config.is_ssm(group):
            self._context.drop("bad-address", sender=sender, why=message.name)
        elif message.hashed != self.services.hashed(group):
            self._context.drop(
                "wrong-rp", sender=sender, why=f"a {message.name} names another hashed RP"
            )
        elif not self._names_only_candidates(message):
            self._context.drop("not-a-candidate", sender=sender, why=message.name)
        else:
            return True
        return False

    def _names_only_candidates(self, message: wire.LeaseMessage) -> bool:
        """Whether the message's RP is a candidate, and so is its old RP, if it has one."""
        candidates = self.services.candidates(message.group)
        old_is_valid = message.old == ANY or message.old in candidates
        return message.rp != ANY and message.rp in candidates and old_is_valid
