"""A long live storm with every extension on: `sudo .venv/bin/python -m tests.chaos.soak`.

Half of the routers are never restarted, so that their memory tells of any leak.
"""

import argparse
import sys

from netns import Lab
from tests.chaos import checks, run, together
from tests.chaos.storm import Storm

LOOKS = 10
GROWTH = 0.02  # of a daemon's memory over the second half, at most


def soak(storm, seconds):
    """Raises Failed."""
    net, steady = storm.net, storm.routers[::2]
    storm.mortal = storm.routers[1::2]
    storm.gather()
    looks = []
    for look in range(1, LOOKS + 1):
        while net.now < seconds * look / LOOKS:
            run.rage(storm, 1)
            if len(storm.dead) + len(storm.down) + len(storm.lossy) > 4:
                storm.mend_something()
        looks.append({router: _memory(net, router) for router in steady})
        sizes = looks[-1].values()
        told = f"{len(storm.log):4} steps, {min(sizes):.2f} to {max(sizes):.2f} MB a daemon"
        print(f"{net.now:5.0f} s {told}", flush=True)
    run.calm(storm)
    growth = {router: looks[-1][router] / looks[LOOKS // 2 - 1][router] - 1 for router in steady}
    print(f"over the second half, memory grew by at most {max(growth.values()):.2%}")
    if grown := [f"{router} grew by {by:.1%}" for router, by in growth.items() if by > GROWTH]:
        raise run.Failed("memory", grown)


def _memory(net, router):
    """A lab has its own numbers for processes, so it is asked from within."""
    pid = net.show(router, "status")["pid"]
    status = net.exec(router, ["cat", f"/proc/{pid}/status"], check=True).stdout
    return int(status.split("VmRSS:")[1].split()[0]) * 1024 / 1e6


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos.soak", description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="of storm (default: 600)")
    parser.add_argument("--routers", type=int, default=20, help="in two domains (default: 20)")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    plot = together.make(args.seed, args.routers, domains=2)
    with Lab(plot.lab, seed=args.seed) as net:
        storm = Storm(net, plot, args.seed)
        try:
            soak(storm, args.seconds)
        except run.Failed as failure:
            print(*storm.log[-40:], *checks.state(net), failure, sep="\n")
            return 1
    print("passed")
    return 0


if __name__ == "__main__":
    sys.exit(main())
