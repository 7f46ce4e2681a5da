"""The core does not need any bundled extension, and names none."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pimd.config import discovery

ROOT = Path(__file__).parents[2]
NAMES = [module.rpartition(".")[2] for module in discovery.bundled()]
ROUTER = """
import pimd.cli.main, pimd.host.service, pimd.layers
from pimd.config.file import config_from
from pimd.extensions.registry import Platform, Registry
Registry(Platform("ebpf")).extensions(config_from({"interfaces": {"eth0": {}}}))
pimd.cli.main.main(["--help"])
"""


def with_dependents(name):
    """The extension, and those that import it, directly or not."""

    def imports(user, used):
        files = (ROOT / "pimd" / "extensions" / user).rglob("*.py")
        return any(re.search(rf"pimd\.extensions\.{used}\b", file.read_text()) for file in files)

    found = {name}
    while more := {user for user in NAMES for used in found if imports(user, used)} - found:
        found |= more
    return found


def without(names, folder):
    for part in "pimd", "tests/core":
        shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
    for name in names:
        shutil.rmtree(folder / "pimd" / "extensions" / name)


def python(folder, *arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("name", NAMES)
def test_the_daemon_loads_without_an_extension(tmp_path, name):
    without(with_dependents(name), tmp_path)
    assert str(tmp_path) in python(tmp_path, "-c", f"import pimd; print(pimd.__file__)\n{ROUTER}")


def test_the_cores_tests_pass_without_any_extension(tmp_path):
    without(NAMES, tmp_path)
    for helpers in "tests/conftest.py", "pyproject.toml":
        shutil.copy(ROOT / helpers, tmp_path / helpers)
    shutil.copytree(ROOT / "tests/wire", tmp_path / "tests/wire")
    assert " passed" in python(tmp_path, "-m", "pytest", "-q", "-x", "-m", "not live", "tests/core")


def test_the_core_names_no_extension():
    pattern = re.compile("|".join([*NAMES, "link.state", "bgmp"]), re.I)
    named = [
        f"{file.name}: {line}"
        for file in (ROOT / "pimd" / "core").rglob("*.py")
        for line in file.read_text().splitlines()
        if pattern.search(line)
    ]
    assert named == []
