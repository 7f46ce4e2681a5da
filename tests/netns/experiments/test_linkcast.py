from statistics import fmean

from netns.experiments.linkcast import trial


def test_fifty_receivers_fit_the_papers_120_bytes():
    case = {"graph": "barabasi-albert", "routers": 1204, "receivers": 50}
    rows = [row for seed in range(5) for row in trial(case, seed)]
    size = {
        name: fmean(r["bytes"] for r in rows if r["scheme"] == name)
        for name in ("auto", "sbm", "Xcast+")
    }
    assert size["auto"] <= min(120, size["sbm"]) < size["Xcast+"] == 200
