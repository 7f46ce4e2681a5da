"""After a move, routers on a source's way to the old RP go back to the shared tree.

PIM would keep them on the source's tree for as long as they have receivers. Each lets go once, and
not for good: one that lies on the way to the new RP is meant to stay there.
"""

from pimd.core.sm.flow import Flow
from pimd.core.sm.group import Group
from pimd.extensions.protocols import is_reserved
from pimd.extensions.relocation.domain import OVERLAP, PATIENCE

DELAY = 1.0  # after the overlap, for the old RP's own Join


class Release:
    def __init__(self, star_g: Group, done: dict[Group, "Release"]) -> None:
        self._star_g = star_g
        self._all = done
        self._due: set[Flow] | None = None
        self.timer = star_g.tib.context.timers.timer(self._go_on)
        self.timer.start(OVERLAP + DELAY)

    def settled(self, flow: Flow) -> None:
        if not self._due or flow not in self._due or flow.immediate_olist():
            return
        self._due.remove(flow)
        wished = flow.tib.context.config.spt.policy != "never" and flow.star_g.pim_include(
            flow.source
        )
        held = flow.path.connected or flow.asserts or is_reserved(flow)
        if flow.star_g.rpf_prime() and not (wished or held):
            flow.stop_keepalive()

    def _go_on(self) -> None:
        if self._due is None:
            self._due = set(self._star_g.flows.values())
            self.timer.start(2 * PATIENCE)
            for flow in self._star_g.flows.values():
                flow.mark_changed()
        else:
            del self._all[self._star_g]
