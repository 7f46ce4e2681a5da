"""Connects nonstop forwarding to the core's hooks. Most act only while the router relearns."""

from collections.abc import Iterator
from typing import Any

from pimd.core.extension import Extension, Outgoing
from pimd.core.interfaces import Interface, Peer
from pimd.core.io import Entry, Reason, Upcall
from pimd.core.membership import NOBODY, Membership
from pimd.core.neighbors import Neighbor
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.core.sm.outbox import without_prunes
from pimd.extensions.nonstop.adopted_flow import AdoptedFlow
from pimd.extensions.nonstop.relearning import Relearning, relearn_time
from pimd.extensions.nonstop.settings import entry_hold_time
from pimd.extensions.restart import Adopted
from pimd.wire import ip, pim
from pimd.wire.address import IPV4, IPV6, Address, format_address

# The holdtime of a Hello or a Join is 3.5 periods. Up to one period has passed when the daemon
# ends, so the neighbours keep its state for at least this many more periods.
_PERIODS_LEFT = 2.5
_RP_PERIODS_LEFT = 1.5  # the same for the holdtime of a candidate RP, which is 2.5 periods
# The settings of mechanisms whose state is not in the forwarding entries, and so is not kept.
_NOT_KEPT = "interdomain.domain", "linkcast.groups", "qos.enabled", "relocation.enabled"


class Nonstop(Extension):
    """The extension."""

    priority = 80  # before tree recovery, which must see the entry that will be installed
    families = IPV4, IPV6
    topics = ("nonstop",)

    def __init__(self) -> None:
        self._relearning: Relearning | None = None
        self._adopted = 0  # the number of entries that were adopted at the start
        self._stale: int | None = None  # how many of them lost an interface after the relearning
        self._warnings: list[str] = []

    def start(self, router: Router) -> None:
        self._warn_of_settings()

    def reconfigure(self) -> None:
        self._warn_of_settings()
        for each in self._relearning or ():
            if not each.frozen:  # a reload deletes the Join states on passive interfaces
                each.join_source_tree(only_passive=True)

    def stop(self) -> None:
        self._finish()

    def command(self, command: object) -> bool:
        if not isinstance(command, Adopted):
            return False
        relearning = self._relearning = Relearning(self.router, self._finish)
        relearning.adopt(command.entries)
        self._adopted = sum(1 for _ in relearning)
        self.router.context.event(
            "nonstop-adopted",
            "info",
            entries=self._adopted,
            removed=len(command.entries) - self._adopted,
            relearn_time=round(relearning.end.remaining, 1),
        )
        return True

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        config, relearning = self.router.context.config, self._relearning
        yield {
            "state": "relearning" if relearning else "ready",
            "hold_time": entry_hold_time(config),
            "relearn_time": relearn_time(config),
            "remaining": round(relearning.end.remaining, 1) if relearning else None,
            "adopted": self._adopted,
            "stale": self._stale,
        }

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        if not (relearning := self._relearning):
            return
        for address, each in relearning.flows.get(group, {}).items():
            if source in (None, address) and (oifs := each.outgoing()):
                yield (
                    f"The entry for {format_address(address)} was adopted at a restart. Its "
                    f"packets go to {', '.join(oif.name for oif in oifs)} for another "
                    f"{relearning.end.remaining:.1f} s, even if nobody there has asked again."
                )
        for interface in self.router.interfaces:
            has_members = interface.members.of(group) != NOBODY
            if has_members and relearning.awaits_dr_election(interface, group):
                yield f"The members on {interface.name} wait for the DR election after a restart."

    def interface_changed(self, interface: Interface) -> None:
        if self._relearning and not interface.running:
            for each in self._relearning:
                each.flow.mark_changed()

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        if self._relearning and fresh:
            self._relearning.neighbor_up(neighbor)

    def hello_options(self, interface: Interface) -> Iterator[tuple[int, bytes]]:
        """Send the Capabilities option even if it is empty; see `Relearning.neighbor_up`."""
        if not any(extension.capability for extension in self.router.hooks.all):
            yield pim.CAPABILITIES, bytes(4)

    def entry_for(self, flow: Flow, entry: Entry | None) -> Entry | None:
        adopted = self._find(flow.source, flow.group)
        return adopted.entry_for(entry) if adopted else entry

    def flow_settled(self, flow: Flow) -> None:
        if self._relearning and (adopted := self._find(flow.source, flow.group)):
            adopted.settled()
            if flow.unused:
                del self._relearning.flows[flow.group][flow.source]

    def data_received(self, upcall: Upcall, interface: Interface) -> None:
        adopted = self._find(upcall.source, upcall.group)
        if adopted and upcall.reason is Reason.WRONG_INTERFACE:
            adopted.contest(interface)

    def local_members(
        self, interface: Interface, group: Address, members: Membership
    ) -> Membership:
        wait = self._relearning and self._relearning.awaits_dr_election(interface, group)
        return NOBODY if wait else members

    def filter_incoming(
        self, interface: Interface | None, packet: ip.Packet, message: pim.Message
    ) -> pim.Message | None:
        if self._relearning is None:
            return message
        if isinstance(message, pim.Assert) and interface:
            if adopted := self._find(message.source, message.group):
                adopted.contest(interface)
        elif isinstance(message, pim.Register) and self._find(*ip.addresses(message.packet)):
            # If the RP-Set has only just arrived, the flow must get its SPT bit before the Register
            # is handled. Otherwise both the Register's packet and its native copy are forwarded.
            self.router.tib.settle()
        return message

    def filter_outgoing(self, outgoing: Outgoing) -> tuple[Outgoing, ...]:
        return without_prunes(outgoing, self._holds_prune) if self._relearning else (outgoing,)

    def _holds_prune(self, peer: Peer, group: Address, source: pim.Source) -> bool:
        flows = self._relearning.flows.get(group, {}) if self._relearning else {}
        concerned = flows.values() if source.wildcard else [flows.get(source.address)]
        return any(each and each.needs(peer) for each in concerned)

    def _find(self, source: Address, group: Address) -> AdoptedFlow | None:
        return self._relearning.find(source, group) if self._relearning else None

    def _finish(self) -> None:
        if relearning := self._relearning:
            self._relearning = None
            self._stale = relearning.finish()
            self.router.context.event(
                "nonstop-relearnt", "info", entries=self._adopted, stale=self._stale
            )

    def _warn_of_settings(self) -> None:
        before, self._warnings = self._warnings, list(_limitations(self.router))
        for reason in self._warnings:
            if reason not in before:
                self.router.context.event("nonstop-limited", "warning", reason=reason)


