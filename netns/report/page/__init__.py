"""A run as one HTML page that needs nothing else.

Python gathers what was recorded into JSON, and the scripts beside this file draw it. Names stay
data throughout: the scripts only ever set them as text. Nodes and links go by their positions in
the plan, and times are seconds from the lab's time 0.
"""

import time
from importlib.resources import files
from pathlib import Path
from string import Template

import msgspec

from netns.player import Player
from netns.report import text
from netns.report.page.series import series
from netns.report.page.timeline import Timeline
from netns.report.page.traffic import Traffic
from netns.result import Result
from pimd.cli.decode.capture import frames
from pimd.core.io import Event
from pimd.wire.address import format_address

_SCRIPTS = ("dom.js", "layout.js", "map.js", "sequence.js", "charts.js", "main.js")


class Page:
    """It is begun while the lab is up, and finished from the completed capture."""

    def __init__(self, player: Player, result: Result, simulated: bool) -> None:
        self._player, self._result, self._simulated = player, result, simulated
        self._end = player.backend.now() - player.origin
        routers = player.plan.routers
        self._events: list[list[Event]] = [player.backend.events(router) for router in routers]

    def write(self, path: Path, capture: Path) -> None:
        player = self._player
        # A live capture goes by the wall clock.
        origin = player.origin + (0 if self._simulated else time.time() - time.monotonic())
        with capture.open("rb") as file:
            traffic = Traffic(player.plan, player.ledger.streams, frames(file), origin)
        path.write_text(self._html(traffic), "utf-8")

    def _html(self, traffic: Traffic) -> str:
        player, plan, result = self._player, self._player.plan, self._result
        timeline = Timeline(player, self._events, traffic, result)
        numbers = {node: number for number, node in enumerate(plan.nodes.values())}
        data = {
            "name": plan.name,
            "about": f"{text.size(plan)}, {'simulated' if self._simulated else 'in namespaces'}",
            "end": self._end,
            "failures": result.failures,
            "nodes": [
                {
                    "name": n.name,
                    "kind": n.kind,
                    "domain": n.domain,
                    "address": format_address(n.address),
                }
                for n in numbers
            ],
            "links": [
                {"name": link.name, "ends": [numbers[port.node] for port in link.ports]}
                for link in plan.links
            ],
            "groups": list(map(format_address, player.groups)),
            "spans": timeline.spans,
            "changes": timeline.changes,
            "messages": traffic.messages,
            "left_out": traffic.left_out,
            "flows": [series(player, flow, self._end) for flow in result.flows],
        }
        folder = files(__name__)
        return Template(folder.joinpath("page.html").read_text("utf-8")).substitute(
            style=folder.joinpath("page.css").read_text("utf-8"),
            data=msgspec.json.encode(data).decode().replace("<", "\\u003c"),
            script="\n".join(folder.joinpath(name).read_text("utf-8") for name in _SCRIPTS),
        )
