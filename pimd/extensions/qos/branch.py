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
        self.expiry = expiry  # removes the branch if no QoS Join refreshes it
        # This timer starts when the neighbour's PIM Join state is pruned or expires. It releases
        # the reservation after PRUNE_DELAY (1 s), unless the neighbour joins again.
        self.prune_timer = prune_timer
        self.granted = 0  # the rate that we have confirmed; rates are in bit/s
        self.requested = 0  # the rate reserved here; above `granted` while we wait for upstream
        self.joined = False  # whether the neighbour has sent a PIM Join after its QoS Join
        # We have lost an Assert on the neighbour's link, so its PIM Joins go to the winner.
        self.lost_assert = False
        # At a border router: the exits (links to other domains) through which this request was
        # refused. The router then tries another exit, which is called crankback. Each item is the
        # address of one of our external peers, or the ID of another border router.
        self.avoid: list[Address] = []
        self.reason = 0  # the NackReason of the last such refusal
