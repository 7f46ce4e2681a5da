"""Connects coordinated switching to the core's hooks, and keeps the local members' requirements."""

from collections.abc import Iterator
from math import inf
from typing import Any

from pimd.core.extension import Extension, Sender
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.protocols import is_reserved
from pimd.extensions.switching import messages as switch
from pimd.extensions.switching import trees
from pimd.extensions.switching.database import SwitchingEntry
from pimd.extensions.switching.messages import CAPABILITY, Quality
from pimd.extensions.switching.path_probes import PathProber
from pimd.extensions.switching.receiver import NO_REQUIREMENT
from pimd.extensions.switching.rp_load import RpLoadMonitor
from pimd.extensions.switching.settings import Requirement, SwitchingSettings, why_impossible
from pimd.extensions.switching.stateless import StatelessHandler
from pimd.wire.address import IPV4, IPV6, Address, is_routable_group, is_unicast
from pimd.wire.pim import ExtensionMessage

Key = tuple[Address | None, Address]  # the source (None for every source) and the group


class Switching(Extension):
    """The extension. It keeps a `SwitchingEntry` for each flow that takes part in switching."""

    # Hooks run from the lowest priority to the highest. This extension's hooks run before those of
    # all other built-in extensions.
    priority = 10
    families = IPV4, IPV6
    topics = ("switching",)
    message_types = switch.MESSAGES
    capability = CAPABILITY

    def __init__(self) -> None:
        self._from_commands: dict[Key, Quality] = {}  # the requirements set by `pimd require`
        self._required: dict[Key, Quality] = {}  # from both the configuration and commands
        self._entries: dict[Flow, SwitchingEntry] = {}

    def start(self, router: Router) -> None:
        self._prober = PathProber(router)
        self._rp_load = RpLoadMonitor(router, lambda flow, peers: self._entry(flow).invite(peers))
        self._stateless = StatelessHandler(router)
        self.reconfigure()

    def reconfigure(self) -> None:
        configured = SwitchingSettings.of(self.router.context.config).requirements
        before = self._required
        self._required = {
            (r.source, r.group): _quality(r) for r in configured
        } | self._from_commands
        for _, group in before | self._required:
            if star_g := self.router.tib.groups.get(group):
                star_g.mark_changed()

    def stop(self) -> None:
        self._rp_load.stop()
        for entry in self._entries.values():
            entry.close()

    def command(self, command: object) -> bool:
        """Set a `Requirement`. One without bounds removes what an earlier command has set."""
        if not isinstance(command, Requirement):
            return False
        if why := why_impossible(self.router.context.config, command):
            raise ValueError(why)
        self._from_commands[command.source, command.group] = quality = _quality(command)
        if quality == NO_REQUIREMENT:
            del self._from_commands[command.source, command.group]
        self.reconfigure()
        return True

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        for flow in sorted(self._entries, key=lambda flow: (flow.group, flow.source)):
            if entry := self._entries.get(flow):
                yield entry.row()

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        for flow, entry in self._entries.items():
            if flow.group == group and source in (None, flow.source):
                yield from entry.receiver.explain()

    def flow_settled(self, flow: Flow) -> None:
        """Monitor a flow while it is active and has local members with a requirement."""
        if flow.star_g.ssm:
            return
        self._rp_load.update_flow(flow)
        required = self._required.get((flow.source, flow.group)) or self._required.get(
            (None, flow.group)
        )
        if flow.unused:
            if entry := self._entries.pop(flow, None):
                entry.close()
        elif required and flow.activity and trees.has_members(flow):
            self._entry(flow).receiver.require(required)
        elif flow in self._entries:
            self._entries[flow].receiver.require(NO_REQUIREMENT)

    def join_desired(self, flow: Flow, desired: bool) -> bool:
        """After a switch back to the shared tree, stay on the SPT only if it is still needed.

        It is needed if some outgoing interface is not on the shared tree, or if bandwidth is
        reserved for the flow.
        """
        entry = self._entries.get(flow)
        if desired and entry and entry.switched_back and flow.star_g.rpf_prime():
            only_on_spt = flow.immediate_olist() - flow.inherited_olist_rpt()
            return bool(only_on_spt) or is_reserved(flow)
        return desired

    def receive_message(self, message: ExtensionMessage, sender: Sender) -> None:
        peer = sender.neighbor
        assert peer
        assert isinstance(message, switch.Switch | switch.PathProbe | switch.PathEcho)
        source, group = message.source, message.group
        flow = self.router.tib.find(source, group)
        if not (is_unicast(source) and is_routable_group(group)):
            self.router.context.drop("bad-address", peer.interface.name, peer.address, message.name)
        elif isinstance(message, switch.PathProbe):
            if message.periodic and flow and not (flow.path.connected or flow.star_g.ssm):
                entry = self._entry(flow)
                entry.periodic_prober.add_downstream(peer, message)
                entry.probe(request_follows=message.spt)
            else:
                self._prober.on_probe(peer, message)
        elif isinstance(message, switch.PathEcho):
            if message.periodic and flow in self._entries:
                self._entries[flow].periodic_prober.on_echo(peer, message)
            else:
                self._prober.on_echo(peer, message)
        elif not self._stateless.receive(peer, message, flow) and flow and not flow.star_g.ssm:
            self._entry(flow).receive(peer, message)

    def _entry(self, flow: Flow) -> SwitchingEntry:
        """The flow's `SwitchingEntry`, which is created if there is none."""
        if flow not in self._entries:
            self._entries[flow] = SwitchingEntry(self.router, self._prober, flow)
        return self._entries[flow]


def _quality(requirement: Requirement) -> Quality:
    """The worst quality that satisfies a requirement."""
    delay, loss = requirement.max_delay, requirement.max_loss
    rate = requirement.min_rate or 0.0
    return Quality(inf if delay is None else delay, 1.0 if loss is None else loss, rate)
