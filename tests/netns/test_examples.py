"""Each shipped example passes on both backends, with the same paths and RPs."""

import pytest

from netns.topology.file import examples


def outcome(result):
    return [(flow.source, flow.group, flow.receiver, flow.path) for flow in result.flows], result.rp


@pytest.mark.parametrize("name", examples())
@pytest.mark.parametrize("seed", [0, 1])
def test_it_passes_in_the_simulator(sim, name, seed):
    result = sim(name, seed=seed).play()
    assert result.failures == []
    assert all(flow.path for flow in result.flows)


@pytest.mark.parametrize("seed", [0, 1])
def test_on_a_virtual_clock_the_latecomer_to_a_relocated_group_waits_at_most_50_ms(sim, seed):
    """The example's own bound is looser, to allow for a live run on a busy machine."""
    net = sim("relocation", seed=seed)
    net.play()
    assert net.flow("bob", source="camera").lost <= 25


@pytest.mark.live
@pytest.mark.parametrize("name", examples())
def test_it_gives_the_same_paths_and_rps_live(lab, sim, name):
    live = lab(name, record=False).play()
    assert outcome(live) == outcome(sim(name).play())
    assert live.failures == []
