"""The examples in the lab's manual work as printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"
CAPTURED = {"capture_output": True, "text": True}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.M | re.S)


@pytest.mark.parametrize(
    "text",
    [
        text
        for page in ["../README.md", *sorted(DOCS.glob("*.md"))]
        for text in blocks(page, "yaml")
    ],
    ids=lambda text: str(len(text)),
)
def test_each_lab_file_meets_its_expectations(sim, text):
    result = sim(text).play()
    assert result.flows
    assert result.failures == []


def test_the_script_runs(capsys):
    script, _ = blocks("scripting.md", "python")
    exec(script, {})
    assert "on the shortest path after" in capsys.readouterr().out


def test_the_fixtures_work_in_another_project(tmp_path):
    _, test = blocks("scripting.md", "python")
    (tmp_path / "test_mine.py").write_text(test)
    command = [sys.executable, "-m", "pytest", "-q"]
    assert "1 passed" in subprocess.run(command, cwd=tmp_path, **CAPTURED).stdout


def shell(script, folder):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=os.environ | {"PATH": path}, **CAPTURED
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def tutorial(tmp_path):
    (tmp_path / "first.yaml").write_text(*blocks("tutorial.md", "yaml"))
    return tmp_path


@pytest.mark.parametrize("page", ["tutorial.md", "mechanisms.md"])
def test_commands_print_what_is_shown(tutorial, page):
    _, *exchanges = re.split(r"^\$ ", "".join(blocks(page, "console")), flags=re.M)
    assert exchanges
    for command, *shown in map(str.splitlines, exchanges):
        printed = shell(command, tutorial)
        assert printed
        assert [line for line in shown if line not in printed] == []


@pytest.mark.live
def test_the_tutorials_live_part(tutorial, state):
    (script,) = blocks("tutorial.md", "sh")
    assert "source camera" in shell(script, tutorial)


def test_the_readmes_picture_is_of_the_demo(sim):
    net = sim("demo")
    net.play()
    assert net.tree("239.1.1.1", "svg") == (DOCS / "tree.svg").read_text()


@pytest.mark.parametrize(
    "page", [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda page: page.name
)
def test_links_between_pages_lead_somewhere(page):
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
        return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}

    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_architecture_page_names_files_that_exist():
    package = DOCS.parent / "pimd"
    text, _ = (DOCS / "architecture.md").read_text().split("## Extensions")
    names = re.findall(r"`([\w.]+/[\w./]+\.py)`", text)
    folders = DOCS.parent, package, package / "core"
    assert len(names) > 30
    assert [name for name in names if not any((f / name).exists() for f in folders)] == []
