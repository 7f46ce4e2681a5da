"""The state that all nodes of one simulated network share."""

from random import Random

from netns.run.backend import Options
from netns.run.traffic import Arrival, Departure
from netns.sim.clock import Clock
from netns.sim.taps import Taps
from netns.topology.plan import Plan
from netns.topology.routing import Routing


class SimContext:
    """The plan, clock, unicast routes and packet records of one simulation.

    `taps` holds the hooks with which tests and experiments watch or drop control messages. They are
    not Linux's TAP devices.
    """

    def __init__(self, plan: Plan, options: Options) -> None:
        self.plan = plan
        self.options = options
        self.clock = Clock()
        self.routing = Routing(plan)
        self.taps = Taps(self.clock)
        self.departures: list[Departure] = []
        self.arrivals: list[Arrival] = []

    def random(self, *purpose: str | int) -> Random:
        """Return a random generator that is seeded by the lab's seed and by `purpose`.

        An example of a purpose is ("igmp", "host1"). The generator's seed is text, so the numbers
        do not depend on Python's hash randomisation.
        """
        return Random(repr((self.options.seed, *purpose)))
