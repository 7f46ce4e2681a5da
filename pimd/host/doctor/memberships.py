"""Checks the kernel's limits on the groups and sources that one socket can join.

The daemon uses a separate socket for the memberships of each interface, so Linux's default limits
are enough for it. Other programs on the router can still reach the limits.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from socket import ntohl

from pimd.host.doctor.machine import Machine, sysctl
from pimd.host.doctor.model import Finding, Setup
from pimd.wire.address import IPV4, is_routable_group

_MIN_OPTMEM = 2048  # the bytes of `optmem_max` that a socket's filter and membership need
_MAX_LINES = 4096  # the most lines that are read from a file in /proc, to limit the time
# Linux's defaults, which a finding suggests in place of a value that is too low.
_DEFAULT_MAX_MEMBERSHIPS, _DEFAULT_OPTMEM_MAX = 20, 131072
_DEFAULT_MAX_MSF, _DEFAULT_MLD_MAX_MSF = 10, 64
_RAISE_FACTOR = 10  # for a limit that has been reached, a finding suggests this multiple of it


def check(setup: Setup, machine: Machine) -> Iterator[Finding]:
    """Report a limit that is too low, or that local programs seem to have reached.

    The kernel does not show the memberships of each socket. So a limit counts as reached when the
    number of joined groups or sources equals it exactly. A limit of 1 never counts as reached.
    """
    ipv4 = machine.family is IPV4
    # In IPv6, only a socket's memory limits the number of its groups.
    max_groups = sysctl("ipv4/igmp_max_memberships") if ipv4 else None
    source_limit = "ipv4.igmp_max_msf" if ipv4 else "ipv6.mld_max_msf"
    max_sources, max_memory = sysctl(source_limit.replace(".", "/")), sysctl("core/optmem_max")
    if max_groups is not None and max_groups < 1:
        effect = "so pimd cannot join ALL-PIM-ROUTERS, and hears no neighbour"
        yield _too_low("ipv4.igmp_max_memberships", max_groups, effect, _DEFAULT_MAX_MEMBERSHIPS)
    elif max_groups and max_groups > 1 and _joined_groups() == max_groups:
        effect = "and programs on this router have joined just that many groups, so a join may fail"
        suggested = max_groups * _RAISE_FACTOR
        yield _too_low("ipv4.igmp_max_memberships", max_groups, effect, suggested, certain=False)
    if max_memory is not None and max_memory < _MIN_OPTMEM:
        effect = "so pimd's sockets may have no room for their filters and memberships"
        yield _too_low("core.optmem_max", max_memory, effect, _DEFAULT_OPTMEM_MAX, certain=False)
    if max_sources is not None and max_sources < 1:
        effect = "so programs on this router cannot join a group by its sources"
        suggested = _DEFAULT_MAX_MSF if ipv4 else _DEFAULT_MLD_MAX_MSF
        yield _too_low(source_limit, max_sources, effect, suggested)
    elif max_sources and max_sources > 1 and max_sources in _joined_sources(ipv4).values():
        effect = "and programs on this router name just that many sources, so a join may fail"
        suggested = max_sources * _RAISE_FACTOR
        yield _too_low(source_limit, max_sources, effect, suggested, certain=False)


def _too_low(name: str, value: int, effect: str, suggested: int, certain: bool = True) -> Finding:
    problem, command = f"net.{name} is {value}, {effect}.", f"sysctl -w net.{name}={suggested}"
    return Finding("membership-limit", problem, "Raise it", (command,), certain=certain)


def _joined_groups() -> int:
    """Count the routable groups that local programs have joined, on all devices together."""
    # An indented line begins with a group, in hexadecimal. The other lines name devices.
    groups = (line.split()[0] for line in _lines("igmp") if line.startswith(b"\t"))
    return sum(is_routable_group(ntohl(int(group, 16))) for group in groups)


def _joined_sources(ipv4: bool) -> Counter[tuple[bytes, ...]]:
    """Count the sources that local programs have joined, by device and group."""
    # There is a line for each source. It begins with the device's index, its name and the group.
    return Counter(tuple(line.split()[:3]) for line in _lines("mcfilter" if ipv4 else "mcfilter6"))


def _lines(name: str) -> list[bytes]:
    """Return the lines of a file in /proc/net, without its heading."""
    with suppress(OSError), open(f"/proc/thread-self/net/{name}", "rb") as file:
        return list(islice(file, 1, _MAX_LINES))
    return []
