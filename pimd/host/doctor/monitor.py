"""Runs the doctor's checks periodically in the daemon, for the log and for `pimd explain`."""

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
from pimd.host.doctor.model import Finding, Flow, Report, Rp, Served, Setup
from pimd.wire.address import ANY, Address, format_address, parse_address

PERIOD = 5.0
MAX_FLOWS = 64  # the most flows that one run checks
MAX_RPS = 64
REGISTER_STOP_TIMEOUT = 4.0  # seconds in which an RP should have sent a Register-Stop

_RTMGRP_IPV4_NETCONF = 1 << 23
_GROUPS = rtnl.RTMGRP_LINK | rtnl.RTMGRP_IPV4_IFADDR | rtnl.RTMGRP_TC | _RTMGRP_IPV4_NETCONF
# These come and go while a network starts, so they are logged only when found twice in a row.
_TRANSIENT = ("rp-no-route", "rp-route-not-pim", "rp-no-neighbor", "rp-unowned")
# `explain` leaves these out. It has its own sentences for the first three, and the last affects no
# flow.
_NOT_EXPLAINED = ("rp-no-route", "rp-no-neighbor", "rp-filter", "firewall-igmp-input")


class Monitor:
    """Repeats the checks, and logs each finding when it appears and when it disappears."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._router = daemon.router
        self._changes = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE
        )
        # Only the fact that something has changed matters, so a small buffer is enough.
        self._changes.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        self._changes.bind((0, _GROUPS))
        self._machine = Machine()
        self._firewall = Firewall()
        self._lock = asyncio.Lock()
        self._due = asyncio.Event()
        self._up_since: dict[Interface, float] = {}
        self._registering_since: dict[tuple[Address, Address, Address], float] = {}
        self._found: list[Finding] = []
        self._logged: dict[Finding, None] = {}
        self._unchecked: list[str] = []
        self._repeat = False

    def close(self) -> None:
        self._changes.close()

    async def run(self) -> None:
        """Log the findings as they come and go, until cancelled."""
        while True:
            self._due.clear()
            try:
                self._log(await self.inspect(self.setup(), fresh=False))
            # a failing check must stop neither the router nor later checks
            except Exception as error:
                self._log(Report(self._found, [f"The checks failed: {error!r}."]))
            timer = asyncio.get_running_loop().call_later(PERIOD, self._due.set)
            await self._due.wait()
            timer.cancel()

    def reloaded(self) -> None:
        """Log all findings again, at once."""
        self._repeat = True
        self._due.set()

    async def inspect(self, setup: Setup, fresh: bool = True) -> Report:
        """Run all checks.

        Unless `fresh` is set, reuse the machine's state if netlink shows no change.
        """
        async with self._lock:
            # Netlink does not report changes of a bridge's querier. That matters only where pimd
            # does not query, so always read again if an interface has IGMP off.
            if self._changed() or fresh or not all(each.igmp for each in setup.interfaces):
                self._machine = Machine()
            machine, firewall = self._machine, Report()
            if self._firewall.may_exist():
                firewall = await asyncio.to_thread(self._firewall.inspect, setup, machine)
            return checks.inspect(setup, machine, firewall)

    async def concerning(self, group: Address, source: Address | None) -> list[Finding]:
        """Return the findings that can affect a flow, and one for strict rp_filter on any
        interface.
        """
        setup = replace(self.setup(), flows=tuple(islice(self._expected(group, source), MAX_FLOWS)))
        rp = None if self._router.context.config.is_ssm(group) else self._router.rp(group)
        report = await self.inspect(setup)
        return [
            *(
                finding
                for finding in report.findings
                if finding.check not in _NOT_EXPLAINED
                and finding.rp in (None, rp and format_address(rp))
            ),
            *sysctls.strict_rp_filter((i.name for i in self._router.interfaces), self._machine),
        ]

    def setup(self) -> Setup:
        """Build the `Setup` from the configuration and the router's current state."""
        router = self._router
        router.tib.settle()
        now = router.context.now()
        self._up_since = {each: self._up_since.get(each, now) for each in router.interfaces}
        running = {each.name: each for each in router.interfaces}
        stars = islice(router.tib.groups.values(), 16 * MAX_FLOWS)
        flows = list(islice(chain.from_iterable(s.flows.values() for s in stars), MAX_FLOWS))
        unanswered = self._unanswered(flows, now)
        known = dict.fromkeys(row["address"] for row in router.tib.rp_set.show())
        addresses = map(parse_address, islice(known, MAX_RPS))
        setup = Setup.of(router.context.config, self._daemon.plane.name)
        return replace(
            setup,
            interfaces=tuple(_with_state(s, running.get(s.name)) for s in setup.interfaces),
            rps=tuple(Rp(a, self._no_neighbor(a, now), a in unanswered) for a in addresses),
            flows=tuple(
                self._forwarded(f) for f in flows if f.entry and (f.entry.oifs or f.entry.punt)
            ),
            running=True,
        )

    def _changed(self) -> bool:
        """Whether a netlink notification has arrived since the last call."""
        changed = False
        while True:
            try:
                self._changes.recv(1)
            except BlockingIOError:
                return changed
            except OSError:
                pass  # the socket overran, which also means a change
            changed = True

    def _no_neighbor(self, rp: Address, now: float) -> bool:
        """Whether the next hop toward the RP should have become a PIM neighbour, but has not."""
        path = self._router.rpf.path(rp)
        if (
            path.peer
            or path.local
            or (path.interface and self._router.interfaces.has_other_routers(path.interface))
        ):
            return False
        if path.interface is None or path.interface.config.passive:
            return True
        # Our first Hello and the neighbour's answer can each take Triggered_Hello_Delay.
        timeout = 2 * self._router.context.config.timers.triggered_hello_delay + 1
        return now - self._up_since[path.interface] > timeout

    def _unanswered(self, flows: list[sm.Flow], now: float) -> set[Address]:
        """Return the RPs that have sent no Register-Stop for any of these flows in the expected
        time.
        """
        before, self._registering_since, answered = self._registering_since, {}, set()
        for flow in flows:
            if flow.register and (rp := flow.star_g.rp):
                if flow.register.state is register.State.JOIN:
                    key = rp, flow.source, flow.group
                    self._registering_since[key] = before.get(key, now)
                elif flow.register.state is register.State.PRUNE:
                    answered.add(rp)
        late = now - REGISTER_STOP_TIMEOUT
        return {key[0] for key, since in self._registering_since.items() if since < late} - answered

    def _forwarded(self, flow: sm.Flow) -> Flow:
        assert flow.entry
        name = self._router.interfaces.name
        indexes = set(flow.entry.oifs)
        if flow.register and flow.register.state is register.State.JOIN and flow.star_g.rp:
            # The firewall is asked about a registered packet as if it were forwarded toward the RP.
            toward_rp = self._router.rpf.path(flow.star_g.rp).interface
            indexes.update([toward_rp.index] if toward_rp else [])
        oifs = tuple(map(name, sorted(indexes)))
        return Flow(flow.source, flow.group, name(flow.entry.iif), oifs)

    def _expected(self, group: Address, source: Address | None) -> Iterator[Flow]:
        """Yield the group's flows to check. For one without an entry, assume the RPF interface."""
        router = self._router
        star = router.tib.groups.get(group)
        flows = [f for f in (star.flows.values() if star else ()) if source in (None, f.source)]
        yield from (self._forwarded(flow) for flow in flows if flow.entry)
        origins = [flow.source for flow in flows if not flow.entry] if flows else [source or ANY]
        for origin in origins:
            toward = origin or router.rp(group)
            if toward and (interface := router.rpf.path(toward).interface):
                yield Flow(origin, group, interface.name, ())

    def _log(self, report: Report) -> None:
        event = self._router.context.event
        lasting = {
            finding: None
            for finding in report.findings
            if finding.check not in _TRANSIENT or finding in self._found
        }
        gone = [finding for finding in self._logged if finding not in lasting]
        new = [finding for finding in lasting if self._repeat or finding not in self._logged]
        unchecked = [why for why in report.unchecked if why not in self._unchecked]
        for finding in gone:
            event("finding-gone", "warning", check=finding.check, problem=finding.problem)
        for finding in new:
            event("finding", "warning", **_fields(finding))
        for why in unchecked:
            event("not-checked", "info", why=why)
        self._found, self._logged, self._unchecked = report.findings, lasting, report.unchecked
        self._repeat = False
        if gone or new or unchecked:
            self._daemon.serve()


def _fields(finding: Finding) -> dict[str, object]:
    return {key: value for key, value in asdict(finding).items() if value not in ((), None)}


def _with_state(served: Served, interface: Interface | None) -> Served:
    if interface is None:
        return served
    igmp = interface.members.igmp
    other = bool(igmp and igmp.querier != interface.address)
    return replace(served, has_neighbors=len(interface.neighbors) > 0, other_querier=other)
