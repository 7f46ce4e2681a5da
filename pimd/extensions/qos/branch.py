"""A downstream neighbour's share of a reservation."""

from pimd.core.interfaces import Peer
from pimd.core.timers import Timer
from pimd.extensions.qos.messages import QosJoin
from pimd.wire.address import Address


class Branch:
    def __init__(self, peer: Peer, join: QosJoin, expiry: Timer, pruned: Timer) -> None:
        self.peer = peer
        self.join = join  # its latest
        self.expiry = expiry
        self.pruned = pruned  # runs from a Prune
        self.granted = 0  # confirmed to it
        self.asked = 0  # booked, and more than `granted` while we ask upstream
        self.joined = False  # whether its PIM Join has followed
        self.bypassed = False  # we have lost an Assert on its link, so its Joins go to the winner
        self.avoid: list[Address] = []  # at a border: the ways that have refused this request
        self.reason = 0  # of the last of those
