"""The driver for FRR. It runs zebra, which all FRR daemons need, and FRR's own pimd.

FRR finds its sockets in /run/frr, as on a real machine, so `vtysh` works through `pimlab exec`. Its
daemons do not change to the user `frr`, because a lab's user namespace has only one user.
"""

import grp
import json
import math
import os
import re
import socket
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from netns.errors import LabError
from netns.live.driver import Program, longest_matches, refuse_other_settings
from netns.live.enter import execute
from netns.run.backend import Row
from netns.topology.plan import Node
from pimd.config.extended import config_type
from pimd.config.model import CandidateBsr, Config
from pimd.wire.address import SSM_GROUPS, Address, format_address

_DIRECTORIES = ("/usr/lib/frr", "/usr/libexec/frr", "/usr/local/sbin")
_END_OF_ANSWER = b"\0\0\0"  # a status byte follows
_VTY_TIMEOUT = 30  # seconds
# The settings that can be translated for FRR, by section. None means all keys of the section.
_SUPPORTED_SETTINGS = {
    "interfaces": {"igmp", "igmp_version", "passive", "dr_priority"},
    # The two policies that FRR has, immediate and never, do not use the other `spt` keys.
    "spt": set(config_type()().spt.__struct_fields__) - {"requirements"},
    "timers": {
        "hello_period",
        "join_prune_period",
        "keepalive_period",
        "register_suppression_time",
    },
    "igmp": {"query_interval", "query_response_interval", "last_member_query_interval"},
    "rp": None,
    "candidate_bsr": None,
    "candidate_rp": None,
    "ssm_groups": None,
}
# Maps the lab's message names to the fields of FRR's `show ip pim interface traffic`.
_COUNTERS = {
    "hello": "helloTx",
    "join-prune": "joinTx",
    "register": "registerTx",
    "register-stop": "registerStopTx",
    "assert": "assertTx",
    "bootstrap": "bsmTx",
}


def find(daemon: str) -> str:
    """Return the path of one of FRR's daemons. Raise LabError if it is not installed."""
    override = os.environ.get("PIMLAB_FRR")
    for folder in [os.path.abspath(override)] if override else _DIRECTORIES:
        if os.access(f"{folder}/zebra", os.X_OK) and os.access(f"{folder}/{daemon}", os.X_OK):
            return f"{folder}/{daemon}"
    if override:
        raise LabError(f"PIMLAB_FRR: {override} does not hold FRR's zebra and {daemon}")
    raise LabError(f"this lab needs FRR's {daemon}, which is not installed; try `apt install frr`")


def _major_version() -> int:
    banner = subprocess.run([find("pimd"), "--version"], capture_output=True, text=True).stdout
    found = re.search(r"version (\d+)", banner)
    return int(found[1]) if found else 0


def create_files(directory: Path) -> None:
    """Create the files and directories that `bind_mounts` lists."""
    for name in "frr", "tmp", "etc":
        (directory / name).mkdir()
    (directory / "etc" / "vtysh.conf").touch()
    # FRR gives its sockets to the group frrvty. A user namespace has only group 0, so use that.
    groups = [f"{group.gr_name}:x:{group.gr_gid}:" for group in grp.getgrall()]
    others = [line for line in groups if not line.startswith("frrvty:")]
    (directory / "group").write_text("\n".join([*others, "frrvty:x:0:root", ""]))


def bind_mounts(directory: Path) -> list[tuple[str, str]]:
    """Return the mounts that give a router its own copy of FRR's fixed paths."""
    pairs = [
        (directory / "group", "/etc/group"),
        (directory / "etc", "/etc/frr"),
        (directory / "tmp", "/var/tmp"),
    ]
    found = [(str(source), target) for source, target in pairs if os.path.exists(target)]
    return [*found, (str(directory), "/run")]


def program(daemon: str, *options: str) -> Program:
    """Return the program that runs one of FRR's daemons in the foreground."""
    # -u and -g name the user and group to run as. `-P 0` turns off the vty's TCP port.
    argv = [find(daemon), "-f", f"/run/{daemon}.conf", "-u", "root", "-g", "root", "-P", "0"]
    argv += ["--log", "stdout", "--log-level", "informational", *options]
    return Program(daemon, lambda: execute(argv))


def zebra(router: Node, directory: Path) -> Program:
    """Write zebra's configuration, and return the program that runs zebra."""
    (directory / "zebra.conf").write_text(f"ip router-id {format_address(router.address)}\n")
    return program("zebra")


def is_listening(directory: Path, daemon: str) -> bool:
    """Return whether a daemon answers, which it does only after reading its configuration."""
    with suppress(OSError):
        return bool(ask(directory, daemon, "show version"))
    return False


def ask(directory: Path, daemon: str, *commands: str) -> str:
    """Send commands to a daemon's vty socket, as vtysh does, and return the last one's output."""
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(_VTY_TIMEOUT)
        sock.connect(str(directory / "frr" / f"{daemon}.vty"))
        for command in commands:
            sock.sendall(command.encode() + b"\0")
            answer = b""
            while answer[-4:-1] != _END_OF_ANSWER:
                if not (chunk := sock.recv(65536)):
                    raise ConnectionResetError
                answer += chunk
            text = answer[:-4].decode(errors="replace")
            if answer[-1]:  # the status is not 0
                raise LabError(f"FRR's {daemon} refused `{command}`: {text.strip()}")
    return text


