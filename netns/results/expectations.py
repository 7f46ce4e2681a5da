"""Checks a result against the lab file's expectations.

A flow here is a `Flow`: one source's packets to one group, at one receiver. An expectation selects
flows by `source`, `group` and `receiver`, and must hold for each of them. It fails if it selects no
flow, or a flow in which nothing was sent. Only `sent: 0` and `received: 0` pass in these two cases.
"""

from collections.abc import Iterable, Iterator

from netns.results.result import RP_SEPARATOR, Flow, Result
from netns.topology.expectations import Bounds, Expectation


def failures(expectations: Iterable[Expectation], result: Result) -> list[str]:
    """Return a sentence for each way in which the result does not meet an expectation."""
    return [
        f"{expected.place}: {cause}"
        for expected in expectations
        for cause in _check(expected, result)
    ]


def _check(expected: Expectation, result: Result) -> Iterator[str]:
    if expected.rp is not None:
        group = expected.selects["group"]
        rp = result.rp.get(group)
        if not (rp and expected.rp in (rp, *rp.split(RP_SEPARATOR))):
            yield f"the RP of {group} is {rp or 'unknown'}, expected {expected.rp}"
    if not expected.figures and expected.path is None:
        return
    flows = [
        flow
        for flow in result.flows
        if all(getattr(flow, key) == value for key, value in expected.selects.items())
    ]
    if not flows and not _expects_no_packets(expected):
        selection = ", ".join(f"{key} {value}" for key, value in expected.selects.items())
        missing = f"flow with {selection}" if selection else "flow"
        yield f"there was no {missing}; a flow needs a join and a send"
    for flow in flows:
        for cause in _check_flow(expected, flow):
            yield f"{flow.source} to {flow.receiver} on {flow.group}: {cause}"


def _check_flow(expected: Expectation, flow: Flow) -> Iterator[str]:
    if expected.figures and not flow.sent and not _expects_no_packets(expected):
        yield "nothing was sent while the receiver was joined"
        return
    for key, bounds in expected.figures.items():
        value = getattr(flow, key)
        if value is None or not bounds.min <= value <= bounds.max:
            yield f"{key} is {'unknown' if value is None else value}, expected {bounds}"
    if expected.path is not None and flow.path != expected.path:
        yield f"path is [{', '.join(flow.path)}], expected [{', '.join(expected.path)}]"


def _expects_no_packets(expected: Expectation) -> bool:
    nothing = Bounds(max=0)
    return nothing in (expected.figures.get("sent"), expected.figures.get("received"))
