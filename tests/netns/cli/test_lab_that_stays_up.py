"""The commands that work on a lab that is up, used as a person would use them."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from netns.cli.main import main
from pimd.cli.decode.capture import frames

pytestmark = pytest.mark.live

NAME = f"Zürich lab {os.getpid()}"
PIMLAB = [sys.executable, "-m", "netns"]
LAB = """
routers: [r1, r2]
hosts: {src: r1, rcv: r2}
links: [{between: [r1, r2], name: trunk}]
rp: r1
"""


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    file = tmp_path_factory.mktemp("lab") / "lab.yaml"
    file.write_text(LAB)
    assert main(["up", str(file), "--name", NAME]) == 0
    file.unlink()
    yield
    assert main(["down", NAME]) == 0


@pytest.fixture
def pimlab(up, capfd):
    def run(command, *argv, status=0):
        capfd.readouterr()
        assert main([command, *([] if command == "list" else [NAME]), *argv]) == status
        out, err = capfd.readouterr()
        return err if status == 2 else out

    return run


def background(command, *argv):
    """It has begun its work once it has written a line to standard error."""
    pipe = subprocess.PIPE
    process = subprocess.Popen([*PIMLAB, command, NAME, *argv], stdout=pipe, stderr=pipe)
    assert process.stderr.readline()
    return process


def test_list_and_show(pimlab):
    (row,) = (row for row in json.loads(pimlab("list", "--json")) if row["name"] == NAME)
    assert (row["state"], row["routers"], row["hosts"]) == ("up", 2, 2)
    assert re.search(r"r2 +pimd +up +10\.255\.0\.2 +r1, rcv", pimlab("show"))
    assert re.search(r"rcv +r2 +r2-rcv +eth0 +10\.0\.3\.2/24", pimlab("show", "rcv"))
    assert re.search(r"eth0\(r2\) +10\.0\.1\.2\(r2\)", pimlab("show", "r1", "neighbors"))
    assert json.loads(pimlab("show", "r1", "neighbors", "--json"))[0]["address"] == "10.0.1.2"
    assert 'did you mean "r1"' in pimlab("show", "R1", "routes", status=2)
    assert "neighbors" in pimlab("show", "r1", "nonsense", status=2)


def test_exec_passes_arguments_and_status(up):
    script = 'pimd show neighbors --json; echo "$1"; exit 7'
    argv = [*PIMLAB, "exec", NAME, "r2", "--", "sh", "-c", script, "sh", "--"]
    run = subprocess.run(argv, capture_output=True, text=True, check=False)
    assert run.returncode == 7
    assert "10.0.1.1" in run.stdout
    assert run.stdout.endswith("\n--\n")


def test_send_recv_and_tree_over_a_changed_link(pimlab):
    def forwarded():
        rows = json.loads(pimlab("show", "r2", "forwarding", "--json"))
        return sum(row["packets"] for row in rows if row["group"] == "239.1.1.1")

    assert re.search(r"r2 +r1 +trunk .* 1ms", pimlab("link", "r1", "r2", "--delay", "30ms,1ms"))
    assert re.search(r"r1 +r2 +trunk .* 30ms", pimlab("link"))
    with background("recv", "rcv", "239.1.1.1", "--json") as receiver:
        while "└─ rcv" not in pimlab("tree", "239.1.1.1"):
            assert receiver.poll() is None
        assert "sent 50 packets" in pimlab("send", "src", "239.1.1.1", "--count", "50")
        assert "source src (10.0.2.2)" in pimlab("tree", "239.1.1.1")
        while forwarded() < 50:
            assert receiver.poll() is None
        receiver.terminate()
        (flow,) = json.loads(receiver.communicate()[0])
    assert (flow["source"], flow["received"], flow["lost"]) == ("src", 50, 0)
    assert flow["delay_ms"] >= 30


def test_an_ipv6_group_needs_a_lab_with_ipv6(pimlab):
    assert "config: {ipv6: true}" in pimlab("send", "src", "ff0e::1", status=2)


def test_recv_of_nothing_exits_1(pimlab):
    assert pimlab("recv", "rcv", "239.9.9.9", "--for", "100ms", status=1) == "total   nothing\n"


def test_capture_streams_until_its_reader_leaves(pimlab):
    with background("capture", "r1", "src") as capture:
        pimlab("send", "src", "239.2.2.2", "--count", "1", "--size", "777")
        frame = next(frame for frame in frames(capture.stdout) if len(frame.data) == 14 + 777)
        capture.stdout.close()
        assert capture.wait(10) in (0, 141)
        assert capture.stderr.read() == b""
    assert frame.tap.name == "r1-src"


def test_capture_replaces_no_file(pimlab, tmp_path):
    file = str(tmp_path / "all.pcapng")
    pimlab("capture", "-w", file, "--for", "10ms")
    written = Path(file).read_bytes()
    assert b"trunk" in written
    assert "exists" in pimlab("capture", "-w", file, "--for", "10ms", status=2)
    assert Path(file).read_bytes() == written


def test_the_session_in_the_manual(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "pimlab.md").read_text()
    (session,) = re.findall(r"^```sh\n(.*?)^```", page, re.M | re.S)
    name = f"manual-{os.getpid()}"
    session = session.replace(" demo", f" {name}").replace(f"up {name}", f"up demo --name {name}")
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    try:
        run = subprocess.run(
            ["sh", "-ec", session],
            env=os.environ | path,
            capture_output=True,
            text=True,
            check=False,
        )
    finally:
        left_over = main(["down", name]) == 0
    assert (run.returncode, left_over) == (0, False), run.stderr
    assert re.search(r"total +\d+ from camera", run.stdout)
