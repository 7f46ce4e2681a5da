"""Decides which packets are duplicates while a flow arrives on an old and a new path.

The daemon sees a flow only from the start of its move. A packet on the new path that the old path
has not delivered since then can therefore be one of two things. If the new path is faster, the
packet still has to be forwarded. If the new path is slower, the packet may have been forwarded
before the move began.

Each path keeps the order of its packets. So the new path's packets wait until one packet has been
seen on both paths. The paths are then synchronized: the packets before that one are duplicates, and
from that one on the digests decide.
"""

from collections import Counter, OrderedDict, deque
from enum import Enum
from math import inf

from pimd.wire import ip

MAX_DIGESTS = 16384  # packets by which one path may lead the other
MAX_WAIT = 0.5  # seconds that a packet waits for the paths to be synchronized
# The old path counts as failed if the new one has kept delivering for this many seconds, and the
# old one has delivered nothing. This is longer than the pause between two frames of a video. If
# both paths are silent, the sender may have paused, so the packets wait for MAX_WAIT.
OLD_PATH_TIMEOUT = 0.06


class _Seen(Enum):
    """Where the first copy of a packet has arrived."""

    OLD = "old"
    NEW = "new"
    REPEATED = "repeated"  # the sender repeats this packet, so its digest matches nothing


class Merge:
    """The digests of one moving flow, and the packets from its new path that wait."""

    def __init__(self) -> None:
        self.waiting_bytes = 0
        self._seen: OrderedDict[int, _Seen] = OrderedDict()
        self._waiting: deque[tuple[int, bytes]] = deque()  # digest and packet
        self._waiting_digests: Counter[int] = Counter()
        self._waiting_since = inf
        self._synchronized = False
        self._old_path_failed = False
        self._before_move = 0  # waiting packets that were forwarded before the move began
        self._first_old: int | None = None  # the digest of the old path's first packet
        self._last_old: int | None = None
        self._last_old_matched = False  # the old path's last packet has come on the new one too
        self._last_new_was_first = False  # the new path's last packet was a first copy

    @property
    def new_path_leads(self) -> bool:
        """Whether the new path is ahead, and the old path can bring only duplicates from now on."""
        return self._last_old_matched and self._last_new_was_first

    @property
    def deadline(self) -> float:
        """The time from which the waiting packets can be taken. It is infinite if none waits."""
        if not self._waiting:
            return inf
        if self._synchronized or self._old_path_failed:
            return -inf
        return self._waiting_since + MAX_WAIT

    def add_old(self, packet: bytes) -> bool:
        """Record a packet from the old path, and return whether it is the first copy."""
        digest = self._last_old = ip.identity(packet)
        if self._first_old is None:
            self._first_old, self._old_path_failed = digest, False
        self._last_old_matched = self._record(digest, _Seen.OLD, _Seen.NEW)
        self._synchronize(digest)
        return not self._last_old_matched

    def add_new(self, packet: bytes, arrived_after: float, now: float) -> None:
        """Queue a packet from the new path. It has arrived between `arrived_after` and `now`.

        A daemon that runs late reads packets long after their arrival. To decide whether the old
        path has failed, the shortest possible wait is therefore used: from `now` of the first
        waiting packet to `arrived_after` of this one.
        """
        digest = ip.identity(packet)
        self._waiting.append((digest, packet))
        self.waiting_bytes += len(packet)
        if not self._synchronized:
            self._waiting_since = min(self._waiting_since, now)
            waited = arrived_after - self._waiting_since
            self._old_path_failed = self._first_old is None and waited >= OLD_PATH_TIMEOUT
            self._waiting_digests[digest] += 1
            self._synchronize(digest)

    def discard_duplicates(self) -> None:
        """Discard waiting packets, up to the first that is not known to be a duplicate."""
        while self._synchronized and self._waiting:
            if not (self._before_move or self._seen.get(self._waiting[0][0]) is _Seen.OLD):
                return
            self._take_one()

    def take(self) -> list[tuple[bytes, bool]]:
        """Return the waiting packets, each with whether it is the first copy.

        Later packets do not wait for synchronization.
        """
        self._synchronized = self._synchronized or bool(self._waiting)
        return [self._take_one() for _ in range(len(self._waiting))]

    def _take_one(self) -> tuple[bytes, bool]:
        digest, packet = self._waiting.popleft()
        self.waiting_bytes -= len(packet)
        if self._before_move:
            self._before_move -= 1
            return packet, False
        duplicate = self._record(digest, _Seen.NEW, _Seen.OLD)
        self._last_old_matched |= duplicate and digest == self._last_old
        self._last_new_was_first = not duplicate
        return packet, not duplicate

    def _record(self, digest: int, path: _Seen, other_path: _Seen) -> bool:
        """Store a digest, and return whether the other path has delivered the packet already."""
        seen = self._seen.get(digest)
        if seen is other_path:
            del self._seen[digest]
            return True
        self._seen[digest] = path if seen is None else _Seen.REPEATED
        if len(self._seen) > MAX_DIGESTS:
            self._seen.popitem(last=False)
        return False

    def _synchronize(self, digest: int) -> None:
        """Synchronize the paths if this packet has arrived exactly once on each."""
        if self._synchronized or self._waiting_digests[digest] != 1:
            return
        if self._seen.get(digest) is _Seen.OLD:
            self._synchronized = True
            self._waiting_digests.clear()
            # Some packets may wait ahead of this one. If this is the old path's first packet, they
            # were forwarded before the move began. Otherwise the old path has lost them, and they
            # are not duplicates.
            if digest == self._first_old:
                self._before_move = [each for each, _ in self._waiting].index(digest)
