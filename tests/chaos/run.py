"""One chaos run: a storm, then peace, then everyone leaves."""

from contextlib import suppress
from math import ceil

from netns import Lab, LabError
from tests.chaos import checks
from tests.chaos.storm import Storm


class Failed(AssertionError):
    def __init__(self, stage, complaints):
        super().__init__(f"{stage}: " + "; ".join(complaints))


def simulate(plot, seed):
    with Lab(plot.lab, sim=True, seed=seed) as net:
        weather(Storm(net, plot, seed))


def weather(storm, blows=None):
    """Raises Failed."""
    blows = blows or storm.rng.randint(15, 50)
    storm.gather()
    rage(storm, blows)
    calm(storm)


def rage(storm, blows):
    for _ in storm.rage(blows):
        if complaints := checks.overbooked(storm.net):
            raise Failed("in the storm", complaints)


def calm(storm):
    storm.subside()
    check_service(storm)
    check_departure(storm)


def check_service(storm):
    net, pace = storm.net, storm.scenario.pace
    net.run(pace.healing)
    storm.note("all should be well")
    since, before = net.now, checks.tables(net)
    net.run(pace.watch)
    after = checks.tables(net)
    most = ceil((net.now - since) * pace.pps) + 2  # and those that were on their way
    flows = [
        (source, group, receiver)
        for source, group, _ in storm.scenario.streams
        for receiver in storm.receivers(source, group)
    ]
    complaints = checks.loops(net) + checks.not_served_once(net, flows, since)
    if complaints := complaints + checks.echoes(before, after, most) + checks.overbooked(net):
        raise Failed("after the storm", complaints)
    # Two looks at a live router are not one instant, and an entry may change between them.
    _eventually(net, checks.out_of_step, 2 * pace.brief, "after the storm")
    _eventually(net, checks.several_rps, 2, "after the storm")  # a move may be under way


def check_departure(storm):
    net, pace = storm.net, storm.scenario.pace
    while storm.members:
        storm.leave()
    _eventually(net, checks.still_forwarding, pace.healing, "after the last leave")
    for stream in storm.scenario.streams:
        storm.toggle_stream(stream)
    _eventually(net, checks.leftovers, pace.forgetting, "after the last packet")


def _eventually(net, check, timeout, stage):
    with suppress(LabError):
        net.wait(lambda: not check(net), timeout)
        return
    if complaints := check(net):
        raise Failed(stage, complaints)
