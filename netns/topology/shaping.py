"""Reads a link's impairments, each written as one value for all directions or as a list.

A list has one value for each node on the link, in the order in which the nodes are written. Each
value applies to the packets that its node sends. `Impairment` (plan.py) describes the fields.
"""

from typing import Annotated, Any

from msgspec import Meta, Struct

from netns.topology.reader import Reader
from pimd.config.errors import KeyPath

_Delay = Annotated[float, Meta(ge=0, le=60, extra={"unit": "duration"})]
_TYPES: dict[str, Any] = {
    "delay": _Delay,
    "jitter": _Delay,
    "rate": Annotated[float, Meta(ge=1e3, le=1e13, extra={"unit": "rate"})],
    "queue": Annotated[int, Meta(ge=1, le=100_000)],
    "loss": Annotated[float, Meta(ge=0, le=1, extra={"unit": "fraction"})],
    "mtu": Annotated[int, Meta(ge=68, le=65535)],
    "cost": Annotated[int, Meta(ge=1, le=65535)],
}


class Shaping(Struct, frozen=True, kw_only=True):
    """The impairment keys of a link or a `link` step, before they are validated."""

    delay: Any = None
    jitter: Any = None
    rate: Any = None
    queue: Any = None
    loss: Any = None
    mtu: Any = None
    cost: Any = None

    def read(self, reader: Reader, node_count: int, path: KeyPath) -> list[dict[str, Any]]:
        """Return, for each node on the link, the fields of `Impairment` that are given."""
        changes: list[dict[str, Any]] = [{} for _ in range(node_count)]
        for key in _TYPES:
            written = getattr(self, key)
            if written is None:
                continue
            if not isinstance(written, list):
                values = [_value(reader, key, written, (*path, key))] * node_count
            elif len(written) == node_count:
                values = [_value(reader, key, v, (*path, key, i)) for i, v in enumerate(written)]
            else:
                reader.fail(
                    (*path, key),
                    f"{len(written)} values for {node_count} ends; give one, or one for each end",
                )
            for change, value in zip(changes, values, strict=True):
                change[key] = value
        return changes


def _value(reader: Reader, key: str, written: Any, path: KeyPath) -> Any:
    if key == "rate" and written == "unlimited":
        return None
    return reader.convert(written, _TYPES[key], path)