def query(directory: Path, daemon: str, command: str) -> Any:
    """Run a `show` command in one of FRR's daemons, and return its parsed JSON output."""
    return json.loads(ask(directory, daemon, f"{command} json").strip() or "{}")


class Frr:
    """Implements `Driver` for a router of kind frr."""

    def check(self, router: Node) -> None:
        find("pimd")
        config = router.config
        if (config.candidate_bsr or config.candidate_rp) and (version := _major_version()) < 10:
            raise LabError(
                f"{router.name}: FRR {version} can be neither BSR nor candidate RP; make it a "
                "static RP, or set PIMLAB_FRR to the folder of a later version's daemons"
            )
        bsr = config.candidate_bsr
        if bsr and bsr != CandidateBsr(address=bsr.address, priority=bsr.priority):
            raise LabError(f"{router.name}: FRR as BSR takes only an address and a priority")
        if config.spt.policy not in ("immediate", "never"):
            policy = config.spt.policy
            raise LabError(
                f"{router.name}: FRR has no spt.policy {policy}; give it immediate or never"
            )
        refuse_other_settings(router, _SUPPORTED_SETTINGS)

    def configure(self, router: Node, directory: Path) -> None:
        (directory / "pimd.conf").write_text(
            "".join(f"{line}\n" for line in _config_lines(router.config))
        )

    def program(self, directory: Path, *, record: bool) -> Program:
        return program("pimd")

    def is_ready(self, router: Node, directory: Path) -> bool:
        """Return whether FRR's pimd answers and has learnt its interfaces from zebra."""
        if not is_listening(directory, "pimd"):
            return False
        known = query(directory, "pimd", "show ip pim interface")
        return all(
            known.get(port.name, {}).get("state") == "up" for port in router.ports if port.running
        )

    def reload(self, router: Node, directory: Path) -> bool:
        return False

    def show(
        self, router: Node, directory: Path, topic: str, group: Address | None
    ) -> list[Row] | Row | None:
        match topic:
            case "neighbors":
                return [
                    {"interface": interface, "address": address}
                    for interface, rows in query(directory, "pimd", "show ip pim neighbor").items()
                    for address in rows
                ]
            case "interfaces":
                return [
                    {"name": name, "state": row["state"], "dr": row.get("pimDesignatedRouter")}
                    for name, row in query(directory, "pimd", "show ip pim interface").items()
                    if router.port(name)
                ]
            case "rp":
                rows = [
                    {"groups": row["group"], "address": address, "origin": row["source"].lower()}
                    for address, found in query(directory, "pimd", "show ip pim rp-info").items()
                    for row in found
                ]
                return longest_matches(rows, group)
            case "counters":
                traffic = query(directory, "pimd", "show ip pim interface traffic").values()
                return {
                    "sent": {
                        name: sum(row.get(key, 0) for row in traffic)
                        for name, key in _COUNTERS.items()
                    }
                }
        return None


def _config_lines(config: Config) -> Iterator[str]:
    """Translate pimd's settings to the lines of FRR's pimd.conf."""
    timers, igmp = config.timers, config.igmp
    yield from ("interface lo", " ip pim", "exit")
    for name, interface in config.interfaces.items():
        yield from (f"interface {name}", " ip pim")
        yield f" ip pim hello {math.ceil(timers.hello_period)}"
        if interface.dr_priority != 1:
            yield f" ip pim drpriority {interface.dr_priority}"
        if interface.passive:
            yield " ip pim passive"
        if interface.igmp:
            yield " ip igmp"
            yield f" ip igmp version {max(2, interface.igmp_version)}"
            tenths = round(igmp.query_response_interval * 10)  # of a second
            yield f" ip igmp query-max-response-time {tenths}"
            yield f" ip igmp query-interval {round(igmp.query_interval)}"
            tenths = round(igmp.last_member_query_interval * 10)
            yield f" ip igmp last-member-query-interval {tenths}"
        yield "exit"
    for rp in config.rp:
        for groups in rp.groups:
            yield f"ip pim rp {format_address(rp.address)} {groups}"
    yield f"ip pim join-prune-interval {math.ceil(timers.join_prune_period)}"
    yield f"ip pim keep-alive-timer {math.ceil(timers.keepalive_period)}"
    yield f"ip pim register-suppress-time {math.ceil(timers.register_suppression_time)}"
    if config.spt.policy == "never":
        yield "ip pim spt-switchover infinity-and-beyond"
    if config.ssm_groups != (SSM_GROUPS,):
        for groups in config.ssm_groups:
            yield f"ip prefix-list ssm permit {groups}" + (" le 32" if groups.length < 32 else "")
        yield "ip pim ssm prefix-list ssm"
    if bsr := config.candidate_bsr:
        address = format_address(bsr.address)
        yield "router pim"
        yield f" bsr candidate-bsr priority {bsr.priority} source address {address}"
        yield "exit"
    if candidate := config.candidate_rp:
        address = format_address(candidate.address)
        period = math.ceil(timers.candidate_rp_period)
        yield "router pim"
        options = f"priority {candidate.priority} interval {period}"
        yield f" bsr candidate-rp {options} source address {address}"
        yield from (f" bsr candidate-rp group {groups}" for groups in candidate.groups)
        yield "exit"
