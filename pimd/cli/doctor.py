"""`pimd doctor`: checks the machine against a configuration, and prints the findings."""

import json
import os
from argparse import Namespace
from pathlib import Path

import msgspec

from pimd.config.families import families, for_family
from pimd.config.file import load_config
from pimd.config.model import Config, InterfaceConfig
from pimd.host import client
from pimd.host.doctor import checks, interfaces, planes
from pimd.host.doctor.firewall.inspector import Firewall
from pimd.host.doctor.machine import Machine, namespace
from pimd.host.doctor.model import Report, Setup
from pimd.wire.address import IPV4, IPV6, Family

DEFAULT_CONFIG = Path("/etc/pimd.toml")
# The subjects that can be checked only with the state of a running daemon.
_NEEDS_DAEMON = "PIM neighbours, answers to Registers, and RPs from a BSR"


def run(args: Namespace) -> int:
    checked, report = _examine(args.config, args.socket)
    if args.json:
        print(json.dumps({"checked": checked, **msgspec.to_builtins(report)}, indent=2))
    else:
        _print(checked, report)
    return 1 if report.findings else 0


def _examine(file: Path | None, socket: str) -> tuple[str, Report]:
    """Run the checks. Return a description of the configuration that was used, and the report.

    The configuration is `file`, if that is given. Otherwise it is the running daemon's, or else
    /etc/pimd.toml. If none of these exists, every interface that is up and has an address is
    checked.
    """
    why_no_daemon = "--config leaves the daemon out"
    if file is None:
        try:
            return _with_daemon(socket)
        except client.NotRunning:
            why_no_daemon = "no daemon is running"
        except client.ControlError as error:
            why_no_daemon = f"the daemon could not be asked ({error})"
        file = DEFAULT_CONFIG if os.path.exists(DEFAULT_CONFIG) else None
    if file:
        checked, config = str(file), load_config(file)
    else:
        names = interfaces.default_names(Machine())
        config = Config(interfaces=dict.fromkeys(names, InterfaceConfig()))
        checked = (
            f"every interface that is up and has an address ({', '.join(names) or 'none'}), "
            f"as there is no {DEFAULT_CONFIG}"
        )
    plane, plane_findings = planes.predict(config)
    report = _inspect(
        {each: Setup.of(for_family(config, each), plane) for each in families(config)}
    )
    return checked, Report(
        plane_findings + report.findings, [*report.unchecked, f"{_NEEDS_DAEMON}: {why_no_daemon}."]
    )


def _with_daemon(socket: str) -> tuple[str, Report]:
    """Ask the running daemon for its report, on its control socket. Return as `_examine` does."""
    answer = client.request(socket, "doctor")
    report = msgspec.convert(answer["report"], Report)
    # A daemon that does not run as root cannot read all firewall rules. This process may have more
    # rights, so it repeats the checks if it is in the same network namespace.
    if report.unchecked and answer["namespace"] == namespace():
        setups = {IPV4: answer["setup"], IPV6: answer.get("ipv6_setup")}
        report = _inspect({family: msgspec.convert(s, Setup) for family, s in setups.items() if s})
    return f"the running daemon's configuration, {answer['config']}", report


def _inspect(setups: dict[Family, Setup]) -> Report:
    reports = []
    for family, setup in setups.items():
        machine = Machine(family)
        reports.append(checks.inspect(setup, machine, Firewall(family).inspect(setup, machine)))
    return Report.joined(reports)


def _print(checked: str, report: Report) -> None:
    print(f"Checked {checked}.")
    for finding in report.findings:
        print(f"\n{finding.check}: {finding.problem}")
        print(f"  {finding.advice}{':' if finding.commands else '.'}")
        for command in finding.commands:
            print(f"    {command}")
    print()
    for why in report.unchecked:
        print(f"Not checked: {why}")
    count = len(report.findings)
    print(f"{count} finding{'s' * (count != 1)}." if count else "No findings.")
