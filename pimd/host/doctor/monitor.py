"""Runs the checks of `pimd doctor` inside the daemon.

They run periodically, and their findings go to the log. They also run when `pimd doctor` or
`pimd explain` asks the daemon.
"""

import asyncio
import socket
from collections.abc import Iterator
from itertools import chain, islice

from msgspec.structs import asdict, replace
from pyroute2.netlink import rtnl

from pimd.core.interfaces import Interface
from pimd.core.sm import flow as sm
from pimd.core.sm import register
from pimd.host.daemon import Daemon
from pimd.host.doctor import checks, sysctls
from pimd.host.doctor.firewall.inspector import Firewall
from pimd.host.doctor.machine import Machine
from pimd.host.doctor.model import ConfiguredInterface, Finding, Flow, Report, Rp, Setup
from pimd.wire.address import ANY, Address, format_address, parse_address

PERIOD = 5.0  # seconds between two periodic runs
MAX_FLOWS = 64  # the most flows that one run checks
MAX_RPS = 64  # the most RPs that one run checks
# The most groups in which one run looks for flows. It exceeds MAX_FLOWS because many groups have
# no flow.
MAX_GROUPS = 16 * MAX_FLOWS
REGISTER_STOP_TIMEOUT = 4.0  # seconds in which an RP should have sent a Register-Stop

_RTMGRP_IPV4_NETCONF = 1 << 23
_NOTIFICATION_GROUPS = (
    rtnl.RTMGRP_LINK | rtnl.RTMGRP_IPV4_IFADDR | rtnl.RTMGRP_TC | _RTMGRP_IPV4_NETCONF
)
# These findings are normal for a short time while a network starts. So they are logged only if two
# consecutive runs find them.
_TRANSIENT = ("rp-no-route", "rp-route-not-pim", "rp-no-neighbor", "rp-unowned")
# `pimd explain` leaves these findings out. It has its own sentences for a missing route or
# neighbour. `findings_for_flow` checks rp_filter separately. "firewall-igmp-input" affects no flow.
_NOT_EXPLAINED = ("rp-no-route", "rp-no-neighbor", "rp-filter", "firewall-igmp-input")


