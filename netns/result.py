"""What a run showed. Nothing here comes from the lab file but the names."""

from collections import Counter
from collections.abc import Iterator
from math import inf
from typing import Any

import msgspec
from msgspec import Struct

from netns.ledger import FlowKey
from netns.player import Player
from netns.topology.plan import Node
from netns.tree import Survey
from pimd.wire.address import format_address, parse_address

# Scripts may read these whether or not any router of the lab speaks them.
ALWAYS_COUNTED = ("hello", "join-prune", "register", "switch-ack", "join-nack")


class Flow(Struct, frozen=True, kw_only=True):
    """One source's packets to one group, as one receiver saw them."""

    source: str
    group: str
    receiver: str
    sent: int  # while the receiver was joined
    received: int  # the distinct ones among those
    lost: int
    duplicates: int
    delay_ms: float | None  # the median; None if nothing arrived
    path: list[str]  # the routers that the flow crosses at the end


class CrossTraffic(Struct, frozen=True, kw_only=True):
    """Unicast packets from one host to another."""

    source: str
    receiver: str
    sent: int
    received: int
    lost: int
    delay_ms: float | None


class Result(Struct, frozen=True, kw_only=True):
    flows: list[Flow]
    rp: dict[str, str]  # by group; one that has no RP is left out
    routes: dict[str, int]  # each router's forwarding entries
    messages: dict[str, int]  # sent by all routers since they first started
    reservations: list[dict[str, Any]] = []
    cross_traffic: list[CrossTraffic] = []
    failures: list[str] = []  # a sentence for each expectation that was not met

    def to_json(self) -> str:
        return msgspec.json.format(msgspec.json.encode(self), indent=2).decode()


def observe(player: Player) -> Result:
    """Read the routers' state now; then wait for the packets on their way, and count."""
    plan, survey, cutoff = player.plan, Survey(player.backend), player.backend.now()
    keys = player.ledger.flows()
    paths = {key: _path(survey, key) for key in keys if key.group in player.groups}
    routes = {router.name: len(survey.table(router)) for router in plan.routers}
    rps = {format_address(group): rp for group in player.groups if (rp := rp_name(survey, group))}
    messages = Counter(dict.fromkeys(ALWAYS_COUNTED, 0))
    for router in plan.routers:
        messages.update(player.messages(router))
    reservations = [row for router in plan.routers for row in _reservations(player, router)]
    player.settle(cutoff)
    return Result(
        flows=[_flow(player, key, path, -inf, cutoff) for key, path in paths.items()],
        rp=rps,
        routes=routes,
        messages=dict(messages),
        reservations=reservations,
        cross_traffic=[_cross_traffic(player, key, cutoff) for key in keys if key not in paths],
    )


def observe_flows(player: Player, keys: list[FlowKey], since: float) -> list[Flow]:
    """The same for some flows, counting the packets sent from a time on."""
    cutoff, survey = player.backend.now(), Survey(player.backend)
    paths = {key: _path(survey, key) for key in keys}
    player.settle(cutoff)
    return [_flow(player, key, path, since, cutoff) for key, path in paths.items()]


def rp_name(survey: Survey, group: int) -> str | None:
    """The RP's name, or its address if that is no node's."""
    address = survey.rp(group)
    if address is None:
        return None
    node = survey.plan.node_at(address)
    return node.name if node else format_address(address)


def _reservations(player: Player, router: Node) -> Iterator[dict[str, Any]]:
    """What a router has booked on its links, by the node or LAN that each booking is for."""
    if not (router.kind == "pimd" and router.config.qos.enabled):
        return
    rows = player.backend.show(router, "reservations")
    for row in rows if isinstance(rows, list) else ():
        if port := router.port(row["interface"]):
            neighbor = row["neighbor"] and player.plan.node_at(parse_address(row["neighbor"]))
            ends = {"from": router.name, "to": neighbor.name if neighbor else port.leads_to}
            yield ends | {key: row[key] for key in ("group", "bits_per_s")}


def _path(survey: Survey, key: FlowKey) -> list[str]:
    nodes = survey.plan.nodes
    return survey.source_tree(nodes[key.source].address, key.group).path(nodes[key.receiver])


def _flow(player: Player, key: FlowKey, path: list[str], since: float, until: float) -> Flow:
    tally = player.ledger.tally(key, since, until)
    return Flow(
        source=key.source,
        group=format_address(key.group),
        receiver=key.receiver,
        sent=tally.sent,
        received=tally.received,
        lost=tally.sent - tally.received,
        duplicates=tally.duplicates,
        delay_ms=_milliseconds(tally.delay),
        path=path,
    )


def _cross_traffic(player: Player, key: FlowKey, until: float) -> CrossTraffic:
    tally = player.ledger.tally(key, -inf, until)
    return CrossTraffic(
        source=key.source,
        receiver=key.receiver,
        sent=tally.sent,
        received=tally.received,
        lost=tally.sent - tally.received,
        delay_ms=_milliseconds(tally.delay),
    )


def _milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else round(seconds * 1000, 3)
