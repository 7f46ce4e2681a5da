"""Finds, starts and queries FRR's daemons, and configures zebra, which all the others need.

FRR finds its sockets in /run/frr, as on a real machine, so `vtysh` works through `pimlab exec`. Its
daemons do not change to the user `frr`, because a lab's user namespace has only one user.
"""

import grp
import json
import os
import re
import socket
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Any

from netns.errors import LabError
from netns.live.driver import Program
from netns.live.enter import execute
from netns.topology.plan import Node
from pimd.wire.address import format_address

_DIRECTORIES = ("/usr/lib/frr", "/usr/libexec/frr", "/usr/local/sbin")
_END_OF_ANSWER = b"\0\0\0"  # a status byte follows
_VTY_TIMEOUT = 30  # seconds


def find(daemon: str) -> str:
    """Return the path of one of FRR's daemons. Raise LabError if it is not installed."""
    override = os.environ.get("PIMLAB_FRR")
    for folder in [os.path.abspath(override)] if override else _DIRECTORIES:
        if os.access(f"{folder}/zebra", os.X_OK) and os.access(f"{folder}/{daemon}", os.X_OK):
            return f"{folder}/{daemon}"
    if override:
        raise LabError(f"PIMLAB_FRR: {override} does not hold FRR's zebra and {daemon}")
    advice = "try `apt install frr`"
    if daemon == "pim6d":  # Debian 12's package lacks it
        advice = "set PIMLAB_FRR to the folder of a version that has it"
    raise LabError(f"this lab needs FRR's {daemon}, which is not installed; {advice}")


def version() -> tuple[int, int]:
    """Return FRR's major and minor version number."""
    banner = subprocess.run([find("pimd"), "--version"], capture_output=True, text=True).stdout
    found = re.search(r"version (\d+)\.(\d+)", banner)
    return (int(found[1]), int(found[2])) if found else (0, 0)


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
    enable = ["enable"] if daemon == "bfdd" else []  # its `show` commands need that mode
    return json.loads(ask(directory, daemon, *enable, f"{command} json").strip() or "{}")
