"""A lab file's `expect`: what the result must show for the run to pass.

An expectation holds for every flow that it selects. It cannot pass for want of evidence: one that
selects no flow, or a flow of which nothing was sent, fails unless that is just what it expects.
"""

from collections.abc import Iterable, Iterator
from math import inf
from typing import TYPE_CHECKING, Annotated, Any

from msgspec import Meta, Struct

from netns.topology.plan import Plan
from netns.topology.reader import Reader
from pimd.config.errors import KeyPath
from pimd.config.model import Group
from pimd.wire.address import format_address

if TYPE_CHECKING:
    from netns.result import Flow, Result

_FIGURES = ("sent", "received", "lost", "duplicates", "delay_ms")
_Figure = Annotated[float, Meta(ge=0)]


class Bounds(Struct, frozen=True, kw_only=True):
    min: _Figure = 0.0
    max: _Figure = inf

    def __str__(self) -> str:
        low, high = f"{self.min:.12g}", f"{self.max:.12g}"
        if self.min == self.max:
            return low
        if self.max == inf:
            return f"at least {low}"
        return f"{low} to {high}" if self.min else f"at most {high}"


class _Written(Struct, frozen=True, kw_only=True):
    receiver: str | None = None
    group: Group | None = None
    source: str | None = None
    sent: Any = None
    received: Any = None
    lost: Any = None
    duplicates: Any = None
    delay_ms: Any = None
    path: tuple[str, ...] | None = None
    rp: str | None = None


class Expectation(Struct, frozen=True, kw_only=True):
    place: str
    selects: dict[str, str]  # fields of a flow, and the values that they must have to be judged
    figures: dict[str, Bounds]
    path: list[str] | None
    rp: str | None


def read(reader: Reader, plan: Plan, data: Any, path: KeyPath) -> Expectation:
    written: _Written = reader.convert(data, _Written, path)
    selects = {
        key: reader.host(plan, name, (*path, key)).name
        for key, name in (("receiver", written.receiver), ("source", written.source))
        if name is not None
    }
    if written.group:
        selects["group"] = format_address(written.group)
    for position, name in enumerate(written.path or ()):
        reader.router(plan, name, (*path, "path", position))
    if written.rp is not None:
        reader.router(plan, written.rp, (*path, "rp"))
        if not written.group:
            reader.fail((*path, "rp"), "an RP serves a group; name the group too")
    figures = {
        key: _bounds(reader, value, (*path, key))
        for key in _FIGURES
        if (value := getattr(written, key)) is not None
    }
    if not figures and written.path is None and written.rp is None:
        reader.fail(path, f"nothing is expected; add one of {', '.join(_FIGURES)}, path, rp")
    route = None if written.path is None else list(written.path)
    place = reader.place(path)
    return Expectation(place=place, selects=selects, figures=figures, path=route, rp=written.rp)


def failures(expectations: Iterable[Expectation], result: "Result") -> list[str]:
    return [f"{one.place}: {cause}" for one in expectations for cause in _judge(one, result)]


def _bounds(reader: Reader, value: Any, path: KeyPath) -> Bounds:
    if isinstance(value, str) and value.startswith(("<", ">")):
        bound = "max" if value[0] == "<" else "min"
        reader.fail(path, f'"{value}" is not a number; write {{{bound}: {value.lstrip("<>= ")}}}')
    if not isinstance(value, dict):
        exact = reader.convert(value, _Figure, path)
        return Bounds(min=exact, max=exact)
    bounds: Bounds = reader.convert(value, Bounds, path)
    if not value or bounds.min > bounds.max:
        reader.fail(path, "give min, max, or both with min the smaller")
    return bounds


def _judge(expected: Expectation, result: "Result") -> Iterator[str]:
    if expected.rp is not None:
        group = expected.selects["group"]
        if (rp := result.rp.get(group)) != expected.rp:
            yield f"the RP of {group} is {rp or 'unknown'}, expected {expected.rp}"
    if not expected.figures and expected.path is None:
        return
    flows = [
        flow
        for flow in result.flows
        if all(getattr(flow, key) == value for key, value in expected.selects.items())
    ]
    if not flows and not _expects_silence(expected):
        wanted = ", ".join(f"{key} {value}" for key, value in expected.selects.items())
        yield f"there was no flow{wanted and ' with '}{wanted}; it takes a join and a send"
    for flow in flows:
        for cause in _judge_flow(expected, flow):
            yield f"{flow.source} to {flow.receiver} on {flow.group}: {cause}"


def _judge_flow(expected: Expectation, flow: "Flow") -> Iterator[str]:
    if expected.figures and not flow.sent and not _expects_silence(expected):
        yield "nothing was sent while the receiver was joined"
        return
    for key, bounds in expected.figures.items():
        value = getattr(flow, key)
        if value is None or not bounds.min <= value <= bounds.max:
            yield f"{key} is {'unknown' if value is None else value}, expected {bounds}"
    if expected.path is not None and flow.path != expected.path:
        yield f"path is [{', '.join(flow.path)}], expected [{', '.join(expected.path)}]"


def _expects_silence(expected: Expectation) -> bool:
    nothing = Bounds(max=0)
    return nothing in (expected.figures.get("sent"), expected.figures.get("received"))
