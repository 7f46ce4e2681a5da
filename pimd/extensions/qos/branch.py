"""The downstream state that a neighbour's QoS Join creates."""

from pimd.core.interfaces import Peer
from pimd.core.timers import Timer
from pimd.extensions.qos.messages import QosJoin
from pimd.wire.address import Address


class Branch:
    """One downstream neighbour's part of a flow's reservation."""

    def __init__(self, peer: Peer, join: QosJoin, expiry: Timer, prune_timer: Timer) -> None:
        self.peer = peer
        # The last QoS Join that the neighbour has sent.
        self.join = join
        self.expiry = expiry
        self.prune_timer = prune_timer  # starts when the neighbour's PIM Join ends
        self.granted = 0  # the rate that we have confirmed
        self.requested = 0  # the rate reserved here; above `granted` while we wait for upstream
        self.joined = False  # whether its PIM Join has followed
        # We have lost an Assert on its link, so its PIM Joins go to the winner.
        self.lost_assert = False
        # The exits from the domain that have refused this request. A border router then tries
        # another exit, which is called crankback.
        self.avoid: list[Address] = []
        self.reason = 0  # the NackReason of the last such refusal
