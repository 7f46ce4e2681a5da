"""The new RP's part in a relocation (section 4.3).

It joins the sources before it sends I_AM_RP, so that its tree delivers from the start.
"""

from collections.abc import Callable

from pimd.extensions.relocation.common import OVERLAP, RETRY_INTERVAL, RETRY_TIMEOUT, Common
from pimd.extensions.relocation.messages import IAmRp, NewRp
from pimd.wire.address import is_unicast

POLL_INTERVAL = 0.05  # seconds between two checks of whether the sources' packets arrive
SOURCE_WAIT = 2.0  # seconds after which a source whose packets have not arrived counts as idle


class AppointedRp:
    """The state of a candidate from the NEW_RP that appoints it until the overlap ends."""

    def __init__(self, common: Common, appointment: NewRp, ended: Callable[[], object]) -> None:
        self._common = common
        self.appointment = appointment
        self._ended = ended
        self._began = common.context.now()
        self._confirmed = False
        self.timer = common.context.timers.timer(self._advance)
        self.timer.start(POLL_INTERVAL)
        for source in filter(is_unicast, appointment.sources):
            if flow := common.tib.flow(source, appointment.group):
                flow.keep_alive(common.context.config.timers.keepalive_period)
                flow.mark_changed()

    def confirm(self) -> None:
        """Handle RP_CONFIRM. The sources stay joined while the receivers' Joins arrive."""
        if not self._confirmed:
            self._confirmed = True
            self.timer.start(OVERLAP)

    def _advance(self) -> None:
        """Wait for the sources' packets, and then repeat I_AM_RP until it is confirmed."""
        new_rp, waited = self.appointment, self._common.context.now() - self._began
        flows = (self._common.tib.find(source, new_rp.group) for source in new_rp.sources)
        if self._confirmed or waited > RETRY_TIMEOUT:
            self._ended()
        elif waited < SOURCE_WAIT and not all(flow.spt_bit for flow in flows if flow):
            self.timer.start(POLL_INTERVAL)
        else:
            self.timer.start(RETRY_INTERVAL)
            request = IAmRp(new_rp.group, new_rp.hashed, new_rp.rp, new_rp.epoch, new_rp.old)
            self._common.unicast(request, new_rp.hashed, new_rp.rp)
