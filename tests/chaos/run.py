"""One chaos run: inject faults, repair them, check delivery, and check that all state expires."""

from contextlib import suppress
from math import ceil

from netns import Lab, LabError
from tests.chaos import checks
from tests.chaos.faults import FaultInjector


class Failed(AssertionError):
    def __init__(self, stage, violations):
        super().__init__(f"{stage}: " + "; ".join(violations))


def simulate(case, seed):
    with Lab(case.lab, sim=True, seed=seed) as net:
        run_all_phases(FaultInjector(net, case, seed))


def run_all_phases(injector, events=None):
    """Run all phases. Raise Failed if a check fails."""
    events = events or injector.rng.randint(15, 50)
    injector.start_streams()
    inject_faults(injector, events)
    repair_and_check(injector)


def inject_faults(injector, events):
    for _ in injector.inject_faults(events):
        if violations := checks.overbooked(injector.net):
            raise Failed("during the faults", violations)


def repair_and_check(injector):
    injector.repair_faults()
    check_service(injector)
    check_departure(injector)


def check_service(injector):
    net, timers = injector.net, injector.scenario.timers
    net.run(timers.healing)
    injector.note("all should be well")
    since, before = net.now, checks.tables(net)
    net.run(timers.watch)
    after = checks.tables(net)
    most = ceil((net.now - since) * timers.pps) + 2  # and those that were on their way
    flows = [
        (source, group, receiver)
        for source, group, _ in injector.scenario.streams
        for receiver in injector.receivers(source, group)
    ]
    violations = checks.loops(net) + checks.not_served_once(net, flows, since)
    if violations := violations + checks.echoes(before, after, most) + checks.overbooked(net):
        raise Failed("after the faults", violations)
    # Two queries to a live router are not simultaneous, and an entry may change between them.
    _eventually(net, checks.out_of_step, 2 * timers.brief, "after the faults")
    _eventually(net, checks.several_rps, 2, "after the faults")  # the RP may be moving


def check_departure(injector):
    net, timers = injector.net, injector.scenario.timers
    while injector.members:
        injector.leave()
    _eventually(net, checks.still_forwarding, timers.healing, "after the last leave")
    for stream in injector.scenario.streams:
        injector.toggle_stream(stream)
    _eventually(net, checks.leftovers, timers.forgetting, "after the last packet")


def _eventually(net, check, timeout, stage):
    with suppress(LabError):
        net.wait(lambda: not check(net), timeout)
        return
    if violations := check(net):
        raise Failed(stage, violations)
