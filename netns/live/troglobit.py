"""Configures, starts and queries troglobit's pimd 2.3, an independent PIM-SM daemon in C.

That daemon has no control socket. SIGUSR1 makes it write its interfaces to a file. Its RP-Set
appears only in its debug log, every five seconds.
"""

import math
import os
import re
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from netns.errors import LabError
from netns.live.driver import Program, longest_matches, refuse_other_settings
from netns.live.enter import execute
from netns.run.backend import Row
from netns.topology.plan import Node
from pimd.config.model import Config
from pimd.wire.address import Address, format_address

# The settings that can be translated for this daemon, by section. None means all its keys.
_SUPPORTED_SETTINGS = {
    "interfaces": {"igmp_version", "dr_priority"},
    "spt": None,
    "igmp": {"query_interval"},
    "rp": None,
    "candidate_bsr": None,
    "candidate_rp": None,
}
# The lab writes this line to the log at each start, to mark where the new process's log begins.
_START_MARKER = "starting troglobit's pimd"
_LOG_TAIL_BYTES = 1 << 20  # how much to read from the end of the daemon's log
_SSM_PLACEHOLDER = "169.254.0.1"  # the RP that it lists for the SSM range
# The shortest intervals that the daemon accepts, in seconds.
_SHORTEST_HELLO, _SHORTEST_ADVERTISEMENT, _SHORTEST_SPT_INTERVAL = 30, 10, 5
_DUMP_TIMEOUT = 10  # seconds


def find() -> str:
    """Return the daemon's path.

    Debian's package conflicts with FRR's, so it may be unpacked in the virtual environment instead.
    """
    places = [f"{sys.prefix}/troglobit/usr/sbin/pimd", "/usr/local/sbin/pimd", "/usr/sbin/pimd"]
    override = os.environ.get("PIMLAB_TROGLOBIT")
    for path in [override] if override else places:
        if os.access(path, os.X_OK):
            return os.path.abspath(path)
    raise LabError(
        "this lab needs troglobit's pimd; install it, or set PIMLAB_TROGLOBIT to its path"
    )


class Troglobit:
    """Implements `Driver` for a router of kind troglobit."""

    def check(self, router: Node) -> None:
        find()
        refuse_other_settings(router, _SUPPORTED_SETTINGS)

    def configure(self, router: Node, directory: Path) -> None:
        (directory / "pimd.conf").write_text(
            "".join(f"{line}\n" for line in _config_lines(router.config))
        )

    def programs(self, router: Node, directory: Path, *, record: bool) -> list[Program]:
        (directory / "pimd.pid").unlink(missing_ok=True)
        argv = [find(), "--foreground", "--config=/run/pimd.conf", "--debug=pim_cand_rp"]

        def run() -> None:
            print(_START_MARKER, flush=True)
            execute(argv)

        return [Program("pimd", run)]

    def is_ready(self, router: Node, directory: Path) -> bool:
        path = directory / "pimd.pid"
        return path.exists() and path.read_text().endswith("\n")

    def reload(self, router: Node, directory: Path) -> bool:
        return False

    def show(
        self, router: Node, directory: Path, topic: str, group: Address | None
    ) -> list[Row] | None:
        match topic:
            case "neighbors":
                return [
                    {"interface": name, "address": address}
                    for name, _, words in _interfaces(router, directory)
                    for address in words
                    if address[0].isdigit()
                ]
            case "interfaces":
                return [
                    {
                        "name": name,
                        "state": "down" if "DOWN" in words else "up",
                        "dr": own_address if "DR" in words else None,
                    }
                    for name, own_address, words in _interfaces(router, directory)
                ]
            case "rp":
                return longest_matches(_rp_mappings(directory), group)
        return None


def _interfaces(router: Node, directory: Path) -> Iterator[tuple[str, str, list[str]]]:
    """Yield each port's name, its address, and a list of its flags and neighbours."""
    names = {format_address(port.address): port.name for port in router.ports}
    table = _dump(directory).partition("\n\n")[0]
    # A row starts with its VIF number. Further neighbours follow on lines that are indented more.
    for row in re.split(r"\n(?= {0,2}\d)", table)[1:]:
        _vif, address, _subnet, _threshold, *words = row.split()
        if address in names:
            yield names[address], address, words


def _dump(directory: Path) -> str:
    """Make the daemon write its state to a file, and return the text once it is complete."""
    path = directory / "pimd" / "pimd.dump"
    path.unlink(missing_ok=True)
    deadline = time.monotonic() + _DUMP_TIMEOUT
    while time.monotonic() < deadline:
        os.kill(int((directory / "pimd.pid").read_text()), signal.SIGUSR1)
        time.sleep(0.02)
        with suppress(FileNotFoundError):
            if "Number of Cache" in (text := path.read_text()):  # this is near the dump's end
                return text
    raise TimeoutError("it does not write its state file")


def _rp_mappings(directory: Path) -> list[Row]:
    """Return the last RP-Set that the current process has logged."""
    with (directory / "pimd.log").open("rb") as log:
        log.seek(max(0, os.fstat(log.fileno()).st_size - _LOG_TAIL_BYTES))
        text = log.read().decode(errors="replace").rpartition(_START_MARKER)[2]
    table = text.rpartition("Current BSR")[0].rpartition("Rendezvous-Point Set")[2]
    rows, address = [], ""
    # A line has the RP's address, an interface number and a group range. The address is left out
    # if it is that of the line above. A range has no trailing zeros, as in 224/4.
    for row_address, network, length in re.findall(
        r"^([\d.]*) +\d* +([\d.]+)/(\d+) ", table, re.MULTILINE
    ):
        address = row_address or address
        if address != _SSM_PLACEHOLDER:
            zeros = ".0" * (3 - network.count("."))
            rows.append({"groups": f"{network}{zeros}/{length}", "address": address})
    return rows


def _config_lines(config: Config) -> Iterator[str]:
    """Translate pimd's settings to the lines of troglobit's pimd.conf."""
    yield f"hello-interval {max(_SHORTEST_HELLO, math.ceil(config.timers.hello_period))}"
    yield f"igmp-query-interval {round(config.igmp.query_interval)}"
    for name, interface in config.interfaces.items():
        igmp = "igmpv3" if interface.igmp_version == 3 else "igmpv2"
        yield f"phyint {name} enable {igmp} dr-priority {interface.dr_priority}"
    if bsr := config.candidate_bsr:
        yield f"bsr-candidate {format_address(bsr.address)} priority {bsr.priority}"
    if candidate := config.candidate_rp:
        period = max(_SHORTEST_ADVERTISEMENT, math.ceil(config.timers.candidate_rp_period))
        address = format_address(candidate.address)
        yield f"rp-candidate {address} priority {candidate.priority} time {period}"
        yield from (f"group-prefix {groups}" for groups in candidate.groups)
    for rp in config.rp:
        yield from (f"rp-address {format_address(rp.address)} {groups}" for groups in rp.groups)
    spt = config.spt
    threshold = {"immediate": "packets 0", "never": "infinity"}.get(
        spt.policy, f"rate {spt.rate:.0f}"
    )
    interval = max(_SHORTEST_SPT_INTERVAL, math.ceil(spt.interval))
    yield f"spt-threshold {threshold} interval {interval}"
