"""Protected flows in namespaces, at 1,000 packets a second and with a convergence of 500 ms."""

from statistics import median

from netns import Lab
from pimd.forwarding.choose import available
from tests.benchmarks.figures import Figure
from tests.extensions.protect.labs import diamond, errors, start, wait_until_protected

RUNS = 20
FEW = 3
OUTAGE = 1.5  # seconds from each failure to its repair, and from there to the end of the run
FAULTS = {
    "silent link": (
        lambda net: net.link("first", "a", loss="100%"),
        lambda net: net.link("first", "a", loss="0%"),
    ),
    "transit router": (lambda net: net.fail("a"), lambda net: net.restart("a")),
}


def live():
    """Protected flows and plain PIM-SM, when a link goes silent and when a router fails."""
    for plane in available():
        for fault in FAULTS:
            for name, is_protected in ("plain", False), ("protected", True):
                is_lossless = is_protected and plane == "ebpf"
                runs = [
                    _run(plane, fault, is_protected) for _ in range(RUNS if is_lossless else FEW)
                ]
                what = f"{plane}, {fault}, {name}"
                if is_lossless:
                    clean = runs.count((0, 0))
                    yield Figure(f"{what}: clean runs of {RUNS}", clean, "", least=RUNS)
                else:
                    lost, doubled = map(median, zip(*runs, strict=True))
                    yield Figure(f"{what}: lost, median", lost, "")
                    yield Figure(f"{what}: duplicates, median", doubled, "")


def _run(plane, fault, is_protected):
    """Return the packets lost and doubled during a failure, the convergence and the repair."""
    settings = {} if is_protected else {"groups": []}
    with Lab(diamond(forwarding=plane, protect=settings)) as net:
        start(net, pps=1000)
        if is_protected:
            wait_until_protected(net)
        net.run("500ms")
        since = net.now
        net.run("100ms")
        for step in FAULTS[fault]:
            step(net)
            net.run(OUTAGE)
        return errors(net, since)
