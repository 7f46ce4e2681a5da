"""After a relocation, takes routers off the source trees that only the old RP needed.

The routers between a source and the old RP are on the source's tree because the old RP had joined
it. PIM-SM would keep those routers there for as long as they have receivers. To leave that tree, a
router waits until the flow has no downstream (S,G) Join, and then stops the flow's Keepalive Timer.
The router does so at most once for each flow and relocation.

If the new RP joins the source through the router, that downstream Join keeps the router on the
source's tree, whether or not the Keepalive Timer runs.
"""

from pimd.core.sm.flow import Flow
from pimd.core.sm.group import Group
from pimd.extensions.protocols import is_reserved
from pimd.extensions.relocation.services import OVERLAP

DELAY = 1.0  # seconds to wait after the old RP has stopped forwarding, so that its Join has ended
# The router then waits this many seconds for a flow's downstream Joins to end. A flow that is still
# joined after that stays on the source's tree.
MAX_WAIT = 20.0


class RptReturn:
    """Moves one group's flows back to the shared tree, and then removes itself from `table`."""

    def __init__(self, star_g: Group, table: dict[Group, "RptReturn"]) -> None:
        self._star_g = star_g
        self._table = table
        # The flows that have not been handled yet. It is None until the return begins.
        self._pending: set[Flow] | None = None
        self.timer = star_g.tib.context.timers.timer(self._advance)
        self.timer.start(OVERLAP + DELAY)

    def flow_settled(self, flow: Flow) -> None:
        """Stop the flow's Keepalive Timer, unless something still needs the source's tree.

        This is called each time that the flow has settled, which means that its state has been
        evaluated again after a change.
        """
        if not self._pending or flow not in self._pending or flow.immediate_olist():
            return
        self._pending.remove(flow)
        may_switch = flow.tib.context.config.spt.policy != "never"
        members_want_spt = may_switch and flow.star_g.pim_include(flow.source)
        must_stay = flow.path.connected or flow.asserts or is_reserved(flow)
        if flow.star_g.rpf_prime() and not (members_want_spt or must_stay):
            flow.stop_keepalive()

    def _advance(self) -> None:
        """Begin the return at the first expiry of `timer`. Delete this state at the second."""
        if self._pending is None:
            self._pending = set(self._star_g.flows.values())
            self.timer.start(MAX_WAIT)
            for flow in self._star_g.flows.values():
                flow.mark_changed()
        else:
            del self._table[self._star_g]
