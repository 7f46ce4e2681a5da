"""`pimd show reservations`."""

from typing import Any

from pimd.extensions.qos.ledger import FlowKey
from pimd.wire.address import format_address


def row(key: FlowKey, kind: str, rate: int, state: str) -> dict[str, Any]:
    source, group = key
    return {
        "source": format_address(source) if source else "*",
        "group": format_address(group),
        "kind": kind,
        "bits_per_s": rate,
        "state": state,
        "reason": None,
        "interface": None,
        "neighbor": None,
        "path": [],
    }
