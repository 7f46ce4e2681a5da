"""Runs chaos tests in the simulator: `python -m tests.chaos --seeds 1000`, or `--explain SEED`."""

import argparse
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from netns import Lab
from netns.topology.router_graph import to_yaml
from tests.chaos import checks, dual_stack, failover, run, scenario, together
from tests.chaos.faults import FaultInjector


def attempt(make, seed):
    try:
        run.simulate(make(seed), seed)
    except run.Failed as failure:
        return str(failure)
    except Exception:
        return traceback.format_exc(limit=-3)
    return None


def explain(make, seed, out):
    """Print a seed's lab and faults. On a failure, also print every router's state."""
    case = make(seed)
    print(to_yaml(case.lab))
    with Lab(case.lab, sim=True, seed=seed, out=out) as net:
        injector = FaultInjector(net, case, seed)
        try:
            run.run_all_phases(injector)
        except run.Failed as failure:
            print(*injector.log, *checks.state(net), sep="\n")
            print(f"{net.now:9.3f} {failure}")
            return 1
    print(*injector.log, "passed", sep="\n")
    return 0


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000, help="how many (default: 1000)")
    parser.add_argument("--first", type=int, default=0, help="the first of them (default: 0)")
    parser.add_argument("--jobs", type=int, help="processes (default: one a core)")
    parser.add_argument("--explain", type=int, metavar="SEED", help="show what happens in one seed")
    parser.add_argument("--out", metavar="DIR", help="with --explain: keep logs and a capture")
    parser.add_argument("--together", action="store_true", help="with every extension on")
    parser.add_argument("--dual-stack", action="store_true", help="with IPv6 as well as IPv4")
    parser.add_argument("--failover", action="store_true", help="with the protection from failures")
    parser.add_argument(
        "--only", choices=failover.MECHANISMS, help="with --failover: one mechanism"
    )
    args = parser.parse_args()
    make = together.make if args.together else scenario.make
    if args.dual_stack:
        make = partial(dual_stack.make, with_extensions=args.together)
    if args.failover:
        make = partial(failover.make, only=args.only)
    if args.explain is not None:
        return explain(make, args.explain, args.out)
    seeds, failed = range(args.first, args.first + args.seeds), 0
    with ProcessPoolExecutor(args.jobs) as pool:
        for seed, failure in zip(seeds, pool.map(partial(attempt, make), seeds), strict=True):
            if failure:
                failed += 1
                print(f"seed {seed}: {failure}", flush=True)
    print(f"{len(seeds) - failed} of {len(seeds)} seeds passed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
