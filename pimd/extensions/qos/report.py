"""Describes reservations for `pimd show reservations` and `pimd explain`."""

from collections.abc import Iterator
from typing import Any

from pimd.extensions.qos.admission import FlowKey
from pimd.extensions.qos.reservation import Reservation
from pimd.wire.address import ANY, format_address

_EXPLANATIONS: dict[str | None, str] = {
    "no-bandwidth": "a link on the path has too little bandwidth available",
    "no-path": "the link state shows no path with that much bandwidth available",
    "loop": "the path would form a loop",
    "no-answer": "a router on the path did not answer",
    "path-lost": "a link or a router on the path has failed",
    "not-allowed": "a boundary or a limit on the path does not allow the group, "
    "or an Assert has given a LAN to a router that cannot reserve it",
    "other-border": "the border routers did not agree on an exit from the domain",
}


def row(key: FlowKey, kind: str, rate: int, state: str) -> dict[str, Any]:
    """A row of `pimd show reservations`. The caller fills in the fields that are empty here."""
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


def rows(reservation: Reservation) -> Iterator[dict[str, Any]]:
    """A row for our own members' request, and a row for each rate on an outgoing interface."""
    key = reservation.key
    if reservation.request and (status := reservation.status()):
        path = list(map(format_address, reservation.path)) if status.state == "reserved" else []
        details = {"reason": status.reason, "path": path}
        yield row(key, "request", reservation.request.rate, status.state) | details
    for interface, neighbor, rate, confirmed in list(reservation.downstream_requests()):
        where = {"interface": interface.name, "neighbor": neighbor and format_address(neighbor)}
        yield row(key, "link", rate, "reserved" if confirmed else "pending") | where


def unenforced_row(interface: str) -> dict[str, Any]:
    """The row for an interface that refuses all reservations, because it cannot enforce them."""
    details = {"group": "*", "reason": "not-enforced", "interface": interface}
    return row((ANY, ANY), "interface", 0, "refused") | details


def explain(reservation: Reservation) -> Iterator[str]:
    """Say whether our own members' request is reserved, and give the reason for a refusal."""
    if not (reservation.request and (status := reservation.status())):
        return
    source = format_address(reservation.key[0])
    subject = f"The reservation of {reservation.request.rate:,} bit/s from {source}"
    if status.state == "reserved":
        path = ", ".join(map(format_address, reservation.path))
        yield f"{subject} is confirmed, through the routers {path}."
    elif status.state == "pending":
        yield f"{subject} is waiting for an answer from upstream."
    else:
        why = _EXPLANATIONS.get(status.reason, "this router does not know that reason")
        yield f"{subject} was refused ({status.reason}): {why}."
        yield "The flow is on best effort until a later try succeeds."
