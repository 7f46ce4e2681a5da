"""Benchmarks of the simulator. Each run has a fresh process, so that its peak memory is its own."""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from netns import Lab, LabError
from netns.topology import generators
from netns.topology.router_graph import to_yaml
from tests.benchmarks.figures import Figure

REPEATS = 3
MEGABYTE = 1e6 if sys.platform == "darwin" else 1e6 / 1024  # in the units of ru_maxrss


def large():
    """`pimlab run --sim` with 1,200 routers, 50 receivers and a stream of 500 packets."""
    with tempfile.TemporaryDirectory() as folder:
        lab = Path(folder, "large.yaml")
        lab.write_text(_lab(1200, 50))
        command = [Path(sys.executable).with_name("pimlab"), "run", lab, "--sim", "--json"]
        start = time.monotonic()
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        elapsed = time.monotonic() - start
    if status:
        raise LabError("pimlab run failed")
    flows = json.loads(output)["flows"]
    yield Figure("time, from the command to its exit", elapsed, "s", most=15)
    yield Figure("processor time", usage.ru_utime + usage.ru_stime, "s")
    yield Figure("peak memory", usage.ru_maxrss / MEGABYTE, "MB", most=1000)
    yield Figure("receivers served", sum(flow["received"] > 0 for flow in flows), "", least=50)
    yield Figure("packets at the worst of them", min(flow["received"] for flow in flows), "")


def scaling():
    """What ten times the routers costs, without the interpreter's start-up, which hides it."""
    costs = {size: _least_cost(*size) for size in ((120, 5), (120, 50), (1200, 50), (12000, 50))}
    for (routers, receivers), (seconds, megabytes) in costs.items():
        what = f"{routers} routers, {receivers} receivers"
        yield Figure(f"{what}: processor time", seconds, "s")
        yield Figure(f"{what}: memory", megabytes, "MB")
    for what, small, big in (
        ("1200 routers over 120", (120, 50), (1200, 50)),
        ("12000 routers over 1200", (1200, 50), (12000, 50)),
        ("1200 over 120, with ten times the receivers too", (120, 5), (1200, 50)),
    ):
        for kind, less, more in zip(("time", "memory"), costs[small], costs[big], strict=True):
            yield Figure(f"{what}: {kind}", more / less, "times", most=15)


def _lab(routers, receivers):
    return to_yaml(generators.waxman(routers, degree=4).lab(receivers))


def _least_cost(routers, receivers):
    lab, context = _lab(routers, receivers), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        costs = list(pool.map(_cost, [lab] * (REPEATS if routers < 10_000 else 1)))
    return tuple(map(min, zip(*costs, strict=True)))


def _cost(lab):
    with Lab(_lab(5, 1), sim=True) as net:  # imports all that a run needs
        net.play()
    memory, start = _peak(), time.process_time()
    with Lab(lab, sim=True) as net:
        if not all(flow.received for flow in net.play().flows):
            raise LabError(f"a receiver of {net.plan.name} got nothing")
    return time.process_time() - start, _peak() - memory


def _peak():
    """Linux's ru_maxrss starts from the parent's, but VmHWM does not."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / MEGABYTE
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MEGABYTE
