"""Reads a lab file's `expect` section, which says what the result must show for a run to pass.

`netns.results.expectations` checks the expectations against a result.
"""

from math import inf
from typing import Annotated, Any

from msgspec import Meta, Struct

from netns.topology.plan import Plan
from netns.topology.reader import Reader
from pimd.config.errors import KeyPath
from pimd.config.model import Group
from pimd.wire.address import format_address

_MEASUREMENTS = ("sent", "received", "lost", "duplicates", "delay_ms")
_Measurement = Annotated[float, Meta(ge=0)]


class Bounds(Struct, frozen=True, kw_only=True):
    """An inclusive range that a measured value must lie in."""

    min: _Measurement = 0.0
    max: _Measurement = inf

    def __str__(self) -> str:
        low, high = f"{self.min:.12g}", f"{self.max:.12g}"
        if self.min == self.max:
            return low
        if self.max == inf:
            return f"at least {low}"
        return f"{low} to {high}" if self.min else f"at most {high}"


class _WrittenExpectation(Struct, frozen=True, kw_only=True):
    """An expectation as the lab file writes it, before its names and bounds are validated."""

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
    """One validated entry of `expect`."""

    place: str  # its position in the lab file, for messages
    selects: dict[str, str]  # the `source`, `group` and `receiver` of the flows to check, if given
    figures: dict[str, Bounds]  # the allowed range of each measurement, such as "lost"
    path: list[str] | None  # the routers that each flow must cross, in order
    rp: str | None  # the router that must be the group's RP


def read(reader: Reader, plan: Plan, data: Any, path: KeyPath) -> Expectation:
    """Validate one entry of `expect` against the plan. `path` is its position in the file."""
    written: _WrittenExpectation = reader.convert(data, _WrittenExpectation, path)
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
        for key in _MEASUREMENTS
        if (value := getattr(written, key)) is not None
    }
    if not figures and written.path is None and written.rp is None:
        reader.fail(path, f"nothing is expected; add one of {', '.join(_MEASUREMENTS)}, path, rp")
    expected_path = None if written.path is None else list(written.path)
    place = reader.place(path)
    return Expectation(
        place=place, selects=selects, figures=figures, path=expected_path, rp=written.rp
    )


def _bounds(reader: Reader, value: Any, path: KeyPath) -> Bounds:
    """Read an exact number, or a mapping with `min` and `max`."""
    if isinstance(value, str) and value.startswith(("<", ">")):
        bound = "max" if value[0] == "<" else "min"
        reader.fail(path, f'"{value}" is not a number; write {{{bound}: {value.lstrip("<>= ")}}}')
    if not isinstance(value, dict):
        exact = reader.convert(value, _Measurement, path)
        return Bounds(min=exact, max=exact)
    bounds: Bounds = reader.convert(value, Bounds, path)
    if not value or bounds.min > bounds.max:
        reader.fail(path, "give min, max, or both; min must not exceed max")
    return bounds
