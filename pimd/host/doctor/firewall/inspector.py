"""Runs the firewall check: reads the rules, and works out if they drop control or data packets."""

from pimd.host.doctor.firewall import control, data
from pimd.host.doctor.firewall.rules import BaseChain
from pimd.host.doctor.firewall.sources import LegacyIptables, Nftables, UnreadableError
from pimd.host.doctor.machine import Machine
from pimd.host.doctor.model import Finding, Report, Setup
from pimd.wire.address import IPV4, Family


class Firewall:
    """One family's firewall check. It caches the rules and findings until their inputs change."""

    def __init__(self, family: Family = IPV4) -> None:
        self._readers = Nftables(family), LegacyIptables(family)
        # The key of the next three is the firewall's name, such as "nftables" or "iptables-legacy".
        self._versions: dict[str, object] = {}  # changes with the rules; None if there are none
        self._chains: dict[str, list[BaseChain]] = {}
        self._failures: dict[str, str] = {}  # why the rules could not be read
        self._inputs: object = None  # everything from which `_findings` was computed
        self._findings: list[Finding] = []

    def may_exist(self) -> bool:
        """Whether the kernel may have firewall rules. This is fast, as it runs no program."""
        return any(reader.may_exist() for reader in self._readers)

    def inspect(self, setup: Setup, machine: Machine) -> Report:
        """Run the check.

        This may start programs and be slow, so the daemon calls it in a thread.
        """
        for reader in self._readers:
            self._refresh(reader)
        links = [(d.name, d.addresses, d.master) for d in machine.devices.values()]
        devices_toward_rps = [
            route and route.device and route.device.name
            for route in (machine.route(rp.address) for rp in setup.rps)
        ]
        inputs = dict(self._versions), setup, links, devices_toward_rps
        if inputs != self._inputs:
            chains = [chain for each in self._chains.values() for chain in each]
            self._findings = [
                *control.check(chains, setup, machine),
                *data.check(chains, setup, machine),
            ]
            self._inputs = inputs
        return Report(self._findings, [f"{name}: {why}." for name, why in self._failures.items()])

    def _refresh(self, reader: Nftables | LegacyIptables) -> None:
        """Read one firewall's rules again if they have changed. Record why if that fails."""
        name, version = reader.name, object()  # a new object differs from every version
        try:
            version = reader.version()
            if name not in self._versions or version != self._versions[name]:
                self._chains[name] = reader.read() if version else []
                self._failures.pop(name, None)
        except (UnreadableError, OSError) as error:
            self._chains[name], self._failures[name] = [], str(error)
        except (ValueError, LookupError, TypeError) as error:
            self._chains[name] = []
            self._failures[name] = f"the rules were not understood ({error})"
        self._versions[name] = version
