"""The result of a run, and the functions that measure it.

Every value is measured in the running network. Only the names are taken from the lab file.
"""

from collections import Counter
from collections.abc import Iterator
from math import inf
from typing import Any

import msgspec
from msgspec import Struct

from netns.results.trees import NetworkState
from netns.run.packet_log import FlowKey
from netns.run.runner import StepRunner
from netns.topology.plan import Node
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import format_address, parse_address

# These message types are in every result, even with a count of 0, so that scripts can rely on them.
ALWAYS_COUNTED = ("hello", "join-prune", "register", "switch-ack", "join-nack")
RP_SEPARATOR = ", "  # between the names of an Anycast-RP set's members


class Flow(Struct, frozen=True, kw_only=True):
    """One source's packets to one group, as one receiver saw them."""

    source: str
    group: str
    receiver: str
    sent: int  # packets sent while the receiver was joined
    received: int  # how many of those arrived, not counting duplicates
    lost: int
    duplicates: int
    delay_ms: float | None  # the median; None if nothing arrived
    path: list[str]  # the routers that the flow crosses at the end of the run


class CrossTraffic(Struct, frozen=True, kw_only=True):
    """Unicast packets from one host to another."""

    source: str
    receiver: str
    sent: int
    received: int
    lost: int
    delay_ms: float | None


class Result(Struct, frozen=True, kw_only=True):
    """Everything that was measured in a run. `pimlab run --json` prints it."""

    flows: list[Flow]
    rp: dict[str, str]  # the RP's name, by group; a group without an RP is left out
    routes: dict[str, int]  # the number of forwarding entries in each router
    messages: dict[str, int]  # the number sent by all routers, by type; a restart resets nothing
    reservations: list[dict[str, Any]] = []  # each has from, to, group and bits_per_s
    cross_traffic: list[CrossTraffic] = []
    failures: list[str] = []  # a sentence for each expectation that was not met

    def to_json(self) -> str:
        return msgspec.json.format(msgspec.json.encode(self), indent=2).decode()


def observe(runner: StepRunner) -> Result:
    """Read the routers' state, wait for the packets in flight, and count the packets."""
    plan, network, end_time = runner.plan, NetworkState(runner.backend), runner.backend.now()
    keys = runner.packet_log.flows()
    # Only multicast flows get a path. The other keys are unicast cross traffic, for which
    # `key.group` holds the receiver's address.
    paths = {key: _path(network, key) for key in keys if key.group in runner.groups}
    routes = {router.name: len(network.table(router)) for router in plan.routers}
    rps = {format_address(group): rp for group in runner.groups if (rp := rp_name(network, group))}
    messages = Counter(dict.fromkeys(ALWAYS_COUNTED, 0))
    for router in plan.routers:
        messages.update(runner.messages(router))
    reservations = [row for router in plan.routers for row in _reservations(runner, router)]
    runner.wait_for_packets(end_time)
    return Result(
        flows=[_flow(runner, key, path, -inf, end_time) for key, path in paths.items()],
        rp=rps,
        routes=routes,
        messages=dict(messages),
        reservations=reservations,
        cross_traffic=[_cross_traffic(runner, key, end_time) for key in keys if key not in paths],
    )


def observe_flows(runner: StepRunner, keys: list[FlowKey], since: float) -> list[Flow]:
    """Measure some flows as `observe` does, counting only the packets sent from `since` on.

    `since` is a time on the backend's clock.
    """
    end_time, network = runner.backend.now(), NetworkState(runner.backend)
    paths = {key: _path(network, key) for key in keys}
    runner.wait_for_packets(end_time)
    return [_flow(runner, key, path, since, end_time) for key, path in paths.items()]


def rp_name(network: NetworkState, group: int) -> str | None:
    """Return the name of the group's RP, or its address if no node has that address.

    For an Anycast-RP set, return the names of its routers that serve the group, as in "r2, r4".
    """
    address = network.rp(group)
    if address is None:
        return None
    names = (router.name for router in network.rp_routers(group))
    return RP_SEPARATOR.join(names) or format_address(address)


def _reservations(runner: StepRunner, router: Node) -> Iterator[dict[str, Any]]:
    """Yield the reservations on a router's links, each with the node or LAN that it leads to."""
    if not (router.kind == "pimd" and QosSettings.of(router.config).enabled):
        return
    rows = runner.backend.show(router, "reservations")
    for row in rows if isinstance(rows, list) else ():
        if row["kind"] == "link" and (port := router.port(row["interface"])):
            neighbor = row["neighbor"] and runner.plan.node_at(parse_address(row["neighbor"]))
            ends = {"from": router.name, "to": neighbor.name if neighbor else port.leads_to}
            yield ends | {key: row[key] for key in ("group", "bits_per_s")}


def _path(network: NetworkState, key: FlowKey) -> list[str]:
    nodes = network.plan.nodes
    source = nodes[key.source].address_for(key.group)
    return network.source_tree(source, key.group).path(nodes[key.receiver])


def _flow(runner: StepRunner, key: FlowKey, path: list[str], since: float, until: float) -> Flow:
    totals = runner.packet_log.totals(key, since, until)
    return Flow(
        source=key.source,
        group=format_address(key.group),
        receiver=key.receiver,
        sent=totals.sent,
        received=totals.received,
        lost=totals.sent - totals.received,
        duplicates=totals.duplicates,
        delay_ms=_milliseconds(totals.delay),
        path=path,
    )


def _cross_traffic(runner: StepRunner, key: FlowKey, until: float) -> CrossTraffic:
    totals = runner.packet_log.totals(key, -inf, until)
    return CrossTraffic(
        source=key.source,
        receiver=key.receiver,
        sent=totals.sent,
        received=totals.received,
        lost=totals.sent - totals.received,
        delay_ms=_milliseconds(totals.delay),
    )


def _milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else round(seconds * 1000, 3)
