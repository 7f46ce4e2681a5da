"""`scripts/bench NAME...`: prints figures beside their targets, and exits 1 if one is missed."""

import argparse
import os
import platform
import sys

from netns import LabError
from tests.benchmarks import live, recovery, simulated

BENCHMARKS = {
    "ready": live.ready,
    "link": live.link,
    "recovery": recovery.live,
    "sim": simulated.large,
    "scaling": simulated.scaling,
}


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
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}, "
        f"{platform.system()} {platform.release()}, Python {platform.python_version()}"
    )
    met = True
    for name in BENCHMARKS if "all" in names else names:
        print(f"{name}: {BENCHMARKS[name].__doc__}", flush=True)
        try:
            for figure in BENCHMARKS[name]():
                print(figure, flush=True)
                met &= figure.met
        except LabError as error:
            print(f"  {error}", file=sys.stderr)
            met = False
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
