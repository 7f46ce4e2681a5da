"""A lab leaves nothing behind, however it ends, and touches nothing that it did not make."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from netns import Lab, LabError
from netns.live import backend
from tests.live.captures import datagrams, frames
from tests.live.networks import CHANNEL, join, line, served
from tests.waiting import until

pytestmark = [pytest.mark.live, pytest.mark.usefixtures("state")]

PIMLAB = [sys.executable, "-m", "netns"]
LONG = line(
    2,
    name="long",
    links=[{"between": ["r1", "r2"], "delay": "1ms"}],
    steps=[{"at": "0s", "wait": "100s"}],
)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "long.yaml").write_text(json.dumps(LONG))
    return tmp_path / "long.yaml"


@pytest.fixture
def witness():
    """A namespace of our own. A veth into a lab lasts exactly as long as its far namespace."""
    script = "echo; read line"
    with subprocess.Popen(["unshare", "--net", "sh", "-c", script], stdin=-1, stdout=-1) as holder:
        holder.stdout.readline()
        yield lambda *words: output("nsenter", "--net", f"--target={holder.pid}", "ip", *words)


def output(*argv):
    return subprocess.run(argv, check=True, capture_output=True, text=True).stdout


def processes(state):
    """Those that name the folder, as the keeper and the daemons do, and all their descendants."""
    parents, found = {}, set()
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            status, parent = (path / "stat").read_text().rpartition(")")[2].split()[:2]
            if status != "Z":
                parents[int(path.name)] = int(parent)
                if bytes(state) in (path / "cmdline").read_bytes():
                    found.add(int(path.name))
    while more := {pid for pid, parent in parents.items() if parent in found} - found:
        found |= more
    return found


def states():
    return [listing.state for listing in backend.labs()]


def own_network():
    return output("ip", "-brief", "link"), output("ip", "route"), output("tc", "qdisc")


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_no_process_or_namespace(file, state, witness, ending):
    before = own_network()
    with subprocess.Popen([*PIMLAB, "run", file], stderr=subprocess.PIPE) as run:
        until(lambda: states() == ["up"])
        members = processes(state)
        assert len(members) >= 4
        for pid in members:
            witness(
                "link",
                "add",
                "name",
                f"to{pid}",
                "type",
                "veth",
                "peer",
                "name",
                f"w{pid}",
                "netns",
                str(pid),
            )
        assert own_network() == before
        run.send_signal(ending)
        assert run.wait() == 128 + ending
        assert run.stderr.read() == b""
    assert processes(state) == set()
    assert list(state.iterdir()) == []
    until(lambda: len(witness("-brief", "link").splitlines()) == 1)


def test_a_closed_lab_leaves_no_descriptor_and_ends_what_exec_started(state):
    descriptors = len(os.listdir("/proc/self/fd"))
    with Lab(line(2)) as net:
        join(net, "rcv", "r1", CHANNEL, source="src")
        sleeper = net.backend.command(net.plan.nodes["src"], ["sh", "-c", "echo; exec sleep 100"])
        command = subprocess.Popen(sleeper, stdout=subprocess.PIPE)
        command.stdout.readline()
    command.communicate()
    assert command.returncode == 128 + signal.SIGKILL
    assert processes(state) == set()
    assert len(os.listdir("/proc/self/fd")) == descriptors


def test_down_needs_no_file_and_spares_the_lab_next_door(file, state, lab):
    neighbour = lab(LONG)
    others = processes(state)
    output(*PIMLAB, "up", file)
    with pytest.raises(LabError, match="long is already up"):
        Lab.up(file)
    file.unlink()
    assert "10.0.1.2" in output(*PIMLAB, "exec", "long", "r1", "--", "pimd", "show", "neighbors")
    output(*PIMLAB, "down", "long")
    assert processes(state) == others
    with pytest.raises(LabError, match="no lab named long"):
        backend.down("long")
    join(neighbour, "rcv", "r1", CHANNEL, source="src")
    neighbour.send("src", CHANNEL)
    served(neighbour)


@pytest.mark.parametrize(
    ("command", "moment"), [("up", "*/lab.json"), ("up", "*/keeper.sock"), ("run", "*/up")]
)
def test_down_clears_up_after_pimlab_was_killed(file, state, command, moment):
    # Its start is held up for good: no Hello crosses the link in time.
    file.write_text(json.dumps(LONG | {"links": [{"between": ["r1", "r2"], "delay": "60s"}]}))
    with subprocess.Popen([*PIMLAB, command, file]) as start:
        until(lambda: list(state.glob(moment)))
        start.kill()
    backend.down("long")
    until(lambda: not processes(state))
    assert list(state.iterdir()) == []


def test_down_spares_a_stranger_that_has_the_number_of_a_dead_keeper(state):
    Lab.up(LONG).close()
    (path,) = state.glob("*/keeper.json")
    keeper = json.loads(path.read_text())
    os.kill(keeper["pid"], signal.SIGKILL)
    until(lambda: states() == ["broken"] and not processes(state))
    with pytest.raises(LabError, match="has died"):
        Lab.attach("long")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger:
        path.write_text(json.dumps(keeper | {"pid": stranger.pid}))
        backend.down("long")
    assert stranger.returncode == 0
    assert states() == []


def test_a_daemon_that_cannot_start_says_why_and_nothing_is_left(state):
    crowded = {"routers": ["r1"], "hosts": {f"h{n}": "r1" for n in range(33)}}
    with pytest.raises(LabError, match=r"pimd in r1 ended with status \d: .*forwarding = .ebpf"):
        Lab(crowded | {"config": {"forwarding": "ipmr"}})
    assert processes(state) == set()
    assert list(state.iterdir()) == []


def test_names_are_only_text(state, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["$(touch x); `touch y`", "../../z", "-rf Zürich " + "long" * 20]
    with Lab.up({"name": "../a b", "routers": names, "links": [names]}) as net:
        for name in names:
            assert len(net.show(name, "neighbors")) == 2
            assert net.exec(name, ["echo", "$HOME", name]).stdout == f"$HOME {name}\n"
        assert [path.parent for path in state.rglob("lab.json")] == list(state.iterdir())
    backend.down("../a b")
    assert list(tmp_path.iterdir()) == []


def test_exec_passes_on_input_status_and_signals(lab):
    net = lab(line(1))
    assert net.exec("src", ["cat"], input="hello").stdout == "hello"
    assert net.exec("src", ["sh", "-c", "exit 7"]).returncode == 7
    missing = net.exec("src", ["no-such-program"])
    assert (missing.returncode, missing.stderr.count("\n")) == (127, 1)
    script = "trap 'exit 9' TERM; echo; sleep 100 >/dev/null & wait"
    argv = net.backend.command(net.plan.nodes["src"], ["sh", "-c", script])
    with subprocess.Popen(argv, stdout=subprocess.PIPE) as command:
        command.stdout.readline()
        command.terminate()
    assert command.returncode == 9


def test_clients_share_a_lab_and_a_capture_streams(state):
    Lab.up(LONG).close()
    with Lab.attach("long") as one, Lab.attach("long") as other:
        one.link("r1", "r2", delay="2ms")
        other.link("src", "r1", delay="3ms")
    argv = [*PIMLAB, "capture", "long", "r1", "r2"]
    with subprocess.Popen(argv, stdout=-1, stderr=-1) as capture, Lab.attach("long") as net:
        capture.stderr.readline()
        join(net, "rcv", "r1", CHANNEL, source="src")
        net.send("src", CHANNEL)
        assert served(net).delay_ms >= 5
        data = b""
        while len(datagrams(frames(data).get("r1-r2", []))) < 10:
            data += capture.stdout.read1()
        assert list(frames(data)) == ["r1-r2"]
        capture.stdout.close()
        assert capture.stderr.read() == b""


def test_a_state_directory_that_others_can_write_is_refused(state):
    state.chmod(0o777)
    with pytest.raises(LabError, match="only you can write"):
        Lab(line(1))
    state.chmod(0o700)
