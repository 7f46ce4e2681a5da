import pytest

from netns import LabError
from netns.experiments.linkcast import trial
from pimd.extensions.linkcast.forwarder import Forwarder
from pimd.extensions.linkcast.topology import SourceTopology

SMALL = {"graph": "barabasi-albert", "routers": 40, "receivers": 20}


def by_scheme(rows, receivers):
    return {row["scheme"]: row for row in rows if row["receivers"] == receivers}


def test_fifty_receivers_fit_the_papers_120_bytes():
    rows = by_scheme(trial({"graph": "barabasi-albert", "routers": 1204, "receivers": 50}, 0), 50)
    size = {scheme: row["bytes"] for scheme, row in rows.items()}
    assert size["auto"] <= min(120, size["sbm"]) < size["Xcast+"] == 200
    assert rows["auto"]["routers_with_state"] == 51 < rows["PIM-SSM"]["routers_with_state"]
    formulas = {scheme for scheme, row in rows.items() if row["method"] == "formula"}
    assert formulas == {"Xcast+", "Bcast"}


def test_the_sizes_are_those_of_the_packets_on_the_wire(monkeypatch):
    before = by_scheme(trial(SMALL, 0), 10)
    codes = SourceTopology.codes
    monkeypatch.setattr(  # An origin makes each code one byte longer.
        SourceTopology, "codes", lambda self, members, codings, _: codes(self, members, codings, 1)
    )
    assert by_scheme(trial(SMALL, 0), 10)["sbm"]["bytes"] == before["sbm"]["bytes"] + 1


def test_a_trial_fails_if_the_routers_do_not_deliver(monkeypatch):
    monkeypatch.setattr(Forwarder, "forward", lambda *_: [])
    with pytest.raises(LabError, match=r"not every receiver of 232\.1\.1\.1"):
        trial(SMALL, 0)
