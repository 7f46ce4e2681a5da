"""Describes a running router for the checks of `pimd doctor`: its neighbours, RPs and flows."""

from collections.abc import Iterator
from itertools import chain, islice

from msgspec.structs import replace

from pimd.core.interfaces import Interface
from pimd.core.router import Router
from pimd.core.sm import flow as sm
from pimd.core.sm import register
from pimd.host.doctor.model import ConfiguredInterface, Flow, Rp, Setup
from pimd.wire.address import ANY, Address, embedded_rp, parse_address

MAX_FLOWS = 64  # the most flows that one run checks
MAX_RPS = 64  # the most RPs that one run checks
# The most groups in which one run looks for flows. It exceeds MAX_FLOWS because many groups have
# no flow.
MAX_GROUPS = 16 * MAX_FLOWS
REGISTER_STOP_TIMEOUT = 4.0  # seconds in which an RP should have sent a Register-Stop


class RouterState:
    """Builds the `Setup` of one router.

    It remembers when each interface came up and when each flow's Registers began, so that it can
    tell when a Hello or a Register-Stop is overdue.
    """

    def __init__(self, router: Router, plane: str) -> None:
        self._router = router
        self._plane = plane
        self._up_since: dict[Interface, float] = {}
        # The time at which each flow was first seen being registered, by RP, source and group.
        self._registering_since: dict[tuple[Address, Address, Address], float] = {}

    def setup(self, group: Address | None = None, source: Address | None = None) -> Setup:
        """Build the `Setup` from the configuration and the router's current state.

        With `group`, it has only that group's flows, including those with no forwarding entry yet.
        """
        router = self._router
        router.tib.settle()  # let the state machines finish reacting to earlier input
        now = router.context.now()
        self._up_since = {each: self._up_since.get(each, now) for each in router.interfaces}
        running = {each.name: each for each in router.interfaces}
        groups = list(islice(router.tib.groups.values(), MAX_GROUPS))
        flows = list(islice(chain.from_iterable(g.flows.values() for g in groups), MAX_FLOWS))
        unanswered = self._unanswered(flows, now)
        rps = self._rps([group] if group else [star_g.group for star_g in groups])
        forwarded = (f for f in flows if f.entry and (f.entry.oifs or f.entry.punt))
        checked = (
            self._expected_flows(group, source) if group else map(self._forwarded_flow, forwarded)
        )
        setup = Setup.of(router.context.config, self._plane)
        return replace(
            setup,
            interfaces=tuple(
                _with_state(each, running.get(each.name)) for each in setup.interfaces
            ),
            rps=tuple(Rp(rp, self._no_neighbor(rp, now), rp in unanswered) for rp in rps),
            flows=tuple(islice(checked, MAX_FLOWS)),
            running=True,
        )

    def _rps(self, groups: list[Address]) -> list[Address]:
        """Return the RPs of the RP-Set, and the embedded RPs of these groups (RFC 3956)."""
        rp_set = self._router.tib.rp_set
        listed = dict.fromkeys(row["address"] for row in rp_set.show())
        embedded = (rp_set.lookup(group) for group in groups if embedded_rp(group))
        rps = chain(map(parse_address, islice(listed, MAX_RPS)), filter(None, embedded))
        return list(dict.fromkeys(rps))[:MAX_RPS]

    def _no_neighbor(self, rp: Address, now: float) -> bool:
        """Whether the next hop toward the RP should have become a PIM neighbour, but has not."""
        path = self._router.rpf.path(rp)
        if path.peer or path.local:  # it has an RPF neighbour, or this router is the RP
            return False
        if path.interface and self._router.interfaces.has_other_routers(path.interface):
            return False
        if path.interface is None or path.interface.config.passive:
            return True
        # Our first Hello and the neighbour's answer can each take Triggered_Hello_Delay. One more
        # second is allowed as a margin.
        timeout = 2 * self._router.context.config.timers.triggered_hello_delay + 1
        return now - self._up_since[path.interface] > timeout

    def _unanswered(self, flows: list[sm.Flow], now: float) -> set[Address]:
        """Return the RPs that have not answered the Registers of these flows.

        An RP is returned if a flow has been registered to it for more than REGISTER_STOP_TIMEOUT,
        and the RP has sent a Register-Stop for none of the flows.
        """
        before, self._registering_since = self._registering_since, {}
        answered = set()
        for flow in flows:
            if flow.register and (rp := flow.star_g.rp):
                if flow.register.state is register.State.JOIN:
                    key = rp, flow.source, flow.group
                    self._registering_since[key] = before.get(key, now)
                elif flow.register.state is register.State.PRUNE:
                    answered.add(rp)
        cutoff = now - REGISTER_STOP_TIMEOUT
        overdue = {rp for (rp, _, _), since in self._registering_since.items() if since < cutoff}
        return overdue - answered

    def _forwarded_flow(self, flow: sm.Flow) -> Flow:
        """Describe a flow that has a forwarding entry, for the firewall check."""
        assert flow.entry
        name = self._router.interfaces.name
        indexes = set(flow.entry.oifs)
        if flow.register and flow.register.state is register.State.JOIN and flow.star_g.rp:
            # The firewall applies to a packet in a Register as if it were forwarded toward the RP.
            toward_rp = self._router.rpf.path(flow.star_g.rp).interface
            indexes.update([toward_rp.index] if toward_rp else [])
        oifs = tuple(map(name, sorted(indexes)))
        return Flow(flow.source, flow.group, name(flow.entry.iif), oifs)

    def _expected_flows(self, group: Address, source: Address | None) -> Iterator[Flow]:
        """Yield the group's flows for the firewall check.

        A flow without a forwarding entry is assumed to arrive on its RPF interface.
        """
        router = self._router
        star_g = router.tib.groups.get(group)
        flows = [f for f in (star_g.flows.values() if star_g else ()) if source in (None, f.source)]
        yield from (self._forwarded_flow(flow) for flow in flows if flow.entry)
        # If the router has no such flow, check the given source, or else the shared tree (ANY).
        sources = [flow.source for flow in flows if not flow.entry] if flows else [source or ANY]
        for flow_source in sources:
            rpf_target = flow_source or router.rp(group)
            if rpf_target and (interface := router.rpf.path(rpf_target).interface):
                yield Flow(flow_source, group, interface.name, ())


def _with_state(
    configured: ConfiguredInterface, interface: Interface | None
) -> ConfiguredInterface:
    """Add the running router's neighbour and querier state to a configured interface."""
    if interface is None:
        return configured
    igmp = interface.members.igmp
    other = bool(igmp and igmp.querier != interface.address)
    return replace(configured, has_neighbors=len(interface.neighbors) > 0, other_querier=other)
