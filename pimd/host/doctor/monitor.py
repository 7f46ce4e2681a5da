"""Runs the checks of `pimd doctor` inside the daemon.

They run periodically, and their findings go to the log. They also run when `pimd doctor` or
`pimd explain` asks the daemon.
"""

import asyncio
import socket

from msgspec.structs import asdict
from pyroute2.netlink import rtnl

from pimd.core.router import Router
from pimd.host.daemon import Daemon
from pimd.host.doctor import checks, sysctls
from pimd.host.doctor.firewall.inspector import Firewall
from pimd.host.doctor.machine import Machine
from pimd.host.doctor.model import Finding, Report, Setup
from pimd.host.doctor.router_state import RouterState
from pimd.wire.address import IPV6, Address, Family, format_address

PERIOD = 5.0  # seconds between two periodic runs

_RTMGRP_IPV4_NETCONF = 1 << 23
_NOTIFICATION_GROUPS = (
    rtnl.RTMGRP_LINK | rtnl.RTMGRP_IPV4_IFADDR | rtnl.RTMGRP_TC | _RTMGRP_IPV4_NETCONF
)
_SOL_NETLINK, _ADD_MEMBERSHIP = 270, 1  # NETLINK_ADD_MEMBERSHIP
_IPV6_GROUPS = 9, 25  # RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_NETCONF
# These findings are normal for a short time while a network starts. So they are logged only if two
# consecutive runs find them.
_TRANSIENT = (
    *("rp-no-route", "rp-route-not-pim", "rp-no-neighbor", "rp-unowned"),
    *("interface-no-link-local", "interface-tentative-address", "no-routable-address"),
)
# `pimd explain` leaves these findings out. It has its own sentences for a missing route or
# neighbour. `findings_for_flow` checks rp_filter separately. The two `firewall-*-input` findings
# affect no flow.
_NOT_EXPLAINED = (
    *("rp-no-route", "rp-no-neighbor", "rp-filter"),
    *("firewall-igmp-input", "firewall-mld-input"),
)


class Monitor:
    """Repeats the checks, and logs each finding when it appears and when it disappears."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._notifications = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE
        )
        # Only the fact that something has changed matters, so a small buffer is enough.
        self._notifications.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        self._notifications.bind((0, _NOTIFICATION_GROUPS))
        self._machines = {family: Machine(family) for family in Family}
        self._firewalls = {family: Firewall(family) for family in Family}
        self._states: dict[Router, RouterState] = {}
        self._lock = asyncio.Lock()
        self._due = asyncio.Event()  # set when the next run should start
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
                self._log(await self.inspect(self.setups(), fresh=False))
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

    def setups(self) -> dict[Family, Setup]:
        """Build the `Setup` of each address family that is on."""
        self._states = {router: self._state(router) for router in self._daemon.routers()}
        return {router.family: state.setup() for router, state in self._states.items()}

    async def inspect(self, setups: dict[Family, Setup], fresh: bool = True) -> Report:
        """Run all checks, for each of these families.

        Unless `fresh` is set, reuse the machine's state if netlink shows no change.
        """
        async with self._lock:
            # Netlink does not report changes of a bridge's querier. They matter only where pimd
            # sends no Queries, so always read the state again if an interface has IGMP or MLD off.
            all_query = all(each.igmp for setup in setups.values() for each in setup.interfaces)
            if self._kernel_changed() or fresh or not all_query:
                self._machines = {family: Machine(family) for family in Family}
            return Report.joined([await self._inspect(*each) for each in setups.items()])

    async def findings_for_flow(self, group: Address, source: Address | None) -> list[Finding]:
        """Return the findings that can affect a flow.

        Strict rp_filter is reported for every interface, including passive ones.
        """
        router = self._daemon.routers().of(group)
        rp = None if router.context.config.is_ssm(group) else router.rp(group)
        report = await self.inspect({router.family: self._state(router).setup(group, source)})
        findings = [
            finding
            for finding in report.findings
            if finding.check not in _NOT_EXPLAINED
            and finding.rp in (None, rp and format_address(rp))  # for all RPs, or for this one
        ]
        names = (interface.name for interface in router.interfaces)
        return [*findings, *sysctls.strict_rp_filter(names, self._machines[router.family])]

    def _state(self, router: Router) -> RouterState:
        """Return a router's `RouterState`, and create it if the router is new.

        A reload can start or stop the IPv6 router.
        """
        if router not in self._states:
            self._states[router] = RouterState(router, self._daemon.plane.name)
            if router.family is IPV6:
                self._machines[IPV6] = Machine(IPV6)
                for group in _IPV6_GROUPS:
                    self._notifications.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group)
        return self._states[router]

    async def _inspect(self, family: Family, setup: Setup) -> Report:
        machine, firewall, report = self._machines[family], self._firewalls[family], Report()
        if firewall.may_exist():
            report = await asyncio.to_thread(firewall.inspect, setup, machine)
        return checks.inspect(setup, machine, report)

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

    def _log(self, report: Report) -> None:
        """Log the differences between this report and the previous one."""
        event = self._daemon.event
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


def _fields(finding: Finding) -> dict[str, object]:
    """Return a finding's fields that are not empty, for its event."""
    return {key: value for key, value in asdict(finding).items() if value not in ((), None)}
