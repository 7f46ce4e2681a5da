"""A flow's entry in the Switching Data Base (Filali and Dabbous, section 5.1).

`__init__.py` cites that paper and outlines the protocol. `messages.Flag` explains the kinds of
Request and Coordination. An exchange is one Switch Request with all the messages that it causes.
The state is soft: each exchange expires, and the entry is deleted with the flow.
"""

from collections.abc import Callable, Mapping
from math import inf
from typing import Any

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.protocols import LinkStateDatabase, providers
from pimd.extensions.switching import trees
from pimd.extensions.switching.coordination import CoordinationRound, answer_to, headroom
from pimd.extensions.switching.messages import (
    CAPABILITY,
    Accept,
    Ack,
    Coordination,
    Flag,
    Nack,
    Quality,
    RefusalReason,
    Refuse,
    Request,
    Switch,
)
from pimd.extensions.switching.monitor import Measurement
from pimd.extensions.switching.path_probes import PathProber
from pimd.extensions.switching.periodic_probes import PeriodicProber
from pimd.extensions.switching.receiver import NO_REQUIREMENT, Receiver
from pimd.extensions.switching.relay import Reply, RequestRelay
from pimd.extensions.switching.settings import SwitchingSettings
from pimd.extensions.switching.switching_point import SwitchingPoint
from pimd.extensions.switching.undo import Undoer
from pimd.wire.address import Address, format_address

LIFETIME = 30.0  # An exchange is remembered for this many seconds.
# Beyond this number of exchanges for one flow, the oldest is forgotten.
MAX_EXCHANGES = 256
# A router below the switching point waits this fraction of `spt.coordination`, so that its own
# answer reaches the switching point in time.
TRANSIT_TIMEOUT_FACTOR = 0.8

ExchangeId = tuple[Address, int]  # the requester's address and its request number


