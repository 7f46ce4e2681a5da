"""The switching database's entry for one flow: soft state, which goes with the flow."""

from collections.abc import Callable, Mapping
from math import inf
from typing import Any

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.switching import eligibility, trees
from pimd.extensions.switching.messages import (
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
from pimd.extensions.switching.monitor import Reading
from pimd.extensions.switching.poll import Poll, answer_to, headroom
from pimd.extensions.switching.receiver import NOTHING, Receiver
from pimd.extensions.switching.relay import Relay, Reply
from pimd.extensions.switching.session import Session
from pimd.extensions.switching.settings import SwitchingSettings
from pimd.extensions.switching.survey import Survey
from pimd.extensions.switching.watch import Watch
from pimd.wire.address import Address, format_address

LIFETIME = 30.0  # of an exchange
MOST_EXCHANGES = 256
TRANSIT_PATIENCE = 0.8  # of the switching point's, so that our answer is in time for it

Name = tuple[Address, int]  # of an exchange: the requester and its number


class Record:
    def __init__(self, router: Router, survey: Survey, flow: Flow) -> None:
        self.router = router
        self.survey = survey
        self.flow = flow
        self._context = router.context
        self.watch = Watch(flow)
        self.receiver = Receiver(self)
        self.back = False  # a switch back has passed here, and holds us on the shared tree
        self.held_until = {True: 0.0, False: 0.0}  # as switching point: a switch back, or forth
        self._session: Session | None = None
        self._heard: dict[Name, tuple[float, Ack | Nack | None]] = {}  # Requests, with the answer
        self._relays: dict[Name, tuple[float, Relay]] = {}
        self._polls: dict[Name, tuple[float, Poll]] = {}
        self._invited: Name | None = None

    def reading(self) -> Reading | None:
        return self.watch.monitor.read(self._context.now())

    def close(self) -> None:
        self.receiver.timer.stop()
        if self._session:
            self._session.close()
        for _, poll in self._polls.values():
            poll.stop()
        for _, relay in self._relays.values():
            relay.stop()

    def receive(self, peer: Peer, message: Switch) -> None:
        self._forget_old()
        name = message.requester, message.number
        match message:
            case Request() if name in self._heard:
                if verdict := self._heard[name][1]:
                    peer.send(verdict)
            case Request() if name not in self._relays:
                self._take_request(peer, message)
            case Coordination() if peer != trees.feeder(self.flow):
                if not message.flags & Flag.FOR_RP:  # on a LAN, we get the data from another
                    peer.send(answer_to(message, Accept))
            case Coordination() if message.flags & Flag.FOR_RP:
                self._pass_invitation(message)
            case Coordination() if name in self._polls:
                if answer := self._polls[name][1].answer:
                    peer.send(answer)
            case Coordination():
                self.poll(
                    message,
                    SwitchingSettings.of(self._context.config).coordination * TRANSIT_PATIENCE,
                    peer.send,
                )
            case Accept() | Refuse() if name in self._polls:
                self._polls[name][1].on_answer(peer, message)
            case Ack() | Nack() if name in self._relays and self._relays[name][1].peer == peer:
                self._relays[name][1].on_answer(message)
            case Ack() | Nack():
                self._context.drop("switch-unsolicited", peer.interface.name, peer.address)

    def route(self, request: Request, reply: Reply) -> None:
        """Handle a Request if this is its switching point, or else pass it on."""

        def answered(answer: Ack | Nack) -> None:
            if isinstance(answer, Ack):
                self.back = bool(answer.flags & Flag.BACK)
                self.flow.mark_changed()
            reply(answer)

        flow, consent = self.flow, request.flags & Flag.CONSENT
        relieved = flow.spt_bit and request.flags & Flag.FOR_RP
        if trees.would_be_moved(flow) if consent else trees.parts(flow) and not relieved:
            self._open_session(request, answered)
        elif consent and (flow.spt_bit or flow.path.connected):
            reply(answer_to(request, Ack))  # from here up, nothing changes
        elif trees.parts(flow) and not consent:
            reply(
                answer_to(request, Nack, reason=RefusalReason.NO_GAIN)
            )  # it is off the shared tree
        elif (
            (peer := flow.rpf_prime())
            and trees.speaks(peer)
            and (consent or not flow.star_g.i_am_rp)
        ):
            self.pass_up(request, peer, answered)
        else:
            reply(answer_to(request, Nack, reason=RefusalReason.NO_SWITCHING_POINT))

    def pass_up(self, request: Request, peer: Peer, reply: Reply) -> None:
        self._forget_old()
        relay = Relay(self._context, request, peer, reply)
        self._relays[request.requester, request.number] = self._context.now(), relay

    def poll(
        self, question: Coordination, patience: float, done: Callable[[Accept | Refuse], None]
    ) -> Poll:
        name = question.requester, question.number
        if name in self._polls:
            self._polls.pop(name)[1].stop()
        poll = Poll(self._context, question, trees.below(self.flow), patience, done)
        self._polls[name] = self._context.now(), poll
        poll.begin(self._vote(question))
        return poll

    def invite(self, peers: list[Peer]) -> None:
        """As RP: have the receivers beyond these neighbours ask for the source's tree."""
        flow, number = self.flow, self._context.rng.getrandbits(32)
        for peer in peers:
            peer.send(
                Coordination(flow.star_g.rp or 0, number, flow.group, flow.source, Flag.FOR_RP)
            )

    def row(self) -> dict[str, Any]:
        flow, receiver, reading = self.flow, self.receiver, self.reading()
        outcome = receiver.outcome
        last = None if outcome is None else "granted" if isinstance(outcome, Ack) else "denied"
        return {
            "source": format_address(flow.source),
            "group": format_address(flow.group),
            "tree": "source" if flow.spt_bit else "shared",
            **_figures("", reading.quality if reading else None),
            **_figures("required_", receiver.required),
            "violated": [RefusalReason.name_of(each) for each in receiver.violated],
            "request": last if receiver.asked is None else "asking",
            "reason": RefusalReason.name_of(outcome.reason) if isinstance(outcome, Nack) else None,
        }

    def _take_request(self, peer: Peer, request: Request) -> None:
        name, now = (request.requester, request.number), self._context.now()

        def reply(answer: Ack | Nack) -> None:
            if name in self._heard:
                self._heard[name] = now, answer
            peer.send(answer)

        self._heard[name] = now, None
        room = min(request.headroom, headroom(self._context, peer.interface))
        self.route(replace(request, headroom=room), reply)

    def _open_session(self, request: Request, reply: Reply) -> None:
        if self._session and self._session.open:  # 5.2.1: one at a time
            self._context.dropped["switch-busy"] += 1
            return
        if self._session:
            self._session.close()
        self._session = Session(self, request, reply)
        self._session.begin()

    def _vote(self, question: Coordination) -> Accept | Refuse | None:
        if not trees.has_members(self.flow):
            return None
        required, reading = self.receiver.required, self.reading()
        objection: RefusalReason | None = None
        if required != NOTHING and not (reading and question.flags & Flag.MEASURED):
            objection = RefusalReason.NO_MEASUREMENT
        elif required != NOTHING and reading:
            after = eligibility.predict(reading.quality, question)
            epsilon = SwitchingSettings.of(self._context.config).epsilon
            objection = eligibility.harm(reading.quality, after, required, epsilon)
        if objection:
            return answer_to(question, Refuse, refuses=1, reason=objection)
        return answer_to(question, Accept, accepts=1)

    def _pass_invitation(self, invitation: Coordination) -> None:
        name = invitation.requester, invitation.number
        if name != self._invited and not (self.flow.spt_bit and trees.parts(self.flow)):
            self._invited = name
            for peer in trees.below(self.flow):
                peer.send(invitation)
            if trees.has_members(self.flow):
                self.receiver.invited()

    def _forget_old(self) -> None:
        oldest = self._context.now() - LIFETIME

        def overdue(table: Mapping[Name, tuple[Any, ...]]) -> bool:
            return len(table) > MOST_EXCHANGES or next(iter(table.values()), (inf,))[0] < oldest

        while overdue(self._heard):
            del self._heard[next(iter(self._heard))]
        while overdue(self._relays):
            self._relays.pop(next(iter(self._relays)))[1].stop()
        while overdue(self._polls):
            self._polls.pop(next(iter(self._polls)))[1].stop()


def _figures(prefix: str, quality: Quality | None) -> dict[str, float | None]:
    """A requirement that is not made, like a figure that is not known, is None."""
    shown = (None,) * 3 if quality is None else quality
    delay, loss, rate = (
        None if prefix and v == n else v for v, n in zip(shown, NOTHING, strict=True)
    )
    return {
        f"{prefix}delay_ms": None if delay is None else round(delay * 1000, 2),
        f"{prefix}loss": None if loss is None else round(loss, 4),
        f"{prefix}bits_per_s": None if rate is None else round(rate),
    }
