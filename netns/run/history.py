"""Records when each step ran, and when each port and daemon was down. The report page uses it."""

from math import inf

from netns.topology.plan import Link, Node, Plan, Port
from netns.topology.steps import Step


class History:
    def __init__(self, plan: Plan) -> None:
        self.steps: list[tuple[float, Step]] = []
        self._past: list[tuple[Port | Node, float, float]] = []
        self._down: dict[Port | Node, float] = {}  # since when
        for link in plan.links:
            self.link_changed(link, -inf)

    def link_changed(self, link: Link, now: float) -> None:
        for port in link.ports:
            self.note(port, port.running, now)

    def note(self, part: Port | Node, running: bool, now: float) -> None:
        if not running:
            self._down.setdefault(part, now)
        elif part in self._down:
            self._past.append((part, self._down.pop(part), now))

    def outages(self) -> list[tuple[Port | Node, float, float]]:
        """Return each outage with its start and end time. Either time may be infinite."""
        return self._past + [(part, since, inf) for part, since in self._down.items()]