class SwitchingEntry:
    """One flow's switching state, for all roles: receiver, transit router and switching point."""

    def __init__(self, router: Router, prober: PathProber, flow: Flow) -> None:
        self.router = router
        self.prober = prober
        self.flow = flow
        self._context = router.context
        self.periodic_prober = PeriodicProber(flow)
        self.receiver = Receiver(self)
        self.undoer = Undoer(self)
        # True after the Ack of a switch back to the shared tree has passed this router. The flow
        # then stays on the shared tree.
        self.switched_back = False
        # The earliest time at which this switching point may grant a switch, for each direction.
        # The key is True for a switch back to the shared tree, and False for one to the SPT.
        self.hold_down_until = {True: 0.0, False: 0.0}
        self._switching_point: SwitchingPoint | None = None
        # Each received Request's time of arrival, and its answer once there is one.
        self._received: dict[ExchangeId, tuple[float, Ack | Nack | None]] = {}
        # The Requests that we have forwarded upstream, and the Coordinations that we have sent
        # downstream, each with its start time.
        self._relays: dict[ExchangeId, tuple[float, RequestRelay]] = {}
        self._rounds: dict[ExchangeId, tuple[float, CoordinationRound]] = {}
        self._last_invitation: ExchangeId | None = None  # from the RP; see `invite`

    @property
    def settings(self) -> SwitchingSettings:
        return SwitchingSettings.of(self._context.config)

    def measurement(self) -> Measurement | None:
        return self.periodic_prober.monitor.read(self._context.now())

    def probe(self, request_follows: bool) -> None:
        """Send the periodic probe, which measures the flow's delay, rate and loss.

        `request_follows` announces that a Request will soon be sent. With link state, the switching
        point then probes the tree that the flow does not use at once, to save time. Other routers
        pass the announcement upstream.
        """
        flow, other = self.flow, trees.other_upstream(self.flow)
        prepare = request_follows and bool(providers(self._context, LinkStateDatabase))
        if prepare and other and trees.is_switching_point(flow):
            self.prober.probe(flow, other, not flow.spt_bit, lambda _: None)
            prepare = False
        self.periodic_prober.probe(announce=prepare)

    def refuse_open_request(self, reason: int = RefusalReason.BUSY) -> None:
        """Send a Nack for the Request that this switching point is handling, if there is one."""
        if self._switching_point:
            self._switching_point.refuse_if_open(reason)

    def close(self) -> None:
        """Answer every open Request, stop every timer, and end a trial that is running."""
        self.receiver.timer.stop()
        self.periodic_prober.timer.stop()
        self.refuse_open_request(RefusalReason.NO_SWITCHING_POINT)
        for _, round_ in self._rounds.values():
            round_.stop()
        for _, relay in self._relays.values():
            relay.give_up()

    def receive(self, peer: Peer, message: Switch) -> None:
        """Handle a Switch message. A retransmission gets the same answer as the original."""
        self._expire_exchanges()
        key = message.requester, message.number
        match message:
            case Request() if key in self._received:
                if earlier_answer := self._received[key][1]:
                    peer.send(earlier_answer)
            case Request() if key not in self._relays:
                self._on_request(peer, message)
            case Coordination() if peer != trees.current_upstream(self.flow):
                # Our data comes from another neighbour on this LAN, so this switch cannot move us.
                if not message.flags & Flag.FOR_RP:
                    peer.send(answer_to(message, Accept))
            case Coordination() if message.flags & Flag.FOR_RP:
                self._forward_invitation(message)
            case Coordination() if key in self._rounds:
                if answer := self._rounds[key][1].answer:
                    peer.send(answer)
            case Coordination():
                timeout = self.settings.coordination * TRANSIT_TIMEOUT_FACTOR
                self.coordinate(message, timeout, peer.send)
            case Accept() | Refuse() if key in self._rounds:
                self._rounds[key][1].on_answer(peer, message)
            case Nack() if message.flags & Flag.NOTICE:
                self._on_undo_notice(peer, message)
            case Ack() | Nack() if key in self._relays and self._relays[key][1].peer == peer:
                self._relays[key][1].on_answer(message)
            case Ack() | Nack():
                self._context.drop("switch-unsolicited", peer.interface.name, peer.address)

    def handle_request(self, request: Request, reply: Reply) -> None:
        """Decide a Request if this router is its switching point, or else forward it upstream.

        A Request for consent comes from a downstream switching point, whose Join could move other
        routers' receivers to the source's tree. The first such router decides that Request.
        """

        def answered(answer: Ack | Nack) -> None:
            if isinstance(answer, Ack):
                self.switched_back = bool(answer.flags & Flag.BACK)
                self.flow.mark_changed()
            reply(answer)

        flow, for_consent = self.flow, request.flags & Flag.CONSENT
        already_left_rpt = flow.spt_bit and request.flags & Flag.FOR_RP
        if request.flags & Flag.UNDO:
            self._handle_undo(request, reply)
        elif (
            trees.join_moves_receivers(flow)
            if for_consent
            else trees.is_switching_point(flow) and not already_left_rpt
        ):
            self._act_as_switching_point(request, answered)
        elif for_consent and (flow.spt_bit or flow.path.connected):
            reply(answer_to(request, Ack))  # The Join changes nothing from here upstream.
        elif trees.is_switching_point(flow) and not for_consent:
            # The RP asked for the switch, but the flow has already left the shared tree.
            reply(answer_to(request, Nack, reason=RefusalReason.NO_GAIN))
        elif (
            (peer := flow.rpf_prime())
            and peer.offers(CAPABILITY)
            and (for_consent or not flow.star_g.i_am_rp)
        ):
            self.forward_request(request, peer, answered)
        else:
            reply(answer_to(request, Nack, reason=RefusalReason.NO_SWITCHING_POINT))

    def forward_request(self, request: Request, peer: Peer, reply: Reply) -> None:
        self._expire_exchanges()
        relay = RequestRelay(self._context, request, peer, reply)
        self._relays[request.requester, request.number] = self._context.now(), relay

    def coordinate(
        self, coordination: Coordination, timeout: float, done: Callable[[Accept | Refuse], None]
    ) -> CoordinationRound:
        """Ask the local members and the downstream routers, and call `done` with the result.

        `timeout` is the seconds to wait for their answers.
        """
        key = coordination.requester, coordination.number
        if key in self._rounds:
            self._rounds.pop(key)[1].stop()
        round_ = CoordinationRound(
            self._context, coordination, trees.downstream_peers(self.flow), timeout, done
        )
        self._rounds[key] = self._context.now(), round_
        round_.begin(self._local_answer(coordination))
        return round_

    def invite(self, peers: list[Peer]) -> None:
        """As the RP, invite the receivers behind these neighbours to request the source's tree."""
        flow, number = self.flow, self._context.rng.getrandbits(32)
        for peer in peers:
            peer.send(
                Coordination(flow.star_g.rp or 0, number, flow.group, flow.source, Flag.FOR_RP)
            )

    def row(self) -> dict[str, Any]:
        """The flow's row in `pimd show switching`."""
        flow, receiver, measurement = self.flow, self.receiver, self.measurement()
        last_answer = receiver.last_answer
        last = (
            None if last_answer is None else "granted" if isinstance(last_answer, Ack) else "denied"
        )
        return {
            "source": format_address(flow.source),
            "group": format_address(flow.group),
            "tree": "source" if flow.spt_bit else "shared",
            **_quality_fields("", measurement.quality if measurement else None),
            **_quality_fields("required_", receiver.required),
            "violated": [RefusalReason.name_of(each) for each in receiver.violated],
            "request": last if receiver.requested_at is None else "asking",
            "reason": RefusalReason.name_of(last_answer.reason)
            if isinstance(last_answer, Nack)
            else None,
        }

    def _on_request(self, peer: Peer, request: Request) -> None:
        key, now = (request.requester, request.number), self._context.now()

        def reply(answer: Ack | Nack) -> None:
            if key in self._received:
                self._received[key] = now, answer
            peer.send(answer)

        self._received[key] = now, None
        bandwidth = min(request.headroom, headroom(self._context, peer.interface))
        self.handle_request(replace(request, headroom=bandwidth), reply)

    def _handle_undo(self, request: Request, reply: Reply) -> None:
        """Undo the switch if this router has granted it, or else ask the next router upstream."""
        if self.undoer.can_undo():
            reply(self.undoer.on_request(request))
        elif (peer := trees.current_upstream(self.flow)) and peer.offers(CAPABILITY):
            self.forward_request(request, peer, reply)
        else:
            reply(answer_to(request, Nack, reason=RefusalReason.NO_SWITCHING_POINT))

    def _on_undo_notice(self, peer: Peer, notice: Nack) -> None:
        """Leave the source's tree too, if the Request of the undone switch has passed here."""
        relay = self._relays.get((notice.requester, notice.number))
        if self.undoer.on_notice(peer, notice) and relay:
            self.switched_back = True
            self.flow.mark_changed()
            self.receiver.on_undo_notice(notice)

    def _act_as_switching_point(self, request: Request, reply: Reply) -> None:
        # Section 5.2.1: a switching point handles one Request at a time. The paper discards the
        # others, but their senders would then wait in vain.
        if self._switching_point and self._switching_point.open:
            self._context.dropped["switch-busy"] += 1
            reply(answer_to(request, Nack, reason=RefusalReason.BUSY))
            return
        if self._switching_point:
            self._switching_point.close()
        self._switching_point = SwitchingPoint(self, request, reply)
        self._switching_point.begin()

    def _local_answer(self, coordination: Coordination) -> Accept | Refuse | None:
        """The local members' answer (see `eligibility`), or None if there are no members."""
        if not trees.has_members(self.flow):
            return None
        if reason := self.receiver.judge_switch(coordination):
            return answer_to(coordination, Refuse, refuses=1, reason=reason)
        return answer_to(coordination, Accept, accepts=1)

    def _forward_invitation(self, invitation: Coordination) -> None:
        """Pass the RP's invitation down the shared tree once, and act on it for local members."""
        key = invitation.requester, invitation.number
        if key != self._last_invitation and not (
            self.flow.spt_bit and trees.is_switching_point(self.flow)
        ):
            self._last_invitation = key
            for peer in trees.downstream_peers(self.flow):
                peer.send(invitation)
            if trees.has_members(self.flow):
                self.receiver.on_rp_invitation()

    def _expire_exchanges(self) -> None:
        oldest = self._context.now() - LIFETIME

        def must_expire(table: Mapping[ExchangeId, tuple[Any, ...]]) -> bool:
            return len(table) > MAX_EXCHANGES or next(iter(table.values()), (inf,))[0] < oldest

        while must_expire(self._received):
            del self._received[next(iter(self._received))]
        while must_expire(self._relays):
            self._relays.pop(next(iter(self._relays)))[1].give_up()
        while must_expire(self._rounds):
            self._rounds.pop(next(iter(self._rounds)))[1].stop()


def _quality_fields(prefix: str, quality: Quality | None) -> dict[str, float | None]:
    """A row's fields for one quality. An unset bound or an unknown value is None.

    `prefix` is empty for a measurement, and "required_" for a requirement.
    """
    shown = (None,) * 3 if quality is None else quality
    delay, loss, rate = (
        None if prefix and value == unbounded else value
        for value, unbounded in zip(shown, NO_REQUIREMENT, strict=True)
    )
    return {
        f"{prefix}delay_ms": None if delay is None else round(delay * 1000, 2),
        f"{prefix}loss": None if loss is None else round(loss, 4),
        f"{prefix}bits_per_s": None if rate is None else round(rate),
    }
