"""The columns of the text tables that `pimd show` prints."""

import sys
from types import ModuleType

from pimd.cli.tables import render
from pimd.config import discovery


def test_a_bundled_extension_chooses_the_columns_of_its_topic(monkeypatch):
    extension = ModuleType("wide")
    extension.COLUMNS = {"wide": ("b", "old_a")}
    monkeypatch.setitem(sys.modules, "wide", extension)
    monkeypatch.setattr(discovery, "bundled", lambda: ["wide"])
    rows = [{"old_a": 1, "b": 2, "c": 3}]
    assert render("wide", rows) == "B  OLD A\n2  1"
    assert render("other", rows) == "OLD A  B  C\n1      2  3"
