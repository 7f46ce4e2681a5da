"""What every part of one simulated network shares."""

from random import Random

from netns.backend import Options
from netns.sim.clock import Clock
from netns.sim.taps import Taps
from netns.topology.plan import Plan
from netns.topology.routing import Routing
from netns.traffic import Arrival, Departure


class World:
    def __init__(self, plan: Plan, options: Options) -> None:
        self.plan = plan
        self.options = options
        self.clock = Clock()
        self.routing = Routing(plan)
        self.taps = Taps(self.clock)
        self.departures: list[Departure] = []
        self.arrivals: list[Arrival] = []

    def random(self, *purpose: str | int) -> Random:
        """A generator of its own for each purpose. Seeding by text does not involve `hash`."""
        return Random(repr((self.options.seed, *purpose)))
