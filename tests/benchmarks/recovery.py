"""Tree recovery in namespaces, on the plane that this machine gives by default."""

from statistics import median

from netns import Lab
from tests.benchmarks.figures import Figure
from tests.extensions.test_recovery import PENDING, detour, figure_1

RUNS = 20
FEW = 3


def live():
    """The `recovery` example under each scheme, and the move to the SPT over delayed links."""
    for scheme in "standard", "first-on-new", "timer":
        lost, doubled = _runs(FEW, figure_1(scheme, timer="100ms"))
        most = {"most": 0} if scheme == "timer" else {}
        yield Figure(f"{scheme}: lost (equation 1: {PENDING}), median", median(lost), "", **most)
        yield Figure(f"{scheme}: duplicates, median", median(doubled), "")
    for name, lab, count in (
        ("complete, RTP", figure_1("complete"), RUNS),
        ("complete, plain UDP", figure_1("complete", send={"rtp": False}), RUNS),
        ("complete, shared tree to SPT", detour(), FEW),
    ):
        clean = sum(pair == (0, 0) for pair in zip(*_runs(count, lab), strict=True))
        yield Figure(f"{name}: clean runs of {count}", clean, "", least=count)


def _runs(count, lab):
    flows = []
    for _ in range(count):
        with Lab(lab) as net:
            flows += net.play().flows
    return [flow.lost for flow in flows], [flow.duplicates for flow in flows]
