"""Runs all checks of `pimd doctor`, and collects their findings in one report."""

from pimd.host.doctor import bridges, filters, interfaces, ipv6, memberships, rps, sysctls, tunnels
from pimd.host.doctor.machine import Machine
from pimd.host.doctor.model import Report, Setup
from pimd.wire.address import IPV6

_CHECKS = {
    "Interfaces": interfaces.check,
    "IPv6 addresses": ipv6.check_routable_address,
    "Forwarding and rp_filter": sysctls.check,
    "Tunnels": tunnels.check,
    "Bridges": bridges.check,
    "tc filters": filters.check,
    "Membership limits": memberships.check,
    "RPs": rps.check,
}


def inspect(setup: Setup, machine: Machine, firewall: Report) -> Report:
    """Run the checks, and return their findings together with those in `firewall`.

    `firewall` is the result of the firewall check. The caller runs that check separately, because
    it can be slow.
    """
    if machine.family is IPV6 and (finding := ipv6.kernel_problem()):
        return Report([finding])
    report = Report([], list(firewall.unchecked))
    if setup.vrfs:
        report.unchecked.append(
            "The RPs, flows and firewall rules of VRFs other than the default VRF."
        )
    for subject, check in _CHECKS.items():
        try:
            report.findings += check(setup, machine)
        except OSError as error:
            report.unchecked.append(f"{subject}: {error.strerror}.")
    report.findings += firewall.findings
    return report
