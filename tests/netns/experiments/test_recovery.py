from netns.experiments.recovery import BASE, trial


def test_the_schemes_rank_as_in_the_paper_and_a_long_timer_meets_equation_2():
    rows = [row for seed in range(3) for row in trial(BASE, seed)]

    def total(scheme, timer=0, measure="lost"):
        return sum(r[measure] for r in rows if (r["scheme"], r["timer_ms"]) == (scheme, timer))

    assert total("standard") == total("timer", 0) >= total("equation 2") > 0
    assert total("standard") > total("first-on-new") >= total("timer", 40)
    assert abs(total("timer", 40) - total("equation 2", 40)) < 0.5
    assert total("timer", 40, "duplicates") > 0
    assert total("complete") == total("complete", measure="duplicates") == 0
