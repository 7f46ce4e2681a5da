"""Labs of a user without root."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.live.networks import CHANNEL, line

pytestmark = pytest.mark.live

HAS_IPMR = Path("/proc/net/ip_mr_vif").exists()
LAB = line(2, links=[{"between": ["r1", "r2"], "delay": "5ms", "rate": "10mbit"}])
SCRIPT = f"""
import os, sys, tempfile
from netns import Lab, LabError
from tests.live.networks import join, served

with tempfile.TemporaryDirectory(dir="/tmp") as os.environ["PIMLAB_STATE"]:
    try:
        with Lab({json.dumps(LAB)!r}) as net:
            join(net, "rcv", "r1", "{CHANNEL}", source="src")
            net.send("src", "{CHANNEL}")
            flow = served(net)
            print(os.getuid(), flow.path, flow.delay_ms >= 5)
            print(net.exec("r2", ["ip", "mroute"], check=True).stdout)
    except LabError as error:
        sys.exit(str(error))
"""


def as_nobody():
    argv = [sys.executable, "-m", "tests.live.nobody", "-c", SCRIPT]
    return subprocess.run(argv, capture_output=True, text=True, cwd=Path(__file__).parents[2])


@pytest.mark.ipmr
def test_a_user_namespace_and_ipmr_deliver():
    run = as_nobody()
    assert run.stdout.startswith("65534 ['r1', 'r2'] True\n"), run.stderr
    assert CHANNEL in run.stdout


@pytest.mark.skipif(HAS_IPMR, reason="this kernel has multicast routing")
def test_without_ipmr_one_sentence_names_the_ways_out():
    run = as_nobody()
    assert run.returncode == 1
    assert run.stderr.endswith("run the lab with sudo, or add --sim\n")
    assert run.stderr.count("\n") == 1
