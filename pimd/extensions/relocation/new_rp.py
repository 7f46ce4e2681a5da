"""The new RP's part in a relocation (section 4.3 of the paper cited in `__init__.py`).

The new RP joins the sources before it asks the hashed RP for a lease with I_AM_RP. So it already
receives their packets when the first receivers join it.
"""

from collections.abc import Callable

from pimd.extensions.relocation.messages import IAmRp, NewRp
from pimd.extensions.relocation.services import (
    OVERLAP,
    RETRY_INTERVAL,
    RETRY_TIMEOUT,
    RelocationServices,
)
from pimd.wire.address import is_unicast

POLL_INTERVAL = 0.05  # seconds between two checks of whether the sources' packets arrive
SOURCE_WAIT = 2.0  # seconds after which a source whose packets have not arrived counts as idle


class AppointedRp:
    """The state of a candidate RP that a NEW_RP has appointed as the next RP.

    This state lasts until the end of the overlap, the time in which both the old and the new RP
    forward. `ended` is called then, or after RETRY_TIMEOUT if the hashed RP does not confirm.
    """

    def __init__(
        self, services: RelocationServices, appointment: NewRp, ended: Callable[[], object]
    ) -> None:
        self._services = services
        self.appointment = appointment
        self._on_ended = ended
        self._started_at = services.context.now()
        self._confirmed = False
        self.timer = services.context.timers.timer(self._advance)
        self.timer.start(POLL_INTERVAL)
        for source in filter(is_unicast, appointment.sources):
            if flow := services.tib.flow(source, appointment.group):
                # While the Keepalive Timer runs, the hook `join_desired` joins the source.
                flow.keep_alive(services.context.config.timers.keepalive_period)
                flow.mark_changed()

    def confirm(self) -> None:
        """Handle RP_CONFIRM. The sources stay joined for OVERLAP, while receivers' Joins arrive."""
        if not self._confirmed:
            self._confirmed = True
            self.timer.start(OVERLAP)

    def _advance(self) -> None:
        """Wait for the sources' packets, and then repeat I_AM_RP until it is confirmed."""
        appointment, waited = self.appointment, self._services.context.now() - self._started_at
        tib = self._services.tib
        flows = (tib.find(source, appointment.group) for source in appointment.sources)
        if self._confirmed or waited > RETRY_TIMEOUT:
            self._on_ended()
        elif waited < SOURCE_WAIT and not all(flow.spt_bit for flow in flows if flow):
            self.timer.start(POLL_INTERVAL)
        else:
            self.timer.start(RETRY_INTERVAL)
            request = IAmRp(
                appointment.group,
                appointment.hashed,
                appointment.rp,
                appointment.epoch,
                appointment.old,
            )
            self._services.unicast(request, appointment.hashed, appointment.rp)
