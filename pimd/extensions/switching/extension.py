"""Fits coordinated switching to the core's hooks, and knows what our own members require."""

from collections.abc import Iterator
from math import inf
from typing import Any

from pimd.core.extension import Extension, Sender
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.protocols import is_reserved
from pimd.extensions.switching import messages as switch
from pimd.extensions.switching import trees
from pimd.extensions.switching.load import Load
from pimd.extensions.switching.messages import CAPABILITY, Quality
from pimd.extensions.switching.passing import Passing
from pimd.extensions.switching.receiver import NOTHING
from pimd.extensions.switching.record import Record
from pimd.extensions.switching.settings import ONLY_SOURCE_TREE, Requirement, SwitchingSettings
from pimd.extensions.switching.survey import Survey
from pimd.wire.address import Address, is_routable_group, is_unicast
from pimd.wire.pim import ExtensionMessage

Key = tuple[Address | None, Address]  # source, or None for any, and group


class Switching(Extension):
    priority = 10
    topics = ("switching",)
    message_types = switch.MESSAGES
    capability = CAPABILITY

    def __init__(self) -> None:
        self._commanded: dict[Key, Quality] = {}
        self._required: dict[Key, Quality] = {}  # and those of the configuration
        self._records: dict[Flow, Record] = {}

    def start(self, router: Router) -> None:
        self._router = router
        self._survey = Survey(router)
        self._load = Load(router, lambda flow, peers: self._record(flow).invite(peers))
        self._passing = Passing(router)
        self.reconfigure()

    def reconfigure(self) -> None:
        configured = SwitchingSettings.of(self._router.context.config).requirements
        before = self._required
        self._required = {(r.source, r.group): _quality(r) for r in configured} | self._commanded
        for _, group in before | self._required:
            if star_g := self._router.tib.groups.get(group):
                star_g.mark_changed()

    def stop(self) -> None:
        self._load.timer.stop()
        for record in self._records.values():
            record.close()

    def command(self, command: object) -> bool:
        if not isinstance(command, Requirement):
            return False
        if self._router.context.config.is_ssm(command.group):
            raise ValueError(ONLY_SOURCE_TREE)
        self._commanded[command.source, command.group] = quality = _quality(command)
        if quality == NOTHING:
            del self._commanded[command.source, command.group]
        self.reconfigure()
        return True

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        for flow in sorted(self._records, key=lambda flow: (flow.group, flow.source)):
            if record := self._records.get(flow):
                yield record.row()

    def flow_settled(self, flow: Flow) -> None:
        if flow.star_g.ssm:
            return
        self._load.follow(flow)
        required = self._required.get((flow.source, flow.group)) or self._required.get(
            (None, flow.group)
        )
        if flow.unused:
            if record := self._records.pop(flow, None):
                record.close()
        elif required and flow.activity and trees.has_members(flow):
            self._record(flow).receiver.require(required)
        elif flow in self._records:
            self._records[flow].receiver.require(NOTHING)

    def join_desired(self, flow: Flow, desired: bool) -> bool:
        """After a switch back, only for those whom the shared tree would not reach."""
        record = self._records.get(flow)
        if desired and record and record.back and flow.star_g.rpf_prime():
            only_so = flow.immediate_olist() - flow.inherited_olist_rpt()
            return bool(only_so) or is_reserved(flow)
        return desired

    def receive_message(self, message: ExtensionMessage, sender: Sender) -> None:
        peer = sender.neighbor
        assert peer
        assert isinstance(message, switch.Switch | switch.PathProbe | switch.PathEcho)
        source, group = message.source, message.group
        flow = self._router.tib.find(source, group)
        if not (is_unicast(source) and is_routable_group(group)):
            self._router.context.drop(
                "bad-address", peer.interface.name, peer.address, message.name
            )
        elif isinstance(message, switch.PathProbe):
            if message.periodic and flow and not (flow.path.connected or flow.star_g.ssm):
                self._record(flow).watch.on_probe(peer, message)
            else:
                self._survey.on_probe(peer, message)
        elif isinstance(message, switch.PathEcho):
            if message.periodic and flow in self._records:
                self._records[flow].watch.on_echo(peer, message)
            else:
                self._survey.on_echo(peer, message)
        elif not self._passing.receive(peer, message, flow) and flow and not flow.star_g.ssm:
            self._record(flow).receive(peer, message)

    def _record(self, flow: Flow) -> Record:
        if flow not in self._records:
            self._records[flow] = Record(self._router, self._survey, flow)
        return self._records[flow]


def _quality(requirement: Requirement) -> Quality:
    delay, loss = requirement.max_delay, requirement.max_loss
    rate = requirement.min_rate or 0.0
    return Quality(inf if delay is None else delay, 1.0 if loss is None else loss, rate)
