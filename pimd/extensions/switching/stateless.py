"""Handles Switch messages at a router that has no (S,G) state for their flow, and creates none."""

from collections import OrderedDict

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.switching import trees
from pimd.extensions.switching.coordination import answer_to
from pimd.extensions.switching.messages import (
    CAPABILITY,
    Accept,
    Ack,
    Coordination,
    Flag,
    Nack,
    RefusalReason,
    Request,
    Switch,
)
from pimd.wire.address import Address

MAX_REQUESTS = 1024  # Beyond this number, the oldest forwarded Request is forgotten.


class StatelessHandler:
    """Forwards Requests for consent and their answers, and accepts every Coordination.

    A Request for consent has the flag CONSENT. A switching point sends it upstream when its own
    Join would move other routers' receivers off the shared tree.
    """

    def __init__(self, router: Router) -> None:
        self._router = router
        # The upstream and the downstream neighbour of each forwarded Request, by its requester
        # and number.
        self._forwarded: OrderedDict[tuple[Address, int], tuple[Peer, Peer]] = OrderedDict()

    def receive(self, peer: Peer, message: Switch, flow: Flow | None) -> bool:
        """Handle a message. Return False if the flow's `SwitchingEntry` must handle it instead."""
        key = message.requester, message.number
        if (
            isinstance(message, Ack | Nack)
            and key in self._forwarded
            and self._forwarded[key][0] == peer
        ):
            self._forwarded.pop(key)[1].send(message)
        elif flow:
            return False
        elif isinstance(message, Request) and self._forwarded.get(key, (peer, peer))[1] == peer:
            up = trees.next_hop(self._router, message.source, message.group, spt=True)
            if message.flags & Flag.CONSENT and up and up.offers(CAPABILITY):
                self._forwarded[key] = up, peer
                if len(self._forwarded) > MAX_REQUESTS:
                    self._forwarded.popitem(last=False)
                up.send(message)
            else:
                peer.send(answer_to(message, Nack, reason=RefusalReason.NO_SWITCHING_POINT))
        elif isinstance(message, Coordination) and not message.flags & Flag.FOR_RP:
            peer.send(answer_to(message, Accept))
        elif isinstance(message, Ack | Nack):
            self._router.context.drop("switch-unsolicited", peer.interface.name, peer.address)
        return True
