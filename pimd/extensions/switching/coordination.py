"""Sends a Switch Coordination downstream and combines the answers.

A Coordination asks routers whether they accept a switch between trees. See Filali and Dabbous,
sections 5.2.2 and 5.2.3 (`__init__.py` cites the paper).
"""

from collections.abc import Callable
from math import inf
from typing import TypeVar

from msgspec.structs import replace

from pimd.core.context import Context
from pimd.core.interfaces import Interface, Peer
from pimd.extensions.qos.settings import QosSettings
from pimd.extensions.switching.messages import (
    Accept,
    Coordination,
    Flag,
    RefusalReason,
    Refuse,
    Switch,
)
from pimd.extensions.switching.settings import InterfaceCapacity

# The seconds after which a Coordination that has no answer is sent again.
COORDINATION_RETRANSMIT = 0.25

T = TypeVar("T", bound=Switch)


def jittered(context: Context, seconds: float) -> float:
    """A period, changed at random by up to 10%.

    A fixed period could stay synchronised with a constant-rate flow. Every retransmission would
    then find the same queue full.
    """
    return seconds * context.rng.uniform(0.9, 1.1)


def headroom(context: Context, interface: Interface) -> float:
    """The link's reservable bandwidth in bit/s, or infinity if it has no limit or QoS is off.

    The lowest such value along a path is R_min in section 5.4.2 of the paper.
    """
    limit = InterfaceCapacity.of(interface.config).reservable
    return limit if limit and QosSettings.of(context.config).enabled else inf


class CoordinationRound:
    """One Coordination at one router. It calls `done` with the answer of the whole subtree.

    `peers` are the downstream neighbours to ask, and `timeout` is the seconds to wait for them.
    """

    def __init__(
        self,
        context: Context,
        coordination: Coordination,
        peers: list[Peer],
        timeout: float,
        done: Callable[[Accept | Refuse], None],
    ) -> None:
        self._context = context
        self._coordination = coordination
        self._waiting = dict.fromkeys(peers)
        self._done = done
        self._accepts = self._refuses = self._reason = 0
        self.answer: Accept | Refuse | None = None
        self._retransmit_timer = context.timers.timer(self._send)
        self._deadline = context.timers.timer(self.time_out)
        self._deadline.start(timeout)

    def begin(self, own: Accept | Refuse | None) -> None:
        """Count the answer of the local members, if there are any, and ask the neighbours."""
        self._count(own)
        if self.answer is None:
            self._send()

    def on_answer(self, peer: Peer, answer: Accept | Refuse) -> None:
        if peer not in self._waiting:
            return
        del self._waiting[peer]
        if self.answer is None:
            self._count(answer)

    def time_out(self) -> None:
        """Stop waiting, and count each neighbour that has not answered as refusing.

        In section 5.5 of the paper, a router that does not answer accepts, because it may lack the
        mechanism. We do not ask such routers, so here a missing answer means that a congested link
        has lost the messages.
        """
        self._refuses += len(self._waiting)
        self._reason = self._reason or RefusalReason.NO_ANSWER
        self._conclude()

    def _conclude(self) -> None:
        """Report the answers that have been counted."""
        self.stop()
        coordination, accepts, refuses = self._coordination, self._accepts, self._refuses
        self.answer = (
            answer_to(coordination, Refuse, accepts=accepts, refuses=refuses, reason=self._reason)
            if refuses
            else answer_to(coordination, Accept, accepts=accepts)
        )
        self._done(self.answer)

    def stop(self) -> None:
        self._retransmit_timer.stop()
        self._deadline.stop()

    def _count(self, answer: Accept | Refuse | None) -> None:
        """Add an answer. Unless `spt.rule` is "majority", the first Refuse ends the round."""
        if answer:
            self._accepts += answer.accepts
            self._refuses += max(answer.refuses, isinstance(answer, Refuse))
            self._reason = self._reason or answer.reason
        vetoed = self._refuses and not self._coordination.flags & Flag.MAJORITY
        if vetoed or not self._waiting:
            self._conclude()

    def _send(self) -> None:
        """Send the Coordination to each neighbour that has not answered."""
        for peer in self._waiting:
            bandwidth = min(self._coordination.headroom, headroom(self._context, peer.interface))
            peer.send(replace(self._coordination, headroom=bandwidth))
        self._retransmit_timer.start(jittered(self._context, COORDINATION_RETRANSMIT))


def answer_to(message: Switch, kind: type[T], **fields: int) -> T:
    """A message of the given kind for the same Switch Request as `message`."""
    identity = message.requester, message.number, message.group, message.source
    return replace(kind(*identity, message.flags & ~Flag.MEASURED), **fields)
