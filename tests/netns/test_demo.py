"""The demo describes each phase of a stream, and tshark finds no fault in its capture."""

import re
import shutil
import subprocess

import pytest

from netns.cli import demo
from netns.report.capture_timeline import CaptureTimeline
from pimd.cli.decode.capture import frames
from pimd.wire.address import parse_address

STORY = [
    r"alice joins 239\.1\.1\.1: IGMP Report to r5",
    r"r5 joins the shared tree: Join \(\*,G\), r5 to r4 to r3",
    r"r1 sends a Register to the RP, r3",
    r"r3 answers r1 with a Register-Stop",
    r"r5 takes the source off the shared tree: Prune \(S,G,rpt\), r5 to r4",
]
PATHS = [
    r"bob gets packets? 0 .*by r1 >\(Register\) r3 > r4 > r6",
    r"bob gets packets \d+ to \d+ by r1 > r2 > r3 > r4 > r6",
    r"bob gets packets \d+ to 399 by r1 > r5 > r6",
    r"camera +239\.1\.1\.1 +bob +400 +(39\d|400) ",
]
FAULTS = (
    "_ws.malformed || _ws.expert.severity == error || ip.checksum.status == 0"
    " || udp.checksum.status == 0 || pim.cksum.status != 1 || igmp.checksum.status != 1"
)


def tshark(capture, condition):
    checks = ["-oip.check_checksum:TRUE", "-oudp.check_checksum:TRUE", "-dudp.port==5004,rtp"]
    command = ["tshark", "-r", capture, *checks, "-Y", condition, "-Tfields", "-e_ws.col.Protocol"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


@pytest.mark.parametrize(
    "flags",
    [pytest.param(["--sim"], id="sim"), pytest.param([], id="live", marks=pytest.mark.live)],
)
def test_the_demo(tmp_path, capsys, flags):
    assert demo.main([*flags, "--out", str(tmp_path)]) == 0

    timeline, capture = capsys.readouterr().out, tmp_path / "capture.pcapng"
    assert re.search("(?s:.*)".join(STORY), timeline), timeline
    assert re.search("(?s:.*)".join(PATHS), timeline), timeline
    assert timeline.endswith(f"{capture}\n")
    assert timeline.count("\n") <= 40

    if not shutil.which("tshark"):
        pytest.skip("the capture's check needs tshark")
    assert set(tshark(capture, "ip")) == {"PIMv2", "IGMPv3", "RTP"}
    assert tshark(capture, FAULTS) == []


def test_the_timeline_counts_packets_that_arrive_out_of_order(sim, tmp_path):
    net = sim("demo", out=tmp_path)
    net.play()
    net.close()
    with (tmp_path / "capture.pcapng").open("rb") as file:
        captured = list(frames(file))

    def deliveries(order):
        timeline = CaptureTimeline(net.plan, parse_address("239.1.1.1"), order)
        return {sentence for _, sentence in timeline.lines() if " gets " in sentence}

    assert deliveries(reversed(captured)) == deliveries(captured) != set()
