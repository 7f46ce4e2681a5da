"""`scripts/bench NAME...` prints measurements beside their targets. It exits 1 if one is missed."""

import argparse
import os
import platform
import subprocess
import sys

from netns import LabError
from tests.benchmarks import (
    anycast,
    bfd,
    control,
    forwarding,
    live,
    nonstop,
    protect,
    recovery,
    simulated,
    table,
)

BENCHMARKS = {
    "frr": control.frr,
    "table": table.table,
    "planes": forwarding.planes,
    "programs": forwarding.programs,
    "ready": live.ready,
    "link": live.link,
    "recovery": recovery.live,
    "bfd": bfd.live,
    "anycast": anycast.live,
    "protect": protect.live,
    "nonstop": nonstop.live,
    "sim": simulated.large,
    "scaling": simulated.scaling,
}
GUESTS = {"frr": ([], ["--qemu"]), "planes": (["--qemu"],)}  # options of scripts/guest
UNPRIVILEGED = {"sim", "scaling"}


def main():
    listing = "\n".join(f"  {name:<9}{run.__doc__}" for name, run in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        epilog=f"benchmarks:\n{listing}\n  all      Each of them.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    names = parser.parse_args().names
    if unknown := set(names) - {*BENCHMARKS, "all"}:
        parser.error(f"no benchmark {min(unknown)!r}; there are {', '.join(BENCHMARKS)} and all")
    if not names:
        parser.print_help()
        return 0
    guest = os.environ.get("PIMD_GUEST")
    print(
        f"{guest or platform.machine()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}, "
        f"{platform.system()} {platform.release()}, Python {platform.python_version()}",
        flush=True,
    )
    met = True
    for name in BENCHMARKS if "all" in names else names:
        met &= _in_guests(name) if name in GUESTS and not guest else _here(name)
    return int(not met)


def _in_guests(name):
    commands = (
        ["scripts/guest", *options, "--timeout", "3600", "scripts/bench", name]
        for options in GUESTS[name]
    )
    return not sum(subprocess.run(command).returncode for command in commands)


def _here(name):
    print(f"{name}: {BENCHMARKS[name].__doc__}", flush=True)
    met = True
    try:
        if name not in UNPRIVILEGED and os.geteuid():
            raise LabError("this needs root: use sudo")
        for figure in BENCHMARKS[name]():
            print(figure, flush=True)
            met &= figure.met
    except LabError as error:
        print(f"  {error}", file=sys.stderr)
        met = False
    return met


if __name__ == "__main__":
    sys.exit(main())
