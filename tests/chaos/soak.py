"""A long live chaos run with every extension on: `sudo .venv/bin/python -m tests.chaos.soak`.

Half of the routers are never restarted, so that their memory use reveals any leak.
"""

import argparse
import sys

from netns import Lab
from tests.chaos import checks, run, together
from tests.chaos.faults import FaultInjector

SAMPLES = 10
GROWTH = 0.02  # of a daemon's memory over the second half, at most


def soak(injector, seconds):
    """Inject faults for this long, and check memory growth. Raise Failed if a check fails."""
    net, steady = injector.net, injector.routers[::2]
    injector.restartable = injector.routers[1::2]
    injector.start_streams()
    samples = []
    for sample in range(1, SAMPLES + 1):
        while net.now < seconds * sample / SAMPLES:
            run.inject_faults(injector, 1)
            if len(injector.dead) + len(injector.down) + len(injector.lossy) > 4:
                injector.repair_one_fault()
        samples.append({router: _memory(net, router) for router in steady})
        sizes = samples[-1].values()
        told = f"{len(injector.log):4} steps, {min(sizes):.2f} to {max(sizes):.2f} MB a daemon"
        print(f"{net.now:5.0f} s {told}", flush=True)
    run.repair_and_check(injector)
    growth = {
        router: samples[-1][router] / samples[SAMPLES // 2 - 1][router] - 1 for router in steady
    }
    print(f"over the second half, memory grew by at most {max(growth.values()):.2%}")
    if grown := [f"{router} grew by {by:.1%}" for router, by in growth.items() if by > GROWTH]:
        raise run.Failed("memory", grown)


def _memory(net, router):
    """Return a daemon's resident megabytes. Its PID is valid only inside the lab."""
    pid = net.show(router, "status")["pid"]
    status = net.exec(router, ["cat", f"/proc/{pid}/status"], check=True).stdout
    return int(status.split("VmRSS:")[1].split()[0]) * 1024 / 1e6


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos.soak", description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="duration (default: 600)")
    parser.add_argument("--routers", type=int, default=20, help="in two domains (default: 20)")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    case = together.make(args.seed, args.routers, domains=2)
    with Lab(case.lab, seed=args.seed) as net:
        injector = FaultInjector(net, case, args.seed)
        try:
            soak(injector, args.seconds)
        except run.Failed as failure:
            print(*injector.log[-40:], *checks.state(net), failure, sep="\n")
            return 1
    print("passed")
    return 0


if __name__ == "__main__":
    sys.exit(main())
