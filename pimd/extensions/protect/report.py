"""The rows of `pimd show protect`, and the sentences of `pimd explain`."""

from collections.abc import Iterator
from typing import Any

from pimd.core.interfaces import Peer
from pimd.core.sm.flow import Flow
from pimd.extensions.protect.alternates import Against, Alternate, Obstacle
from pimd.extensions.protect.protection import Protection
from pimd.extensions.protect.settings import ProtectSettings
from pimd.extensions.protect.silence import SAMPLES_PER_TIMEOUT
from pimd.wire.address import format_address

_CAUSES = {
    Obstacle.NOT_JOINED: "nobody downstream wants it",
    Obstacle.CONNECTED: "its source is directly connected",
    Obstacle.NO_PRIMARY: "there is no PIM neighbour toward its source",
    Obstacle.SHARED_TREE: "it has not switched to its source's tree; see spt.policy",
    Obstacle.RESERVED: "it has a reserved path, and a second path would have no reservation",
    Obstacle.LIMIT: "too many flows are; raise limits.protected_flows",
    Obstacle.MOVING: "it is changing its path",
    Obstacle.NO_NEIGHBOR: "no other link has a PIM neighbour",
    Obstacle.LOOP: "the other neighbours reach the source through this router",
    Obstacle.SAME_LINK: "the second path would cross the link of the first",
    Obstacle.NO_LINK_STATE: (
        "the route has no second next hop, and the link state shows no second path; "
        "all routers on both paths must flood it, which protect.groups turns on"
    ),
    Obstacle.COSTS_DIFFER: (
        "the unicast route is not a shortest path in the link state; "
        "set each interface's cost to its cost in the routing protocol"
    ),
    Obstacle.NOT_CLOSER: (
        "this router has no members, and no other neighbour is closer to the source than it is"
    ),
    Obstacle.BOUNDARY: "the second path begins at a boundary of the group",
    Obstacle.LAN: "the second path begins on a LAN, where its Join could cause Asserts",
    Obstacle.OUTGOING: "the second path begins on a link to which this router forwards the flow",
}
_FAILURES: dict[Against, str] = {
    "path": "any one link or router between the source's router and this one",
    "node": "the first of these neighbours, or of the link to it; further upstream the paths meet",
    "link": "the link to the first of these neighbours; both paths may cross that neighbour",
}


def row(flow: Flow, status: Protection | Obstacle) -> dict[str, Any]:
    outcome = _outcome(status)
    protection = status if isinstance(status, Protection) else None
    alternate = outcome if isinstance(outcome, Alternate) else None
    primary = protection.primary if protection else flow.path.peer
    secondary = protection.secondary if protection else None
    return {
        "source": format_address(flow.source),
        "group": format_address(flow.group),
        "protected": alternate is not None,
        "against": alternate.against if alternate else None,
        "primary": primary.interface.name if primary else None,
        "secondary": secondary.interface.name if secondary else None,
        "found_by": alternate.found_by if alternate else None,
        "method": ("merge" if protection.merges else "counters")
        if protection and secondary
        else None,
        "reason": outcome.value if isinstance(outcome, Obstacle) else None,
    }


def explain(flow: Flow, status: Protection | Obstacle) -> Iterator[str]:
    name, outcome = format_address(flow.source), _outcome(status)
    if isinstance(outcome, Obstacle):
        yield f"The flow from {name} is not protected, because {_CAUSES[outcome]}."
    if isinstance(status, Obstacle) or status.secondary is None:
        return
    neighbors = f"{_text(status.primary)} and {_text(status.secondary)}"
    if isinstance(outcome, Obstacle):
        yield f"It stays joined through {neighbors}, until the first is seen to deliver."
        return
    yield (
        f"The flow from {name} is joined through {neighbors}. "
        f"It is protected against a failure of {_FAILURES[outcome.against]}."
    )
    if not status.merges:
        timeout = ProtectSettings.of(flow.tib.context.config).timeout
        longest = timeout * (1 + 3 / SAMPLES_PER_TIMEOUT)
        yield (
            f"The forwarding plane cannot merge the two, and uses {status.active.interface.name}. "
            f'A silent failure loses about {longest * 1000:.0f} ms; forwarding = "ebpf" loses '
            "nothing."
        )


def _outcome(status: Protection | Obstacle) -> Alternate | Obstacle:
    """The alternate that is joined, or the reason why none is."""
    if isinstance(status, Obstacle):
        return status
    choice = status.choice
    is_waiting = isinstance(choice, Alternate) and choice.peer != status.secondary
    return Obstacle.MOVING if is_waiting else choice


def _text(peer: Peer) -> str:
    return f"{format_address(peer.address)} on {peer.interface.name}"
