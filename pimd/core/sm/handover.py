"""The handover: the RP's change from Registers to native forwarding, without loss or duplicates.

After the RP has joined the source (RFC 7761 4.4.2), the DR sends each packet twice for a moment.
One copy is in a Register. The other copy is native, which means that it travels down the source
tree without encapsulation. Either copy may arrive first. During that time the RP's forwarding entry
passes native packets to the core, which forwards only the first copy of each packet.

The Registers are one stream, and the native packets are another. Neither stream reorders its
packets. So once one packet has been seen in both, the streams are synchronized: every later packet
also arrives natively, and later Registers are ignored.
"""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING

from pimd.wire import ip
from pimd.wire.address import format_address

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow

MAX_LEAD = 1024  # how many packets one stream may be ahead of the other
# The handover ends this many seconds after the SPT bit is set. If Registers still bring packets
# that have not arrived natively, the Registers count as late. The timer then restarts, up to
# MAX_RESTARTS times.
DURATION = 3.0
MAX_RESTARTS = 4


class Handover:
    """The recent packets of one flow's two streams at the RP. It exists only during the change."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        # The digests (hashes) of the packets that each stream has brought.
        self._registered: deque[int] = deque(maxlen=MAX_LEAD)
        self._native: deque[int] = deque(maxlen=MAX_LEAD)
        self._synchronized = False
        # For each stream, whether its last packet was new and so had to be forwarded. The two paths
        # may fragment a packet differently, so only first fragments are compared. A later fragment
        # is forwarded only if the first fragment was.
        self._register_is_new, self._native_is_new = True, False
        # True while native packets may be copies of packets that Registers have brought. The
        # forwarding entry then forwards nothing itself.
        self.native_is_behind = True
        self._timer = flow.tib.context.timers.timer(self._on_timer)
        self._restarts = 0
        self._registers_are_late = False

    def is_new_register(self, packet: bytes) -> bool:
        """Record a packet from a Register, and return whether it must be forwarded."""
        digest = ip.datagram_identity(packet)
        if digest is not None:
            self._synchronized = self._synchronized or digest in self._native
            self._register_is_new = not self._synchronized
            if not self._synchronized:
                self._registered.append(digest)
                self._registers_are_late = self._timer.running
        return self._register_is_new

    def is_new_native(self, packet: bytes) -> bool:
        """Record a native packet, and return whether no Register has delivered it already."""
        digest = ip.datagram_identity(packet)
        if digest is None:
            return self._native_is_new
        self._native.append(digest)
        is_copy = digest in self._registered
        self._synchronized = self._synchronized or is_copy
        # The native stream has caught up if this packet is new, or is the last one from a Register.
        caught_up = not is_copy or digest == self._registered[-1]
        if self.native_is_behind and caught_up:
            self.native_is_behind = False
            self._registered.clear()
            self._flow.mark_changed()
        self._native_is_new = not is_copy
        return self._native_is_new

    def review(self) -> None:
        """End the handover if the RP has left the source tree, or else limit its duration."""
        flow = self._flow
        if not (flow.star_g.i_am_rp and flow.upstream.joined):
            self.end()
        elif flow.spt_bit and not self._timer.running:
            self._timer.start(DURATION)

    def _on_timer(self) -> None:
        late = self._registers_are_late and not self._synchronized
        self._registers_are_late = False
        if late and self._restarts < MAX_RESTARTS:
            self._restarts += 1
            self._timer.start(DURATION)
            return
        if late:
            self._flow.tib.context.warn(
                "handover-incomplete",
                "its Registers lag far behind its native packets, and are ignored from now on",
                source=format_address(self._flow.source),
                group=format_address(self._flow.group),
            )
        self.end()

    def end(self) -> None:
        """Delete this state, so that the plane forwards native packets by itself."""
        self._timer.stop()
        self._flow.handover = None
        self._flow.mark_changed()