class Monitor:
    """Repeats the checks, and logs each finding when it appears and when it disappears."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._router = daemon.router
        self._notifications = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE
        )
        # Only the fact that something has changed matters, so a small buffer is enough.
        self._notifications.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        self._notifications.bind((0, _NOTIFICATION_GROUPS))
        self._machine = Machine()
        self._firewall = Firewall()
        self._lock = asyncio.Lock()
        self._due = asyncio.Event()  # set when the next run should start
        self._up_since: dict[Interface, float] = {}
        # The time at which each flow was first seen being registered, by RP, source and group.
        self._registering_since: dict[tuple[Address, Address, Address], float] = {}
        self._last_findings: list[Finding] = []
        self._logged: dict[Finding, None] = {}  # used as an ordered set
        self._unchecked: list[str] = []  # what the last run could not check
        self._log_all_again = False

    def close(self) -> None:
        self._notifications.close()

    async def run(self) -> None:
        """Log the findings as they come and go, until cancelled."""
        while True:
            self._due.clear()
            try:
                self._log(await self.inspect(self.setup(), fresh=False))
            # A check that fails must not stop the router or later runs.
            except Exception as error:
                self._log(Report(self._last_findings, [f"The checks failed: {error!r}."]))
            timer = asyncio.get_running_loop().call_later(PERIOD, self._due.set)
            await self._due.wait()
            timer.cancel()

    def reloaded(self) -> None:
        """Run the checks now and log all findings again, because the configuration was reloaded."""
        self._log_all_again = True
        self._due.set()

    async def inspect(self, setup: Setup, fresh: bool = True) -> Report:
        """Run all checks.

        Unless `fresh` is set, reuse the machine's state if netlink shows no change.
        """
        async with self._lock:
            # Netlink does not report changes of a bridge's querier. They matter only where pimd
            # sends no Queries, so always read the state again if an interface has IGMP off.
            if self._kernel_changed() or fresh or not all(each.igmp for each in setup.interfaces):
                self._machine = Machine()
            machine, firewall = self._machine, Report()
            if self._firewall.may_exist():
                firewall = await asyncio.to_thread(self._firewall.inspect, setup, machine)
            return checks.inspect(setup, machine, firewall)

    async def findings_for_flow(self, group: Address, source: Address | None) -> list[Finding]:
        """Return the findings that can affect a flow.

        Strict rp_filter is reported for every interface, including passive ones.
        """
        setup = replace(
            self.setup(), flows=tuple(islice(self._expected_flows(group, source), MAX_FLOWS))
        )
        rp = None if self._router.context.config.is_ssm(group) else self._router.rp(group)
        report = await self.inspect(setup)
        findings = [
            finding
            for finding in report.findings
            if finding.check not in _NOT_EXPLAINED
            and finding.rp in (None, rp and format_address(rp))  # for all RPs, or for this one
        ]
        names = (interface.name for interface in self._router.interfaces)
        return [*findings, *sysctls.strict_rp_filter(names, self._machine)]

    def setup(self) -> Setup:
        """Build the `Setup` from the configuration and the router's current state."""
        router = self._router
        router.tib.settle()  # let the state machines finish reacting to earlier input
        now = router.context.now()
        self._up_since = {each: self._up_since.get(each, now) for each in router.interfaces}
        running = {each.name: each for each in router.interfaces}
        groups = islice(router.tib.groups.values(), MAX_GROUPS)
        flows = list(islice(chain.from_iterable(g.flows.values() for g in groups), MAX_FLOWS))
        unanswered = self._unanswered(flows, now)
        distinct_rps = dict.fromkeys(row["address"] for row in router.tib.rp_set.show())
        rps = map(parse_address, islice(distinct_rps, MAX_RPS))
        setup = Setup.of(router.context.config, self._daemon.plane.name)
        return replace(
            setup,
            interfaces=tuple(
                _with_state(each, running.get(each.name)) for each in setup.interfaces
            ),
            rps=tuple(Rp(rp, self._no_neighbor(rp, now), rp in unanswered) for rp in rps),
            flows=tuple(
                self._forwarded_flow(f) for f in flows if f.entry and (f.entry.oifs or f.entry.punt)
            ),
            running=True,
        )

    def _kernel_changed(self) -> bool:
        """Whether a netlink notification has arrived since the last call."""
        changed = False
        while True:
            try:
                self._notifications.recv(1)
            except BlockingIOError:
                return changed
            except OSError:
                pass  # the socket overran, which also means a change
            changed = True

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

    def _log(self, report: Report) -> None:
        """Log the differences between this report and the previous one."""
        event = self._router.context.event
        confirmed = {
            finding: None
            for finding in report.findings
            if finding.check not in _TRANSIENT or finding in self._last_findings
        }
        gone = [finding for finding in self._logged if finding not in confirmed]
        new = [
            finding for finding in confirmed if self._log_all_again or finding not in self._logged
        ]
        unchecked = [why for why in report.unchecked if why not in self._unchecked]
        for finding in gone:
            event("finding-gone", "warning", check=finding.check, problem=finding.problem)
        for finding in new:
            event("finding", "warning", **_fields(finding))
        for why in unchecked:
            event("not-checked", "info", why=why)
        self._last_findings = report.findings
        self._logged = confirmed
        self._unchecked = report.unchecked
        self._log_all_again = False
        if gone or new or unchecked:
            self._daemon.serve()  # write the queued events to the log


def _fields(finding: Finding) -> dict[str, object]:
    """Return a finding's fields that are not empty, for its event."""
    return {key: value for key, value in asdict(finding).items() if value not in ((), None)}


def _with_state(
    configured: ConfiguredInterface, interface: Interface | None
) -> ConfiguredInterface:
    """Add the running router's neighbour and querier state to a configured interface."""
    if interface is None:
        return configured
    igmp = interface.members.igmp
    other = bool(igmp and igmp.querier != interface.address)
    return replace(configured, has_neighbors=len(interface.neighbors) > 0, other_querier=other)
