import csv
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from netns import LabError
from netns.experiments import Experiment, Figure, files, run
from netns.experiments.journal import Journal
from netns.experiments.statistics import critical_t, estimate


def doubling(case, seed):
    if seed == 13:
        raise LabError("unlucky")
    return [{"kind": "once", "y": case["x"] + seed}, {"kind": "twice", "y": 2 * case["x"] + seed}]


TOY = Experiment(
    name="toy",
    summary="",
    trial=doubling,
    measures=["y"],
    cases=[{"x": 1}, {"x": 10}],
    seeds=3,
    quick_cases=[{"x": 1}],
    quick_seeds=1,
    figures=[Figure(name="y", title="", x="x", y="y", series="kind", x_label="", y_label="")],
)


@pytest.fixture
def threads():
    with ThreadPoolExecutor(3) as executor:
        yield executor


@pytest.mark.parametrize(
    ("freedom", "t"), [(1, 12.706), (2, 4.303), (3, 3.182), (4, 2.776), (29, 2.045), (1000, 1.962)]
)
def test_students_t_agrees_with_the_tables(freedom, t):
    assert critical_t(freedom) == pytest.approx(t, abs=0.0005)


def test_one_sample_has_no_interval():
    assert (estimate([]), estimate([4.0])) == ((None, None), (4.0, None))


def test_every_case_runs_with_every_seed_and_is_summed_up(threads):
    steps = []
    outcome = run(TOY, threads, progress=lambda done, total: steps.append((done, total)))
    assert steps == [(done, 6) for done in range(7)]
    assert [row["y"] for row in outcome.rows] == [1, 2, 2, 3, 3, 4, 10, 20, 11, 21, 12, 22]
    margin = pytest.approx(4.303 / 3**0.5, abs=0.001)
    assert outcome.summary()[-1] == {"x": 10, "kind": "twice", "runs": 3, "y": 21, "y_ci95": margin}


def test_the_files_are_two_tables_and_a_plot(threads, tmp_path):
    runs, summary, plot = files.write(run(TOY, threads, quick=True), tmp_path)
    assert runs.read_text() == "x,seed,kind,y\n1,0,once,1\n1,0,twice,2\n"
    assert next(csv.reader(summary.read_text().splitlines())) == [
        "x",
        "kind",
        "runs",
        "y",
        "y_ci95",
    ]
    assert (plot.name, plot.read_bytes()[1:4]) == ("toy-y.png", b"PNG")


def test_without_matplotlib_there_are_tables_and_no_stale_plot(threads, tmp_path, monkeypatch):
    (tmp_path / "toy-y.png").touch()
    monkeypatch.setattr(files, "can_plot", lambda: False)
    files.write(run(TOY, threads), tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["toy-runs.csv", "toy-summary.csv"]


def test_a_failed_trial_is_named_and_costs_no_other_result(threads, tmp_path):
    (tmp_path / "toy-runs.csv").write_text("an earlier run")
    outcome = run(TOY, threads, quick=True, seeds=[12, 13, 14])
    assert outcome.failures == ["x=1, seed=13: unlucky"]
    (path,) = files.write(outcome, tmp_path)
    assert (path.name, len(path.read_text().splitlines())) == ("toy-unfinished.csv", 5)
    assert (tmp_path / "toy-runs.csv").read_text() == "an earlier run"


def test_a_resumed_run_repeats_only_the_trials_that_were_not_stored_whole(threads, tmp_path):
    path, ran = tmp_path / "trials", []
    noting = replace(TOY, trial=lambda case, seed: ran.append(seed) or doubling(case, seed))
    run(TOY, threads, seeds=[0], journal=Journal(path))
    run(TOY, threads, seeds=[1], journal=Journal(path))
    path.write_text(path.read_text()[:-5])
    for _ in range(2):
        assert run(noting, threads, journal=Journal(path)).rows == run(TOY, threads).rows
    assert sorted(ran) == [1, 2, 2]


def test_a_distribution_is_drawn_as_svg(threads, tmp_path):
    ranked = replace(TOY, figures=[replace(TOY.figures[0], x=None)])
    *_, plot = files.write(run(ranked, threads), tmp_path, "svg")
    assert plot.name == "toy-y.svg"
    assert "6 runs for each line" in plot.read_text()


def test_an_interrupt_keeps_what_has_finished(threads):
    def interrupt(done, _):
        if done:
            raise KeyboardInterrupt

    outcome = run(TOY, threads, progress=interrupt)
    assert outcome.interrupted
    assert outcome.rows
