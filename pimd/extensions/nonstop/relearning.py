"""The time after a restart in which a router collects its state from neighbours and hosts."""

from collections.abc import Callable, Iterator

from pimd.config.model import Config
from pimd.core.interfaces import Interface
from pimd.core.io import Entry, Forward
from pimd.core.neighbors import Neighbor
from pimd.core.router import Router
from pimd.extensions.nonstop.adopted_flow import AdoptedFlow
from pimd.extensions.nonstop.settings import NonstopSettings
from pimd.wire import pim
from pimd.wire.address import Address

REPEAT_AFTER = 1.0  # seconds until the first Hello and Query are repeated, in case they were lost
MARGIN = 2.0  # seconds for the answers to arrive, and for downstream routers to pass them on
IGMPV1_RESPONSE_TIME = 10.0  # RFC 3376 7.2.1


def relearn_time(config: Config) -> float:
    """The relearning's length in seconds: as configured, or enough for the last Join or Report."""
    timers, reports = config.timers, config.igmp.query_response_interval
    if any(interface.igmp_version == 1 for interface in config.interfaces.values()):
        reports = max(reports, IGMPV1_RESPONSE_TIME)
    joins = timers.triggered_hello_delay + timers.override_interval
    return NonstopSettings.of(config).relearn_time or REPEAT_AFTER + max(reports, joins) + MARGIN


class Relearning:
    """The adopted flows and the timers of one restart. `on_end` is called when its time is over."""

    def __init__(self, router: Router, on_end: Callable[[], None]) -> None:
        self._router = router
        context = router.context
        self.flows: dict[Address, dict[Address, AdoptedFlow]] = {}  # by group, then source
        self._served: set[tuple[int, Address]] = set()  # outgoing interfaces, with their groups
        self._awaits_periodic_joins = False
        self.end = context.timers.timer(on_end)
        self.end.start(relearn_time(context.config))
        self._repeat = context.timers.timer(self._ask_again)
        self._repeat.start(REPEAT_AFTER)
        # A router believes that it is the DR until it has the other routers' Hellos.
        self._dr_election = context.timers.timer(self._report_members)
        self._dr_election.start(REPEAT_AFTER + context.config.timers.triggered_hello_delay)

    def __iter__(self) -> Iterator[AdoptedFlow]:
        return iter([each for flows in self.flows.values() for each in flows.values()])

    def find(self, source: Address, group: Address) -> AdoptedFlow | None:
        flows = self.flows.get(group)
        return flows.get(source) if flows else None

    def adopt(self, entries: dict[tuple[Address, Address], Entry]) -> None:
        """Create a flow for each entry.

        An entry is removed if its incoming interface is unknown, or if the core refuses its flow.
        """
        router = self._router
        self._served = {(oif, group) for (_, group), e in entries.items() for oif in e.oifs}
        self._report_members()
        for (source, group), entry in entries.items():
            iif = router.interfaces.get(entry.iif)
            if iif and (flow := router.tib.flow(source, group)):
                self.flows.setdefault(group, {})[source] = AdoptedFlow(flow, iif, entry, self.end)
            else:
                router.context.outputs.append(Forward(source, group, None))
        for interface in router.interfaces:
            interface.hellos.send_if_due()  # IGMP has sent its first Query already

    def neighbor_up(self, neighbor: Neighbor) -> None:
        """Wait for a whole Join/Prune period if a downstream router may not be pimd.

        RFC 7761 4.5.4 requires a Join soon after a new Generation ID, but FRR 8.4 sends only its
        periodic one. The Capabilities option shows that a router is pimd.
        """
        context, interface = self._router.context, neighbor.interface
        if self._awaits_periodic_joins or NonstopSettings.of(context.config).relearn_time:
            return
        seconds = context.config.timers.join_prune_period + REPEAT_AFTER + MARGIN
        if pim.CAPABILITIES in dict(neighbor.hello.options) or seconds <= self.end.remaining:
            return
        if any(index == interface.index for index, _ in self._served):
            self._awaits_periodic_joins = True
            for each in self:
                each.extend(seconds)
            self.end.start(seconds)
            context.event("nonstop-extended", "info", interface=interface.name, remaining=seconds)

    def awaits_dr_election(self, interface: Interface, group: Address) -> bool:
        """Whether a group's members must wait for the DR election.

        They wait if no adopted entry served them, because another router may be serving them.
        """
        undecided = self._dr_election.running and not interface.config.passive
        return undecided and (interface.index, group) not in self._served

    def finish(self) -> int:
        """Hand all flows to the core, and prune the trees that are no longer needed.

        Return the number of stale flows, which have lost one of their adopted outgoing interfaces.
        """
        for timer in self.end, self._repeat, self._dr_election:
            timer.stop()
        self._report_members()
        for each in self:
            each.release()
        self._router.tib.review()
        for each in self:
            each.prune_upstream()
        return sum(each.is_stale() for each in self)

    def _ask_again(self) -> None:
        for interface in self._router.interfaces:
            if not interface.config.passive:
                interface.hellos.trigger()
                interface.hellos.send_if_due()
            if igmp := interface.members.igmp:
                igmp.query_now()

    def _report_members(self) -> None:
        """Make the core call the hook `local_members` again for every group."""
        for interface in self._router.interfaces:
            for group in interface.members.groups():
                interface.listener.members_changed(interface, group, interface.members.of(group))
