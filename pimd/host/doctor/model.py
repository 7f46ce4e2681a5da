"""What the checks are given, and what they give back."""

from collections.abc import Iterable

from msgspec import Struct

from pimd.config.model import Config
from pimd.wire.address import Address, Prefix


class Finding(Struct, frozen=True):
    """One thing that breaks multicast."""

    check: str
    problem: str
    advice: str
    commands: tuple[str, ...] = ()  # for a shell; none if no command can fix it
    interfaces: tuple[str, ...] = ()
    rp: str | None = None  # it concerns only the groups of this RP
    certain: bool = True

    @property
    def keeps_packets_away(self) -> bool:
        """Whether it can be why the daemon sees none of a flow's packets."""
        return self.check not in (
            "forwarding-off",
            "firewall-bypassed",
            "firewall-snat",
            "membership-limit",
        )

    def __str__(self) -> str:
        commands = f": {'; '.join(self.commands)}" if self.commands else "."
        return f"{self.problem} {self.advice}{commands}"


class Report(Struct):
    findings: list[Finding] = []
    unchecked: list[str] = []  # a sentence for each thing that could not be looked at


class Served(Struct, frozen=True):
    """A configured interface."""

    name: str
    igmp: bool
    passive: bool
    boundary: tuple[Prefix, ...]
    # Only a running daemon knows the rest.
    has_neighbors: bool = False
    other_querier: bool = False


class Rp(Struct, frozen=True):
    address: Address
    # Only a running daemon knows the rest.
    no_neighbor: bool = False  # its next hop has had the time to send a Hello, and has not
    unanswered: bool = False  # Registers go to it, and no Register-Stop comes


class Flow(Struct, frozen=True):
    """Data packets that the router forwards or expects."""

    source: Address  # ANY: of the shared tree
    group: Address
    iif: str
    oifs: tuple[str, ...]


class Setup(Struct, frozen=True):
    """What the router is meant to do on this machine."""

    plane: str | None  # None: there is no usable one
    interfaces: tuple[Served, ...]
    rps: tuple[Rp, ...]
    candidacies: tuple[tuple[str, Address], ...]  # settings that must name an address of ours
    flows: tuple[Flow, ...] = ()
    running: bool = False

    @classmethod
    def of(cls, config: Config, plane: str | None) -> "Setup":
        candidates = {"candidate_rp": config.candidate_rp, "candidate_bsr": config.candidate_bsr}
        rps = {rp.address for rp in config.rp}
        if config.candidate_rp:
            rps.add(config.candidate_rp.address)
        return cls(
            plane,
            tuple(Served(n, c.igmp, c.passive, c.boundary) for n, c in config.interfaces.items()),
            tuple(map(Rp, sorted(rps))),
            tuple((key, each.address) for key, each in candidates.items() if each),
        )


def listed(names: Iterable[str], most: int = 8) -> str:
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - most} more" if len(unique) > most else ""
    return ", ".join(unique[:most]) + more
