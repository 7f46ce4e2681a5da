"""Sends a Switch Request over one link, and retransmits it until it is answered.

Retransmission is needed because a congested tree may lose the answer.
"""

from collections.abc import Callable

from pimd.core.context import Context
from pimd.core.interfaces import Peer
from pimd.extensions.switching.coordination import RETRANSMIT, jittered
from pimd.extensions.switching.messages import Ack, Nack, Request
from pimd.extensions.switching.settings import SwitchingSettings

Reply = Callable[[Ack | Nack], None]


class RequestRelay:
    """One Request that was sent to `peer`. It passes the first Ack or Nack to `reply`."""

    def __init__(self, context: Context, request: Request, peer: Peer, reply: Reply) -> None:
        self._context = context
        self._request = request
        self.peer = peer
        self._reply: Reply | None = reply
        settings = SwitchingSettings.of(context.config)
        self._deadline = context.now() + 3 * settings.coordination
        self._timer = context.timers.timer(self._retransmit)
        self._timer.start(settings.trial + 2 * RETRANSMIT)
        peer.send(request)

    def on_answer(self, answer: Ack | Nack) -> None:
        self.stop()
        reply, self._reply = self._reply, None
        if reply:
            reply(answer)

    def stop(self) -> None:
        self._timer.stop()

    def _retransmit(self) -> None:
        if self._context.now() < self._deadline:
            self.peer.send(self._request)
            self._timer.start(jittered(self._context, RETRANSMIT))
