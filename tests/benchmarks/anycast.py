"""The failure of an RP in namespaces, on the plane that this machine gives by default."""

import os
from statistics import median

from netns import Lab
from tests.benchmarks.figures import Figure

GROUP, PPS, CONVERGENCE = "239.1.1.1", 1000, 0.5
MEMBERS = ["west", "east"]
MSDP = {"anycast": MEMBERS, "protocol": "msdp"}
# Each case has a name, the routers' kind, the lab's `rp`, its runs, and the seconds to wait.
CASES = (
    ("Anycast-RP", "pimd", {"anycast": MEMBERS}, 10, 3),
    ("MSDP", "pimd", MSDP, 5, 3),
    ("BSR, periods of 2 s", "pimd", MEMBERS, 3, 20),
    ("one static RP", "pimd", "west", 1, 10),
)
# FRR needs the kernel's multicast routing: `scripts/guest scripts/bench anycast`.
IN_A_GUEST = (("MSDP", "pimd", MSDP, 2, 10), ("MSDP, FRR", "frr", MSDP, 2, 10))


def live():
    """The wait of a receiver that joins an existing source when the RP fails."""
    for name, kind, rp, runs, patience in IN_A_GUEST if os.environ.get("PIMD_GUEST") else CASES:
        waits, duplicates = zip(*(_run(kind, rp, patience) for _ in range(runs)), strict=True)
        served = [wait for wait in waits if wait is not None]
        is_anycast = isinstance(rp, dict) and kind == "pimd"
        what = f"{name}: runs of {runs} served within {patience} s"
        yield Figure(what, len(served), "", **({"least": runs} if is_anycast else {}))
        if served:
            yield Figure(f"{name}: wait after convergence, median", median(served), "ms")
            most = {"most": 1000} if is_anycast else {}
            yield Figure(f"{name}: wait after convergence, longest", max(served), "ms", **most)
            yield Figure(f"{name}: duplicates", sum(duplicates), "", most=0)


def network(kind, rp):
    """Both ends are nearer to west."""
    links = [("r1", "west", 1), ("west", "r4", 1), ("r1", "east", 2), ("east", "r4", 2)]
    return {
        "routers": {name: {"kind": kind} for name in ("r1", *MEMBERS, "r4")},
        "hosts": {"src": "r1", "rcv": "r4"},
        "links": [{"between": [a, b], "cost": cost} for a, b, cost in links],
        "rp": rp,
        "routing": {"convergence": f"{CONVERGENCE}s"},
    }


def _run(kind, rp, patience):
    """Return the milliseconds from convergence to the first packet or None, and the duplicates."""
    with Lab(network(kind, rp), record=False) as net:
        net.send("src", GROUP, pps=PPS)
        net.run("1s")
        failing = "west" if isinstance(rp, dict) else net.rp(GROUP)
        net.fail(failing)
        net.join("rcv", GROUP)
        end = net.now + patience
        while net.now < end and not net.flow("rcv", GROUP).received:
            net.run("500ms")
        net.run("500ms")
        flow = net.flow("rcv", GROUP)
    # Every packet that was sent after the join and did not arrive counts as waiting.
    wait = 1000 * (flow.lost / PPS - CONVERGENCE) if flow.received else None
    return wait, flow.duplicates
