"""Records when each step ran, and when each port and daemon was down. The report page uses it."""

from math import inf

from netns.topology.plan import Link, Node, Plan, Port
from netns.topology.steps import Step


class History:
    """The steps and the outages of one run, with their times."""

    def __init__(self, plan: Plan) -> None:
        self.steps: list[tuple[float, Step]] = []
        self._ended_outages: list[tuple[Port | Node, float, float]] = []
        self._down_since: dict[Port | Node, float] = {}
        for link in plan.links:
            self.link_changed(link, -inf)

    def link_changed(self, link: Link, now: float) -> None:
        for port in link.ports:
            self.set_running(port, port.running, now)

    def set_running(self, port_or_router: Port | Node, running: bool, now: float) -> None:
        """Record whether a port, or a router's daemon, is running from now on."""
        if not running:
            self._down_since.setdefault(port_or_router, now)
        elif port_or_router in self._down_since:
            self._ended_outages.append((port_or_router, self._down_since.pop(port_or_router), now))

    def outages(self) -> list[tuple[Port | Node, float, float]]:
        """Return each outage with its start and end time. Times are in seconds.

        The start is -inf for a port that was down from the beginning. The end is inf for an outage
        that has not ended.
        """
        return self._ended_outages + [
            (port_or_router, since, inf) for port_or_router, since in self._down_since.items()
        ]
