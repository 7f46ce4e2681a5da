from netns.experiments.advertisements import EXPERIMENT, trial


def test_four_domains_handle_less_than_half_of_what_a_flat_network_does():
    flat, divided = (trial(case, 0)[-1] for case in EXPERIMENT.quick_cases[:2])
    assert flat["messages"] > 2 * divided["messages"] > 0
    assert divided["bgp_updates"] > flat["bgp_updates"] == 0
