"""Sections 5.2.2 and 5.2.3: one router's part in asking a subtree, and in adding up its answers."""

from collections.abc import Callable
from math import inf
from typing import TypeVar

from msgspec.structs import replace

from pimd.core.context import Context
from pimd.core.interfaces import Interface, Peer
from pimd.extensions.qos.settings import QosSettings
from pimd.extensions.switching.messages import Accept, Coordination, Flag, Refuse, Switch
from pimd.extensions.switching.settings import InterfaceCapacity

RETRANSMIT = 0.25

T = TypeVar("T", bound=Switch)


def jittered(context: Context, seconds: float) -> float:
    """In step with a steady stream, every repetition would meet the same full queue."""
    return seconds * context.rng.uniform(0.9, 1.1)


def headroom(context: Context, interface: Interface) -> float:
    """R_min's part on one of our links, where it is known."""
    limit = InterfaceCapacity.of(interface.config).reservable
    return limit if limit and QosSettings.of(context.config).enabled else inf


class Poll:
    def __init__(
        self,
        context: Context,
        question: Coordination,
        peers: list[Peer],
        patience: float,
        done: Callable[[Accept | Refuse], None],
    ) -> None:
        self._context = context
        self._question = question
        self._waiting = dict.fromkeys(peers)
        self._done = done
        self._accepts = self._refuses = self._reason = 0
        self.answer: Accept | Refuse | None = None
        self._again = context.timers.timer(self._ask)
        self._deadline = context.timers.timer(self.conclude)  # 5.5: silence counts as Accept
        self._deadline.start(patience)

    def begin(self, own: Accept | Refuse | None) -> None:
        """With the vote of this router's own members, if it has any."""
        self._count(own)
        if self.answer is None:
            self._ask()

    def on_answer(self, peer: Peer, answer: Accept | Refuse) -> None:
        if peer not in self._waiting:
            return
        del self._waiting[peer]
        if isinstance(answer, Refuse) and isinstance(self.answer, Accept):
            self.answer = None  # 5.2.3: a late Refuse still goes up
        if self.answer is None:
            self._count(answer)

    def conclude(self) -> None:
        self.stop()
        ask, yes, no = self._question, self._accepts, self._refuses
        self.answer = (
            answer_to(ask, Refuse, accepts=yes, refuses=no, reason=self._reason)
            if no
            else answer_to(ask, Accept, accepts=yes)
        )
        self._done(self.answer)

    def stop(self) -> None:
        self._again.stop()
        self._deadline.stop()

    def _count(self, answer: Accept | Refuse | None) -> None:
        if answer:
            self._accepts += answer.accepts
            self._refuses += max(answer.refuses, isinstance(answer, Refuse))
            self._reason = self._reason or answer.reason
        vetoed = self._refuses and not self._question.flags & Flag.MAJORITY
        if vetoed or not self._waiting:
            self.conclude()

    def _ask(self) -> None:
        for peer in self._waiting:
            room = min(self._question.headroom, headroom(self._context, peer.interface))
            peer.send(replace(self._question, headroom=room))
        self._again.start(jittered(self._context, RETRANSMIT))


def answer_to(question: Switch, kind: type[T], **fields: int) -> T:
    names = question.requester, question.number, question.group, question.source
    return replace(kind(*names, question.flags & ~Flag.MEASURED), **fields)
