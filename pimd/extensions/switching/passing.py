"""Switch messages at a router that has no state for their flow, and should make none."""

from collections import OrderedDict

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.switching import trees
from pimd.extensions.switching.messages import (
    Accept,
    Ack,
    Coordination,
    Flag,
    Nack,
    RefusalReason,
    Request,
    Switch,
)
from pimd.extensions.switching.poll import answer_to
from pimd.wire.address import Address

MOST_REQUESTS = 1024  # the oldest is forgotten


class Passing:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._ways: OrderedDict[tuple[Address, int], tuple[Peer, Peer]] = OrderedDict()  # up, down

    def receive(self, peer: Peer, message: Switch, flow: Flow | None) -> bool:
        """Says whether that is all there was to do."""
        name = message.requester, message.number
        if isinstance(message, Ack | Nack) and name in self._ways and self._ways[name][0] == peer:
            self._ways.pop(name)[1].send(message)
        elif flow:
            return False
        elif isinstance(message, Request) and self._ways.get(name, (peer, peer))[1] == peer:
            up = trees.upstream(self._router, message.source, message.group, spt=True)
            if message.flags & Flag.CONSENT and up and trees.speaks(up):
                self._ways[name] = up, peer
                if len(self._ways) > MOST_REQUESTS:
                    self._ways.popitem(last=False)
                up.send(message)
            else:
                peer.send(answer_to(message, Nack, reason=RefusalReason.NO_SWITCHING_POINT))
        elif isinstance(message, Coordination) and not message.flags & Flag.FOR_RP:
            peer.send(answer_to(message, Accept))
        elif isinstance(message, Ack | Nack):
            self._router.context.drop("switch-unsolicited", peer.interface.name, peer.address)
        return True
