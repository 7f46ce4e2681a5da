"""A Request on its way up one link. It is repeated, since a congested tree may lose the answer."""

from collections.abc import Callable

from pimd.core.context import Context
from pimd.core.interfaces import Peer
from pimd.extensions.switching.messages import Ack, Nack, Request
from pimd.extensions.switching.poll import RETRANSMIT, jittered
from pimd.extensions.switching.settings import SwitchingSettings

Reply = Callable[[Ack | Nack], None]


class Relay:
    def __init__(self, context: Context, request: Request, peer: Peer, reply: Reply) -> None:
        self._context = context
        self._request = request
        self.peer = peer
        self._reply: Reply | None = reply
        spt = SwitchingSettings.of(context.config)
        self._until = context.now() + 3 * spt.coordination
        self._timer = context.timers.timer(self._repeat)
        self._timer.start(spt.trial + 2 * RETRANSMIT)
        peer.send(request)

    def on_answer(self, answer: Ack | Nack) -> None:
        self.stop()
        reply, self._reply = self._reply, None
        if reply:
            reply(answer)

    def stop(self) -> None:
        self._timer.stop()

    def _repeat(self) -> None:
        if self._context.now() < self._until:
            self.peer.send(self._request)
            self._timer.start(jittered(self._context, RETRANSMIT))
