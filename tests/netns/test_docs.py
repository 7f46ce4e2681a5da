"""The examples in the lab's manual work as printed."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from netns.topology.file import examples

DOCS = Path(__file__).parents[2] / "docs"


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
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "1 passed" in run.stdout


def test_every_example_is_listed():
    table = (DOCS / "pimlab.md").read_text().split("| Example |")[1].split("\n\n")[0]
    assert sorted(re.findall(r"^\| `(.+?)`", table, re.M)) == examples()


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
