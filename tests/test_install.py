"""The product as users get it: in an environment of its own, away from the checkout."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[1]


def run(*argv, **options):
    clean = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    done = subprocess.run(argv, capture_output=True, text=True, env=clean, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wheel(folder):
    run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, PROJECT)
    return next(folder.glob("pimd-*.whl"))


def repository(_):
    """Its last commit."""
    if not os.environ.get("PIMD_TEST_GIT"):
        pytest.skip("PIMD_TEST_GIT=1 installs from the repository too")
    return f"git+{PROJECT.as_uri()}"


@pytest.mark.live
@pytest.mark.parametrize("source", [wheel, repository])
def test_an_installed_pimlab_runs_examples_in_both_worlds(tmp_path, source):
    package, programs = source(tmp_path), tmp_path / "venv" / "bin"
    run(sys.executable, "-m", "venv", programs.parent)
    run(programs / "pip", "install", "-q", package)
    assert "matplotlib" not in run(programs / "pip", "list")
    for example in "diamond", "linkcast":  # one for each eBPF object
        for world in [], ["--sim"]:
            command = programs / "pimlab", "run", example, "--json", "--out", "out", *world
            assert json.loads(run(*command, cwd=tmp_path))["flows"][0]["received"] > 0
    assert "NetworkMap" in (tmp_path / "out" / "report.html").read_text()
    dissector = Path(run(programs / "python", "-m", "pimd", "dissector", cwd=tmp_path).strip())
    assert dissector.is_relative_to(programs.parent)
    assert dissector.exists()
