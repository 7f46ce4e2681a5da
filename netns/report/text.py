"""Formats a result as the text that `pimlab run` prints."""

from collections.abc import Iterator, Sequence

from rich.cells import cell_len

from netns.results.result import Flow, Result
from netns.topology import steps
from netns.topology.file import Scenario
from netns.topology.plan import Plan
from pimd.config.units import format_rate
from pimd.wire.address import format_address

# If more routers than this have forwarding entries, only the total number is printed.
_MAX_LISTED_ROUTERS = 12


def report(scenario: Scenario, result: Result) -> str:
    """Format the whole report: flows, RPs, routes, messages, hints and expectations."""
    parts = [f"{scenario.plan.name}: {size(scenario.plan)}"]
    if result.flows:
        parts.append(flows(result))
    if result.cross_traffic:
        rows = [
            [
                stream.source,
                stream.receiver,
                stream.sent,
                stream.received,
                stream.lost,
                delay(stream.delay_ms),
            ]
            for stream in result.cross_traffic
        ]
        parts.append(table(["unicast from", "to", "sent", "received", "lost", "delay"], rows))
    summary = {
        "RP": ", ".join(f"{rp} for {group}" for group, rp in result.rp.items()),
        "routes": _routes(result.routes),
        "reserved": ", ".join(
            f"{format_rate(row['bits_per_s'])} {row['from']} > {row['to']} for {row['group']}"
            for row in result.reservations
        ),
        "messages": ", ".join(f"{n} {name}" for name, n in result.messages.items() if n),
    }
    parts.append("\n".join(f"{label:<9} {text}" for label, text in summary.items() if text))
    if notes := list(dict.fromkeys(_notes(scenario, result))):
        parts.append("\n".join(f"note: {note}" for note in notes))
    if result.failures:
        parts.append("\n".join(f"FAILED {failure}" for failure in result.failures))
    elif scenario.expect:
        parts.append(f"passed: {counted(len(scenario.expect), 'expectation')}")
    return "\n\n".join(parts) + "\n"


def flows(result: Result) -> str:
    heading = ["source", "group", "receiver", "sent", "received", "lost", "duplicates", "delay"]
    return table([*heading, "path"], [_row(flow) for flow in result.flows])


def table(heading: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Format aligned columns, with numbers to the right. Lines are not wrapped, so grep works."""
    lines = [list(heading), *([str(cell) for cell in row] for row in rows)]
    for column in range(len(heading)):
        width = max(cell_len(line[column]) for line in lines)
        numeric = bool(rows) and all(isinstance(row[column] or 0, int | float) for row in rows)
        for line in lines:
            padding = " " * (width - cell_len(line[column]))
            line[column] = padding + line[column] if numeric else line[column] + padding
    return "\n".join("  ".join(line).rstrip() for line in lines)


def size(plan: Plan) -> str:
    """Describe a network's size, as in "3 routers, 2 hosts, 4 links"."""
    parts = {"router": len(plan.routers), "host": len(plan.hosts), "link": len(plan.links)}
    return ", ".join(counted(count, noun) for noun, count in parts.items())


def counted(count: int, noun: str) -> str:
    """Format a count with its noun, as in "1 packet" or "2 packets"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _row(flow: Flow) -> list[object]:
    counts = [flow.sent, flow.received, flow.lost, flow.duplicates]
    path = " > ".join(flow.path) or "-"
    return [flow.source, flow.group, flow.receiver, *counts, delay(flow.delay_ms), path]


def delay(milliseconds: float | None) -> str:
    return "-" if milliseconds is None else f"{milliseconds:.1f} ms"


def _routes(routes: dict[str, int]) -> str:
    with_entries = {name: count for name, count in routes.items() if count}
    if len(with_entries) > _MAX_LISTED_ROUTERS:
        return f"{sum(with_entries.values()):,} on {len(with_entries):,} of {len(routes):,} routers"
    return ", ".join(f"{count} on {name}" for name, count in with_entries.items()) or "none"


def _notes(scenario: Scenario, result: Result) -> Iterator[str]:
    """Yield hints about mistakes in the lab file that may explain why a receiver got nothing."""
    receiving = {(flow.receiver, flow.group) for flow in result.flows if flow.received}
    sent_to = {step.group for step in scenario.steps if isinstance(step, steps.Send)}
    for step in scenario.steps:
        if not isinstance(step, steps.Join) or (step.host, format_address(step.group)) in receiving:
            continue
        group, ssm = format_address(step.group), scenario.plan.routers[0].config.is_ssm(step.group)
        if step.group not in sent_to:
            yield f"no step sends to {group}"
        elif step.source is None and ssm:
            yield f"{group} is in the SSM range, so {step.host}'s join needs a source"
        elif step.source is None and group not in result.rp:
            yield f"{group} has no RP; name one, as rp: {scenario.plan.routers[0].name}"
    if not scenario.steps:
        yield "this lab has no steps; add some, or explore it with `pimlab up`"
