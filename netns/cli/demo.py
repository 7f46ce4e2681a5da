"""The program behind `scripts/demo`. It runs the `demo` example and explains its packet capture."""

import argparse
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from netns.cli.main import run_and_report_errors
from netns.lab import Lab
from netns.report import text
from netns.report.capture_timeline import CaptureTimeline
from netns.results import output
from netns.topology.file import EXAMPLES
from pimd.cli.decode.capture import frames
from pimd.wire.address import parse_address


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="scripts/demo", description="Watch PIM-SM build a tree.")
    parser.add_argument("--sim", action="store_true", help="simulate the network: needs no root")
    parser.add_argument(
        "--out", metavar="DIR", help="directory for the capture (default: a new one)"
    )
    arguments = parser.parse_args(argv)
    return run_and_report_errors(lambda: _demo(arguments.sim, arguments.out))


def _demo(sim: bool, out: str | None) -> int:
    if out is None:
        out = tempfile.mkdtemp(prefix="pimd-demo-")
        Path(out).chmod(0o755)  # under sudo, mkdtemp would let only root open the capture
    with Lab(EXAMPLES / "demo.yaml", sim=sim, out=out) as lab:
        where = "simulated" if sim else "each node in its own network namespace"
        print(f"{text.size(lab.plan)}, {where}:")
        print(" ", " ".join(link.name for link in lab.plan.links), flush=True)
        result = lab.play()
    capture = Path(out, output.CAPTURE)
    with capture.open("rb") as file:
        timeline = CaptureTimeline(lab.plan, parse_address(result.flows[0].group), frames(file))
    print()
    for time, sentence in timeline.lines():
        print(f"{time:6.3f} s  {sentence}")
    print(f"\n{text.flows(result)}\n")
    for failure in result.failures:
        print(f"FAILED {failure}")
    print(f"To step through it, open {Path(out, output.PAGE)}")
    print(f"Every packet on every link is in {capture}")
    return 1 if result.failures else 0


if __name__ == "__main__":
    sys.exit(main())
