"""Builds the report page's timeline: the periods in which each state held, and each change.

Join state comes from the routers' events. FRR and troglobit routers have no events, so only their
data traffic is shown.
"""

from collections import Counter
from collections.abc import Sequence
from math import inf
from typing import Any

from netns.report.page.traffic import Traffic
from netns.results.result import Result
from netns.run.runner import StepRunner
from netns.topology import steps
from netns.topology.plan import Link, Node, Port
from pimd.core.io import Event
from pimd.wire.address import format_address, parse_address

_INFINITY = 1e9  # seconds; this stands for infinity, which JSON does not have
# The page shows the event "upstream", with which a router joins or leaves a tree. It also shows
# these events, each with the fields to print.
_SHOWN_FIELDS = {
    "assert": ("state", "interface"),
    "register": ("state",),
    "reservation": ("state", "reason"),
    "switch-answer": ("granted", "tree", "reason"),
    "rp": ("rp",),
}


class Timeline:
    """The history of one run, for the page.

    `spans` are the periods in which something was true, such as that a router was on a tree or a
    link was down. `changes` describe each change in words. `events` has a list for each router.
    """

    def __init__(
        self,
        runner: StepRunner,
        events: Sequence[Sequence[Event]],
        traffic: Traffic,
        result: Result,
    ) -> None:
        self._plan, self._origin = runner.plan, runner.origin
        self._node_numbers = {node: number for number, node in enumerate(self._plan.nodes.values())}
        final_rps = {(group, self._plan.nodes.get(rp)) for group, rp in result.rp.items()}
        self._rps = traffic.rps | final_rps  # each group with each RP that it has had
        self.spans: list[dict[str, Any]] = []
        self.changes: list[dict[str, Any]] = []
        rp_counts = Counter(group for group, _ in self._rps)
        # These groups had the same RP for the whole run.
        self._fixed_rps = {group: rp for group, rp in self._rps if rp and rp_counts[group] == 1}
        for group, rp in sorted(self._fixed_rps.items()):
            self._add_span("rp", rp, None, -inf, inf, group)
        for time, step in runner.history.steps:
            self._add_step(time - self._origin, step)
        stop_events: dict[Node, list[Event]] = {}
        for port_or_router, start, end in runner.history.outages():
            node, link = (
                (port_or_router.node, port_or_router.link)
                if isinstance(port_or_router, Port)
                else (port_or_router, None)
            )
            self._add_span("down", node, link, start - self._origin, end - self._origin)
            if link is None:  # a daemon stopped; this added event will end all its spans
                stop_events.setdefault(node, []).append(Event(start, "ended", {}))
        for router, router_events in zip(self._plan.routers, events, strict=True):
            self._add_router_events(
                router, sorted([*router_events, *stop_events.get(router, ())], key=lambda e: e.time)
            )
        for (port, source_address, group_address), data_periods in traffic.data_periods.items():
            source = self._node_name(format_address(source_address))
            group = format_address(group_address)
            direction = f"{port.node.name} to {port.leads_to}"
            for start, end in data_periods:
                self._add_span("data", port.node, port.link, start, end, group)
                self._add_change(start, f"data of {source} flows from {direction}", group)
                self._add_change(end, f"no more data of {source} from {direction}", group)
        self.changes.sort(key=lambda change: change["time"])

    def _add_router_events(self, router: Node, events: list[Event]) -> None:
        open_spans: dict[tuple[str, str, str], dict[str, Any]] = {}  # by event, source and group
        for event in events:
            time, fields = event.time - self._origin, event.fields
            if event.name == "ended":
                while open_spans:
                    open_spans.popitem()[1]["end"] = round(time, 6)
            if "group" not in fields or event.name not in ("upstream", *_SHOWN_FIELDS):
                continue
            key = event.name, fields.get("source", "*"), fields["group"]
            if key in open_spans:
                open_spans.pop(key)["end"] = round(time, 6)
            if span := self._open_span(router, time, event):
                open_spans[key] = span
            self._add_change(time, self._sentence(router, event), fields["group"])

    def _open_span(self, router: Node, time: float, event: Event) -> dict[str, Any] | None:
        """Start and return the span of the state that an event enters, if the page draws it."""
        fields = event.fields
        group, port = fields["group"], router.port(fields.get("interface"))
        if (event.name, fields.get("state")) == ("register", "join"):
            return self._add_span("register", router, None, time, inf, group)
        if (event.name, fields.get("state")) != ("upstream", "joined"):
            return None
        shared = fields["source"] == "*"
        if port:
            span = self._add_span(
                "shared" if shared else "source", router, port.link, time, inf, group
            )
            upstream = self._plan.node_at(parse_address(fields["neighbor"]))
            span["upstream"] = self._node_numbers[upstream] if upstream else None
            return span
        # A router that is on the shared tree without an upstream interface may be its RP.
        at_rp = shared and (group, router) in self._rps and group not in self._fixed_rps
        return self._add_span("rp", router, None, time, inf, group) if at_rp else None

    def _sentence(self, router: Node, event: Event) -> str:
        fields = event.fields
        source = fields.get("source", "*")
        tree = "the shared tree" if source == "*" else f"the tree of {self._node_name(source)}"
        if event.name != "upstream":
            shown = (
                f"{key} {self._node_name(value)}"
                for key in _SHOWN_FIELDS[event.name]
                if (value := fields.get(key))
            )
            return f"{router.name}, on {tree}: {event.name}, {', '.join(shown)}"
        if fields["state"] != "joined":
            return f"{router.name} leaves {tree}"
        if fields["neighbor"] is None:
            return f"{router.name} is on {tree}, with no upstream router"
        return f"{router.name} joins {tree} through {self._node_name(fields['neighbor'])}"

    def _add_step(self, time: float, step: steps.Step) -> None:
        group = getattr(step, "group", None)
        self._add_change(time, f"step: {self._describe(step)}", group and format_address(group))

    def _describe(self, step: steps.Step) -> str:
        match step:
            case steps.Join():
                return f"{step.host} joins"
            case steps.Leave():
                return f"{step.host} leaves"
            case steps.Send():
                return f"{step.host} starts to send" + (f" to {step.to}" if step.to else "")
            case steps.ChangeLink():
                name = self._plan.links[step.link - 1].name
                return f"link {name} " + (f"goes {step.state}" if step.state else "is changed")
            case steps.Stop():
                return f"stop {step.node}"
            case steps.Wait():
                return "wait"
        return f"{type(step).__name__.lower()} {step.router}"

    def _add_span(
        self,
        kind: str,
        node: Node,
        link: Link | None,
        start: float,
        end: float,
        group: str | None = None,
    ) -> dict[str, Any]:
        """Add and return a span: a period in which a node or its port was in the state `kind`."""
        times = {"start": round(max(start, -_INFINITY), 6), "end": round(min(end, _INFINITY), 6)}
        where = {"node": self._node_numbers[node], "link": link and link.number - 1}
        self.spans.append({"kind": kind, "group": group, **where, **times})
        return self.spans[-1]

    def _add_change(self, time: float, text: str, group: str | int | None) -> None:
        self.changes.append({"time": round(time, 6), "text": text, "group": group})

    def _node_name(self, value: object) -> object:
        """Return the node's name if the value is a node's address, and otherwise the value."""
        try:
            node = self._plan.node_at(parse_address(str(value)))
        except ValueError:
            return value
        return node.name if node else value
