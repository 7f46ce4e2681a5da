import json

import pytest

from netns.cli.main import main


@pytest.mark.parametrize(
    "shape",
    ["waxman 12 --degree 3", "barabasi-albert 12", "line 1", "ring 5", "grid 2 3", "tree 7"],
)
def test_a_generated_lab_runs_as_it_is(shape, tmp_path, capsys):
    assert main(["generate", *shape.split(), "--delay", "2 ms", "--receivers", "2"]) == 0
    lab = tmp_path / "lab.yaml"
    lab.write_text(capsys.readouterr().out)
    assert main(["run", str(lab), "--sim", "--json"]) == 0
    flows = json.loads(capsys.readouterr().out)["flows"]
    assert [flow["received"] > 490 for flow in flows] == [True, True]


def test_an_import_has_its_notes_in_the_file_and_on_standard_error(tmp_path, capsys):
    path = tmp_path / "two.gml"
    path.write_text(
        'graph [ node [ id 0 label "NO" ] node [ id 1 label "Tromsø" ]'
        ' edge [ source 0 target 1 LinkLabel "1 Gbps" ] ]'
    )
    assert main(["import", str(path), "--receivers", "0", "--delay", "4ms"]) == 0
    note = "no coordinates, so their links have a delay of 4 ms: NO, Tromsø\n"
    assert capsys.readouterr() == (
        f"# {note}"
        "name: two\n"
        "routers: ['NO', Tromsø]\n"
        "links:\n"
        "- {between: ['NO', Tromsø], delay: 4ms, rate: 1gbit}\n",
        f"note: {note}",
    )


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("import nowhere.gml", "nowhere.gml"),
        ("generate ring 2", "at least 3 routers"),
        ("generate line 5 --receivers 99999", "room for 19,994 receivers"),
    ],
)
def test_a_refusal_prints_no_lab(arguments, complaint, capsys):
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert not out
    assert complaint in err


def test_a_delay_needs_its_unit(capsys):
    with pytest.raises(SystemExit):
        main(["generate", "line", "3", "--delay", "5"])
    assert "needs a unit" in capsys.readouterr().err