def _limitations(router: Router) -> Iterator[str]:
    """Yield a sentence for each setting with which a restart can still lose or double packets."""
    config = router.context.config
    timers = config.timers
    patience = _PERIODS_LEFT * min(timers.hello_period, timers.join_prune_period)
    if entry_hold_time(config) > patience:
        yield (
            f"neighbours can forget this router or its Joins after {patience:g} s, which is before "
            "nonstop.hold_time ends; raise timers.hello_period and timers.join_prune_period"
        )
    patience = _RP_PERIODS_LEFT * min(timers.bootstrap_period, timers.candidate_rp_period)
    if (config.candidate_rp or config.candidate_bsr) and entry_hold_time(config) > patience:
        yield (
            f"the RP-Set can expire after {patience:g} s, which is before nonstop.hold_time ends; "
            "raise timers.bootstrap_period and timers.candidate_rp_period"
        )
    for setting in _NOT_KEPT:
        table, key = setting.split(".")
        if getattr(getattr(config, table, None), key, None):  # the extension may be missing
            yield f"the state of the mechanism that {setting} turns on is lost at a restart"
    if any("bfd" in extension.topics for extension in router.hooks.all):
        yield (
            "after a kill, BFD makes the neighbours remove this router although it still forwards, "
            "so a LAN with another router can get each packet twice"
        )
    if config.vrfs:
        yield "only the default VRF goes on forwarding during a restart"
