"""The input (`Setup`) and the results (`Finding`, `Report`) of the checks of `pimd doctor`.

`pimd doctor` looks for settings of this machine that break multicast.
"""

from collections.abc import Iterable, Sequence

from msgspec import Struct

from pimd.config.model import Config
from pimd.wire.address import Address, Prefix


class Finding(Struct, frozen=True):
    """One problem that breaks multicast, with advice on how to fix it."""

    check: str  # the name of the check, such as "rp-filter"
    problem: str  # a sentence that says what is wrong
    advice: str  # a sentence that says what to do, without its full stop
    commands: tuple[str, ...] = ()  # shell commands that fix it, if there are any
    interfaces: tuple[str, ...] = ()  # the names of the interfaces that it affects
    rp: str | None = None  # if set, the problem affects only the groups of this RP
    certain: bool = True  # false if the check cannot tell whether the problem really occurs

    @property
    def can_block_packets(self) -> bool:
        """Whether this problem can keep a flow's packets from reaching the forwarding plane.

        With the problems listed below, the plane still gets the packets and reports them.
        """
        return self.check not in (
            "forwarding-off",
            "firewall-bypassed",
            "firewall-snat",
            "membership-limit",
            "no-routable-address",
        )

    def __str__(self) -> str:
        commands = f": {'; '.join(self.commands)}" if self.commands else "."
        return f"{self.problem} {self.advice}{commands}"


class Report(Struct):
    """The results of one run of the checks."""

    findings: list[Finding] = []
    unchecked: list[str] = []  # a sentence for each thing that could not be checked

    @classmethod
    def joined(cls, reports: Sequence["Report"]) -> "Report":
        """Join the reports of the address families. An item that is in both is listed once."""
        return cls(
            list(dict.fromkeys(each for report in reports for each in report.findings)),
            list(dict.fromkeys(each for report in reports for each in report.unchecked)),
        )


class ConfiguredInterface(Struct, frozen=True):
    """An interface that the configuration names, with the settings that the checks need."""

    name: str
    igmp: bool  # IGMP runs on it, or MLD in IPv6
    passive: bool
    boundary: tuple[Prefix, ...]  # the ranges of groups that may not cross it
    # The fields below are set only when the daemon is running.
    has_neighbors: bool = False  # it has at least one PIM neighbour
    other_querier: bool = False  # another router is the querier on its link


class Rp(Struct, frozen=True):
    """An RP that the router uses."""

    address: Address
    # The fields below are set only when the daemon is running.
    no_neighbor: bool = False  # the next hop toward it has sent no Hello in the expected time
    unanswered: bool = False  # it has not answered this router's Registers with a Register-Stop


class Flow(Struct, frozen=True):
    """A multicast flow that the router forwards or expects, with the names of its interfaces."""

    source: Address  # ANY means any source on the shared tree
    group: Address
    iif: str
    oifs: tuple[str, ...]


class Setup(Struct, frozen=True):
    """What the router is configured to do on this machine, in one address family."""

    plane: str | None  # the name of the forwarding plane, or None if none can be used
    interfaces: tuple[ConfiguredInterface, ...]
    rps: tuple[Rp, ...]
    # The configured candidate_rp and candidate_bsr, each as (the setting's name, its address). This
    # machine must have those addresses.
    candidacies: tuple[tuple[str, Address], ...]
    flows: tuple[Flow, ...] = ()
    running: bool = False  # true if a running daemon has added its state
    # The VRFs that the configuration names. `rps`, `candidacies` and `flows` are the default VRF's.
    vrfs: tuple[str, ...] = ()

    @classmethod
    def of(cls, config: Config, plane: str | None) -> "Setup":
        """Build a `Setup` from a configuration alone, without a running daemon's state.

        `config` must have only one family's settings, as the result of `for_family` has.
        """
        candidates = {"candidate_rp": config.candidate_rp, "candidate_bsr": config.candidate_bsr}
        rps = {rp.address for rp in config.rp}
        if config.candidate_rp:
            rps.add(config.candidate_rp.address)
        return cls(
            plane,
            tuple(
                ConfiguredInterface(name, each.igmp, each.passive, each.boundary)
                for name, each in config.interfaces.items()
            ),
            tuple(map(Rp, sorted(rps))),
            tuple((key, each.address) for key, each in candidates.items() if each),
            vrfs=tuple(config.vrfs),
        )


def listed(names: Iterable[str], limit: int = 8) -> str:
    """Join the distinct names with commas. Names after the first `limit` become "and N more"."""
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - limit} more" if len(unique) > limit else ""
    return ", ".join(unique[:limit]) + more
