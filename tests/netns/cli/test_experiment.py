import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from netns import LabError
from netns.cli.main import main
from netns.experiments import catalog, executors

QUICK = ["experiment", "trees", "--quick", "--runs", "2"]


def test_without_a_name_the_experiments_are_listed(capsys):
    assert main(["experiment"]) == 0
    assert capsys.readouterr().out.startswith("trees ")
    assert main(["experiment", "forest"]) == 2
    assert "no experiment 'forest'; there is: trees" in capsys.readouterr().err


def test_a_directory_that_cannot_be_written_is_refused_before_any_trial(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main([*QUICK, "--out", str(tmp_path / "file")]) == 2
    assert capsys.readouterr().err.endswith("file is a file; name a directory for the output\n")


def test_all_runs_every_experiment_and_resume_stores_the_trials(tmp_path, monkeypatch, capsys):
    known = catalog.EXPERIMENTS["concerned"]
    small = replace(known, quick_cases=known.quick_cases[:1], figures=known.figures[:1])
    two = {name: replace(small, name=name) for name in ("one", "other")}
    monkeypatch.setattr(executors, "processes", ThreadPoolExecutor)
    monkeypatch.setattr(catalog, "EXPERIMENTS", two)
    command = ["experiment", "all", "--quick", "--runs", "1", "--jobs", "1", "--resume"]
    assert main(command) == 2
    assert "--resume needs --out" in capsys.readouterr().err
    assert main([*command, "--out", str(tmp_path), "--format", "svg"]) == 0
    for name in two:
        assert (tmp_path / f"{name}-trials.jsonl").exists()
        assert list(tmp_path.glob(f"{name}-*.svg"))


def test_a_process_pool_and_a_dask_cluster_write_the_same_tables(tmp_path, monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    monkeypatch.chdir(tmp_path)
    assert main([*QUICK, "--jobs", "2"]) == 0
    out, err = capsys.readouterr()
    assert "shortest-path" in out
    assert "8/8" in err
    assert len(list(tmp_path.glob("trees-results/*.png"))) == 4

    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    ) as cluster:
        assert main([*QUICK, "--scheduler", cluster.scheduler_address]) == 0
        assert cluster.scheduler.n_tasks == 8
    for table in ("trees-runs.csv", "trees-summary.csv"):
        pool, dask = (tmp_path / folder / table for folder in ("trees-results", "trees-results-2"))
        assert pool.read_text() == dask.read_text()


def test_a_scheduler_that_is_not_there():
    pytest.importorskip("distributed")
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # and does not listen
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(LabError, match="no Dask scheduler at"), executors.cluster(address, 0.2):
            pass
