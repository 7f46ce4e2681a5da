"""`pimlab run --sim`, as a script sees it."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest

from netns.cli.main import main
from netns.topology.file import EXAMPLES

SSM = (EXAMPLES / "ssm.yaml").read_text()


@pytest.fixture
def pimlab(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*argv, lab=None):
        if lab is not None:
            (tmp_path / "lab.yaml").write_text(lab)
        return main(argv), *capfd.readouterr()

    return run


def test_the_report_has_a_line_for_each_flow(pimlab):
    status, out, _ = pimlab("run", "ssm", "--sim")
    assert status == 0
    assert "camera2 232.1.1.1 viewer2 200 200 0 0 9.0 ms east > core > edge" in " ".join(
        out.split()
    )
    assert out.endswith("passed: 2 expectations\n")


def test_a_failed_expectation_exits_1_and_leaves_the_json_alone(pimlab):
    lab = SSM + "  - {receiver: viewer1, lost: 1}\n"
    status, out, err = pimlab("run", "lab.yaml", "--sim", "--json", "--out", "kept", lab=lab)
    assert status == 1
    assert len(json.loads(out)["flows"]) == 2
    assert err.startswith(f"lab.yaml:{lab.count(chr(10))}: expect[2]: camera1 to viewer1")


def test_a_bad_file_exits_2_with_one_line(pimlab):
    status, out, err = pimlab("run", "lab.yaml", "--sim", lab=SSM.replace("2ms", "2"))
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("lab.yaml:6: links[0].delay: ")


def test_a_folder_does_not_hide_the_example_of_its_name(pimlab):
    assert pimlab("run", "ssm", "--sim", "--out", "ssm")[0] == 0
    assert pimlab("run", "ssm", "--sim", "--out", "ssm")[0] == 0


@pytest.mark.parametrize(
    ("joined", "sent", "note"),
    [
        ("239.1.1.1", "239.1.1.1", "239.1.1.1 has no RP; name one, as rp: r1"),
        ("232.1.1.1", "232.1.1.1", "232.1.1.1 is in the SSM range, so b's join needs a source"),
        ("239.1.1.1", "239.1.1.2", "no step sends to 239.1.1.1"),
    ],
)
def test_a_beginners_mistake_gets_a_note(pimlab, joined, sent, note):
    lab = (
        "routers: [r1, r2]\nhosts: {a: r1, b: r2}\nlinks: [[r1, r2]]\nsteps:\n"
        f"- {{at: 0s, join: b, group: {joined}}}\n- {{at: 1s, send: a, group: {sent}, for: 1s}}\n"
    )
    assert f"note: {note}\n" in pimlab("run", "lab.yaml", "--sim", lab=lab)[1]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_run_without_a_traceback(tmp_path, number):
    (tmp_path / "lab.yaml").write_text(SSM.replace("for: 2s", "for: 100000s"))
    command = [sys.executable, "-m", "netns", "run", "lab.yaml", "--sim", "--out", "out"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        # Once packets are captured, the steps are under way.
        while sum(map(os.path.getsize, tmp_path.glob("out/*/capture.pcapng"))) < 100_000:
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(number)
        assert process.communicate()[1].startswith("The logs and the capture so far are in ")
    assert process.returncode == 128 + number
    assert list(tmp_path.glob("out/unfinished-*/logs/core.log"))
