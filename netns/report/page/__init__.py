"""Builds report.html, a self-contained page about one run.

Python collects the recorded data as JSON, and the scripts in this folder draw it. The scripts
insert names only as text, never as markup. Nodes and links are identified by their indexes in the
lab's lists of nodes and links (`Plan`). Times are in seconds since the network was ready.
"""

import time
from importlib.resources import files
from pathlib import Path
from string import Template

import msgspec

from netns.report import text
from netns.report.page.series import series
from netns.report.page.timeline import Timeline
from netns.report.page.traffic import Traffic
from netns.results.result import Result
from netns.run.runner import StepRunner
from pimd.cli.decode.capture import frames
from pimd.core.io import Event
from pimd.wire.address import format_address

_SCRIPTS = ("dom.js", "layout.js", "map.js", "sequence.js", "charts.js", "main.js")


class Page:
    """The report page.

    Create it while the lab is up, because it reads the routers' events. Call `write` after the
    capture is closed.
    """

    def __init__(self, runner: StepRunner, result: Result, simulated: bool) -> None:
        self._runner, self._result, self._simulated = runner, result, simulated
        self._end = runner.backend.now() - runner.origin
        routers = runner.plan.routers
        self._events: list[list[Event]] = [runner.backend.events(router) for router in routers]

    def write(self, path: Path, capture: Path) -> None:
        runner = self._runner
        # The timestamps of a live capture are wall-clock times.
        origin = runner.origin + (0 if self._simulated else time.time() - time.monotonic())
        with capture.open("rb") as file:
            traffic = Traffic(runner.plan, runner.packet_log.streams, frames(file), origin)
        path.write_text(self._html(traffic), "utf-8")

    def _html(self, traffic: Traffic) -> str:
        runner, plan, result = self._runner, self._runner.plan, self._result
        timeline = Timeline(runner, self._events, traffic, result)
        node_indexes = {node: number for number, node in enumerate(plan.nodes.values())}
        data = {
            "name": plan.name,
            "about": f"{text.size(plan)}, {'simulated' if self._simulated else 'in namespaces'}",
            "end": self._end,
            "failures": result.failures,
            "nodes": [
                {
                    "name": node.name,
                    "kind": node.kind,
                    "domain": node.domain,
                    "address": ", ".join(format_address(node.address_in(f)) for f in plan.families),
                }
                for node in node_indexes
            ],
            "links": [
                {"name": link.name, "ends": [node_indexes[port.node] for port in link.ports]}
                for link in plan.links
            ],
            "groups": list(map(format_address, runner.groups)),
            # The periods in which a state held, such as a joined tree or a failed link.
            "spans": timeline.spans,
            # Each change of such a state, with its time and a sentence.
            "changes": timeline.changes,
            "messages": traffic.messages,
            # For each type of control message, how many are not shown because the page keeps
            # only MAX_MESSAGES (traffic.py).
            "left_out": traffic.left_out,
            "flows": [series(runner, flow, self._end) for flow in result.flows],
        }
        folder = files(__name__)
        return Template(folder.joinpath("page.html").read_text("utf-8")).substitute(
            style=folder.joinpath("page.css").read_text("utf-8"),
            # "<" is escaped, so that a name such as "</script>" cannot end the script element.
            data=msgspec.json.encode(data).decode().replace("<", "\\u003c"),
            script="\n".join(folder.joinpath(name).read_text("utf-8") for name in _SCRIPTS),
        )
