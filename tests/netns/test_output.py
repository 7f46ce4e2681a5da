"""`--out DIR` keeps a run's files, and never overwrites other files."""

import json
import shutil
import subprocess

import pytest

from netns import Lab, LabError
from pimd.config.file import load_config

LAB = {"routers": ["a", "../b"], "links": [["a", "../b"]]}


def run(out, lab=LAB):
    with Lab(lab, sim=True, out=out) as net:
        net.play()
    return net


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }


def test_a_run_leaves_its_result_logs_and_configurations(tmp_path):
    net = run(tmp_path / "new" / "out")
    out = tmp_path / "new" / "out"
    assert sorted(contents(out)) == [
        ".pimlab-files.json",
        "capture.pcapng",
        "configs/a.toml",
        "configs/b.toml",
        "logs/a.log",
        "logs/b.log",
        "report.html",
        "report.txt",
        "result.json",
    ]
    assert json.loads((out / "result.json").read_text())["routes"] == {"a": 0, "../b": 0}
    assert load_config(out / "configs" / "a.toml") == net.plan.nodes["a"].config


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
def test_the_capture_has_a_named_interface_for_each_link(tmp_path):
    run(tmp_path, {"routers": ["a", "Zürich", "c"], "links": [["a", "Zürich"], ["Zürich", "c"]]})
    command = ["tshark", "-r", tmp_path / "capture.pcapng", "-Tfields", "-eframe.interface_name"]
    names = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    assert set(names.split()) == {"a-Zürich", "Zürich-c"}


def test_a_second_run_replaces_the_first_and_nothing_else(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    run(tmp_path)
    run(tmp_path, {"routers": ["c"]})
    assert [path.name for path in (tmp_path / "logs").iterdir()] == ["c.log"]
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["result.json", "logs/a.log", "configs/mine.toml"])
@pytest.mark.parametrize("earlier_run", [False, True])
def test_a_file_that_pimlab_did_not_write_stops_the_run(tmp_path, name, earlier_run):
    if earlier_run:
        run(tmp_path)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(LabError, match=f"{name} (was not written|has changed)"):
        run(tmp_path)
    assert contents(tmp_path) == before


def test_a_symbolic_link_is_not_followed(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "out" / "logs").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(LabError, match="logs was not written by pimlab"):
        run(tmp_path / "out")


def test_an_interrupted_run_keeps_its_logs_and_the_last_result(tmp_path):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt), Lab({"routers": ["c"]}, sim=True, out=tmp_path):
        raise KeyboardInterrupt
    assert before.items() <= contents(tmp_path).items()
    assert list(tmp_path.glob("unfinished-*/logs/c.log"))


def test_a_file_is_no_directory(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(LabError, match="is a file"):
        run(tmp_path / "out")
