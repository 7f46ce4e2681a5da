"""The RP's move from Registers to native forwarding, with each packet forwarded once.

For a moment the DR sends each packet both ways, and either copy may arrive first. Until the two
streams have met, the RP's entry hands native packets to the core instead of forwarding them. Both
streams keep their order, so one packet seen in both is the point where the native one takes over.
"""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING

from pimd.wire import ip

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow

REMEMBERED = 1024  # packets by which one stream may lead the other
PATIENCE = 3.0  # seconds from the SPT bit until the streams are taken to have met


class Handover:
    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._registered: deque[int] = deque(maxlen=REMEMBERED)
        self._native: deque[int] = deque(maxlen=REMEMBERED)
        self._met = False
        # The two ways may cut a packet differently, so a fragment fares as its first one did.
        self._register_is_new, self._native_is_new = True, False
        self.holding = True  # native packets may be copies of ones that Registers brought
        self._timer = flow.tib.context.timers.timer(self.end)

    def is_new_register(self, packet: bytes) -> bool:
        identity = ip.datagram_identity(packet)
        if identity is not None:
            self._met = self._met or identity in self._native
            self._register_is_new = not self._met
            if not self._met:
                self._registered.append(identity)
        return self._register_is_new

    def is_new_native(self, packet: bytes) -> bool:
        identity = ip.datagram_identity(packet)
        if identity is None:
            return self._native_is_new
        self._native.append(identity)
        copy = identity in self._registered
        self._met = self._met or copy
        if self.holding and not (copy and identity != self._registered[-1]):
            self.holding = False
            self._registered.clear()
            self._flow.mark_changed()
        self._native_is_new = not copy
        return self._native_is_new

    def review(self) -> None:
        flow = self._flow
        if not (flow.star_g.i_am_rp and flow.upstream.joined):
            self.end()
        elif flow.spt_bit and not self._timer.running:
            self._timer.start(PATIENCE)

    def end(self) -> None:
        self._timer.stop()
        self._flow.handover = None
        self._flow.mark_changed()
