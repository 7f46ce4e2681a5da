"""A user's own extension: the one of docs/extending.md, and modules that cannot be loaded."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from netns import Lab, LabError
from pimd.cli.main import main
from tests.wire.captures import needs_tshark

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
GROUP = "239.1.1.1"


def block(language):
    return re.search(rf"^```{language}\n(.*?)^```", PAGE, re.M | re.S)[1]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "audience.py").write_text(block("python"))
    (tmp_path / "audience.yaml").write_text(block("yml"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_module_is_short():
    assert len(block("python").splitlines()) < 100


def audience(net):
    return [row["links"] for row in net.show("rp", "audience")]


@pytest.mark.parametrize("simulated", [True, pytest.param(False, marks=pytest.mark.live)])
def test_the_rp_learns_the_size_of_the_audience(folder, capsys, simulated):
    with Lab("audience.yaml", sim=simulated, out="run") as net:
        assert all(flow.received for flow in net.play().flows)
        net.wait(lambda: audience(net) == [3])
        assert net.sent("middle", "audience-report") > 0
        if not simulated:
            assert "and downstream: 3." in net.exec("rp", ["pimd", "explain", GROUP]).stdout
        net.configure("left", extensions=[], audience=None)
        net.wait(lambda: audience(net) == [2])
        net.configure("left", extensions=["audience"], audience={"interval": "200ms"})
        net.wait(lambda: audience(net) == [3])
    assert main(["decode", "--extension", "audience", "run/capture.pcapng"]) == 0
    assert re.search(rf"audience-report {GROUP}, links 3\n", capsys.readouterr().out)
    assert "audience-report" in (folder / "run" / "report.html").read_text()


def test_the_example_counts_each_family_apart(folder):
    Path("both.yaml").write_text(
        block("yml").replace(f"bob, group: {GROUP}", "bob, group: ff0e::1")
    )
    with Lab("both.yaml", sim=True) as net:
        net.play()
        assert audience(net) == [2, 1]


@needs_tshark
def test_the_commands_of_the_page_show_the_message(folder):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "XDG_CACHE_HOME": str(folder)}
    script = block("sh").rstrip() + " -T fields -e pimd.audience.links -e _ws.col.Info"
    done = subprocess.run(["bash", "-ec", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"audience-report {GROUP}, links 3" in done.stdout
    assert re.search(r"^3\t.*Audience Report", done.stdout, re.M)


def test_the_settings_are_checked_like_our_own(folder, capsys):
    Path("pimd.toml").write_text(block("toml"))
    assert main(["check", "pimd.toml"]) == 0
    Path("pimd.toml").write_text(block("toml").replace("interval", "intervall"))
    assert main(["check", "pimd.toml"]) == 1
    assert re.search(r'pimd.toml:2: audience.intervall: .*"interval"', capsys.readouterr().err)


IMPORT = "from pimd.extensions.api import *\n"
BROKEN = {
    "missing": (None, "no such module on Python's path"),
    "raises": ("x = 1\n1 / 0", r"raises.py:2: ZeroDivisionError"),
    "syntax": ("def (", "SyntaxError"),
    "no_make": ("", r"has no function make\(platform\)"),
    "make_fails": ("def make(platform):\n    [][0]", r"make\(\) failed at .*make_fails.py:2"),
    "returns_class": (IMPORT + "make = lambda platform: Extension", "not an Extension object"),
    "same_table": (
        IMPORT + "class T(Table, frozen=True):\n    table = 'qos'\n    x: int = 1\nSETTINGS = (T,)",
        'the table "qos" exists already',
    ),
    "no_default": (
        IMPORT + "class T(Table, frozen=True):\n    table = 't'\n    x: int\nSETTINGS = (T,)",
        "each with a default",
    ),
    "same_bit": ("CAPABILITY = 1", "capability bit 0"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_module_that_cannot_be_used_is_named_with_the_cause(folder, capsys, name):
    source, cause = BROKEN[name]
    if source is not None:
        Path(f"{name}.py").write_text(source)
    Path("pimd.toml").write_text(f'\nextensions = ["{name}"]\n')
    expected = f'extension "{name}": .*{cause}'
    assert main(["check", "pimd.toml"]) == 1
    assert re.search(expected, capsys.readouterr().err)
    with pytest.raises(LabError, match=f"<lab>:2: .*{expected}"):
        Lab(f"routers: [r1]\nconfig: {{extensions: [{name}]}}\n", sim=True)
