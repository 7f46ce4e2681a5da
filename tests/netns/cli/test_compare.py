"""`pimlab compare` and `pimlab examples`."""

import json

import pytest

from netns.cli.main import main
from netns.topology.file import EXAMPLES, examples


def compared(capsys, lab, option):
    assert main(["compare", lab, "--sim", "--json", "--set", option]) == 0
    return [run["result"] for run in json.loads(capsys.readouterr().out)]


def lost(result):
    return result["flows"][-1]["lost"]


def delay(result):
    return result["flows"][0]["delay_ms"]


def routers_used(result):
    return sum(map(bool, result["routes"].values()))


@pytest.mark.parametrize(
    ("lab", "option", "cost"),
    [
        ("recovery", "recovery.scheme=standard,complete", lost),
        ("thin-shortcut", "spt.policy=immediate,coordinated", lost),
        ("qos-congestion", "qos.enabled=false,true", lost),
        ("relocation", "relocation.enabled=false,true", delay),
        ("domains", "qos.enabled=false,true", delay),
        ("linkcast", "linkcast.groups=[],[232.1.0.0/16]", routers_used),
    ],
)
def test_each_mechanism_has_an_example_in_which_it_beats_plain_pim(capsys, lab, option, cost):
    plain, ours = compared(capsys, lab, option)
    assert cost(ours) < 0.7 * cost(plain)
    assert ours["failures"] == []


def test_every_combination_is_a_row(capsys):
    sets = ["--set", "recovery.scheme=standard,complete", "--set", "spt.policy=never, immediate"]
    assert main(["compare", "recovery", "--sim", *sets]) == 0
    heading, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    assert heading[:2] == ["recovery.scheme", "spt.policy"]
    assert [[*row[:2], row[4]] for row in rows] == [
        ["standard", "never", "no"],
        ["standard", "immediate", "no"],
        ["complete", "never", "yes"],
        ["complete", "immediate", "yes"],
    ]


@pytest.mark.parametrize(
    ("options", "error"),
    [
        (["recovery.scheme"], "write a setting and its values"),
        (["recovery..scheme=timer"], "write a setting and its values"),
        (["recovery.schem=timer"], 'did you mean "scheme"'),
        (["recovery.scheme=timer,best"], "--set: recovery.scheme"),
        (["recovery.timer=5"], "needs a unit"),
        (["spt.policy=[never"], "not valid YAML"),
        (["spt.policy=never", "spt.policy=immediate"], "given twice"),
        (["spt=never", "spt.policy=never"], "set as a whole too"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_runs(capsys, options, error):
    assert main(["compare", "recovery", "--sim", *(f"--set={each}" for each in options)]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert error in err


def test_each_example_is_listed_with_a_whole_sentence(capsys):
    assert main(["examples"]) == 0
    _, *rows = capsys.readouterr().out.splitlines()
    assert [row.split()[0] for row in rows] == examples()
    assert all(row.endswith(".") for row in rows)


def test_an_example_is_copied_out_but_never_over_a_file(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["examples", "ssm"]) == 0
    assert (tmp_path / "ssm.yaml").read_text() == (EXAMPLES / "ssm.yaml").read_text()
    assert main(["examples", "bsr", "ssm.yaml"]) == 2
    assert main(["examples", "smm"]) == 2
    assert (tmp_path / "ssm.yaml").read_text() == (EXAMPLES / "ssm.yaml").read_text()
    assert "exists already" in capsys.readouterr().err
