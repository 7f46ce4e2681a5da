"""Sends a Switch Request over one link, and retransmits it until it is answered.

Retransmission is needed because a congested tree may lose the answer. If every copy is lost, the
router makes a Nack itself, so that no Request stays open.
"""

from collections.abc import Callable

from pimd.core.context import Context
from pimd.core.interfaces import Peer
from pimd.extensions.switching.coordination import COORDINATION_RETRANSMIT, answer_to, jittered
from pimd.extensions.switching.messages import Ack, Nack, RefusalReason, Request
from pimd.extensions.switching.settings import SwitchingSettings

Reply = Callable[[Ack | Nack], None]

# The seconds between two retransmissions. The time is short because the answer travels with the
# data, so each full queue drops most answers. Requests travel in the opposite direction, and add
# nothing to those queues.
REQUEST_RETRANSMIT = 0.1


class RequestRelay:
    """One Request that was sent to `peer`. It passes the first Ack or Nack to `reply`."""

    def __init__(self, context: Context, request: Request, peer: Peer, reply: Reply) -> None:
        self._context = context
        self._request = request
        self.peer = peer
        self._reply: Reply | None = reply
        settings = SwitchingSettings.of(context.config)
        # A switching point may need twice `spt.coordination` to answer. We wait twice as long as
        # that, because messages can be lost.
        self._deadline = context.now() + 4 * settings.coordination
        self._timer = context.timers.timer(self._retransmit)
        # The first retransmission waits for the time that an answer with a trial usually takes.
        self._timer.start(settings.trial + 2 * COORDINATION_RETRANSMIT)
        peer.send(request)

    def on_answer(self, answer: Ack | Nack) -> None:
        self._timer.stop()
        reply, self._reply = self._reply, None
        if reply:
            reply(answer)

    def give_up(self) -> None:
        """Stop retransmitting. If no answer has come, reply with a Nack."""
        self.on_answer(answer_to(self._request, Nack, reason=RefusalReason.TIMEOUT))

    def _retransmit(self) -> None:
        if self._context.now() < self._deadline:
            self.peer.send(self._request)
            self._timer.start(jittered(self._context, REQUEST_RETRANSMIT))
        else:
            self.give_up()
