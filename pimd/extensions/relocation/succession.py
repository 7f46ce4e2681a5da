"""An appointed RP joins the sources before it says I_AM_RP, so its tree delivers from the start."""

from collections.abc import Callable

from pimd.extensions.relocation.domain import OVERLAP, PATIENCE, RETRY, Domain
from pimd.extensions.relocation.messages import IAmRp, NewRp
from pimd.wire.address import is_unicast

GLANCE = 0.05
SILENT = 2.0  # after which a source that has not arrived is taken to be so


class Succession:
    def __init__(self, domain: Domain, appointment: NewRp, ended: Callable[[], object]) -> None:
        self._domain = domain
        self.appointment = appointment
        self._ended = ended
        self._began = domain.context.now()
        self._confirmed = False
        self.timer = domain.context.timers.timer(self._go_on)
        self.timer.start(GLANCE)
        for source in filter(is_unicast, appointment.sources):
            if flow := domain.tib.flow(source, appointment.group):
                flow.keep_alive(domain.context.config.timers.keepalive_period)
                flow.mark_changed()

    def confirm(self) -> None:
        """The sources stay joined for as long as the receivers may take to come."""
        if not self._confirmed:
            self._confirmed = True
            self.timer.start(OVERLAP)

    def _go_on(self) -> None:
        term, waited = self.appointment, self._domain.context.now() - self._began
        flows = (self._domain.tib.find(source, term.group) for source in term.sources)
        if self._confirmed or waited > PATIENCE:
            self._ended()
        elif waited < SILENT and not all(flow.spt_bit for flow in flows if flow):
            self.timer.start(GLANCE)
        else:
            self.timer.start(RETRY)
            claim = IAmRp(term.group, term.hashed, term.rp, term.epoch, term.old)
            self._domain.unicast(claim, term.hashed, term.rp)
