"""The input of the doctor's checks (`Setup`) and their results (`Finding`, `Report`)."""

from collections.abc import Iterable

from msgspec import Struct

from pimd.config.model import Config
from pimd.wire.address import Address, Prefix


class Finding(Struct, frozen=True):
    """One problem that breaks multicast, with advice on how to fix it."""

    check: str
    problem: str
    advice: str
    commands: tuple[str, ...] = ()  # shell commands that fix it, if there are any
    interfaces: tuple[str, ...] = ()
    rp: str | None = None  # if set, the problem affects only the groups of this RP
    certain: bool = True

    @property
    def keeps_packets_away(self) -> bool:
        """Whether this problem can prevent all of a flow's packets from reaching the daemon."""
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
    """The results of one run of the checks."""

    findings: list[Finding] = []
    unchecked: list[str] = []  # a sentence for each thing that could not be checked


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
    """An RP that the router uses."""

    address: Address
    # Only a running daemon knows the rest.
    no_neighbor: bool = False  # the next hop toward it has sent no Hello in the expected time
    unanswered: bool = False  # it has not answered this router's Registers with a Register-Stop


class Flow(Struct, frozen=True):
    """Data packets that the router forwards or expects."""

    source: Address  # ANY means any source on the shared tree
    group: Address
    iif: str
    oifs: tuple[str, ...]


class Setup(Struct, frozen=True):
    """What the router is configured to do on this machine."""

    plane: str | None  # the name of the forwarding plane, or None if none can be used
    interfaces: tuple[Served, ...]
    rps: tuple[Rp, ...]
    # The candidate RP and candidate BSR settings, each with its address, which must be local.
    candidacies: tuple[tuple[str, Address], ...]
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
    """Join the distinct names with commas, and replace those after the first `most` by a count."""
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - most} more" if len(unique) > most else ""
    return ", ".join(unique[:most]) + more
