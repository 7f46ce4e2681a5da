"""`pimd show`: the router's state as rows of JSON values. Times are in seconds.

A topic is what the command shows, such as `neighbors`. Its generator first copies the keys of the
router's table, and then builds one row at a time. The router can therefore keep running between two
rows of a large table.
"""

from collections.abc import Callable, Iterable, Iterator
from math import inf
from typing import Any

from pimd.config.errors import quoted, suggestion
from pimd.core.interfaces import Interface
from pimd.core.io import FlowCount
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.core.sm.group import Group
from pimd.core.sm.tree import Tree
from pimd.core.timers import Timer
from pimd.wire import membership as wire_membership
from pimd.wire import pim
from pimd.wire.address import Address, format_address

Row = dict[str, Any]


def show(
    router: Router, topic: str, group: Address | None = None, others: Iterable[str] = ()
) -> Iterator[Row] | Row:
    """Return the rows of a topic, or a single dictionary for `counters`.

    `group` restricts the topics `groups`, `routes`, `asserts` and `rp` to one group.

    An unknown topic raises a ValueError that lists the known ones. That list includes `others`,
    which are the topics that the caller handles itself.
    """
    router.tib.settle()
    if topic == "counters":
        return _counters(router)
    if topic in _ROWS:
        return _ROWS[topic](router, group)
    for extension in router.hooks.all:
        if topic in extension.topics:
            return extension.show(topic)
    known = [*TOPICS, *(topic for e in router.hooks.all for topic in e.topics), *others]
    hint = suggestion(topic, known) or f"; there are {', '.join(known)}"
    raise ValueError(f"no topic {quoted(topic)}{hint}")


def _counters(router: Router) -> Row:
    context = router.context
    extension_messages = (
        name
        for extension in router.hooks.all
        for name in (*(kind.name for kind in extension.message_types), *extension.counters)
    )
    # Every known message is listed, even if its count is 0.
    zeros = dict.fromkeys(
        [*pim.NAMES, *wire_membership.names(router.family), *extension_messages], 0
    )
    return {
        "sent": zeros | context.sent,
        "received": zeros | context.received,
        "dropped": dict(sorted(context.dropped.items())),
    }


def _neighbors(router: Router, _: Address | None) -> Iterator[Row]:
    for interface in router.interfaces:
        for neighbor in interface.neighbors:
            yield {
                "interface": interface.name,
                "address": format_address(neighbor.address),
                "dr": interface.neighbors.dr == neighbor.address,
                "dr_priority": neighbor.hello.dr_priority,
                "uptime": round(router.context.now() - neighbor.since, 1),
                "expires": _seconds_left(neighbor.liveness),
                "generation_id": neighbor.hello.generation_id,
                "secondary": [format_address(address) for address in neighbor.hello.addresses],
            }


def _interfaces(router: Router, _: Address | None) -> Iterator[Row]:
    links = {link.name: link for link in router.interfaces.links.values()}
    for name, config in router.context.config.interfaces.items():
        link = links.get(name)
        interface = router.interfaces.get(link.index) if link else None
        querier = interface.members.igmp.querier if interface and interface.members.igmp else None
        if interface:
            state = "up"
        elif link:
            state = "no-address" if link.up else "down"
        else:
            state = "missing"
        yield {
            "name": name,
            "state": state,
            "address": _address_text(interface.address if interface else None),
            "dr": _address_text(interface.neighbors.dr if interface else None),
            "dr_priority": config.dr_priority,
            "neighbors": len(interface.neighbors) if interface else 0,
            "querier": _address_text(querier),
            "passive": config.passive,
            "mtu": link.mtu if link else None,
        }


def _groups(router: Router, group: Address | None) -> Iterator[Row]:
    for interface in router.interfaces:
        members = interface.members
        for row in members.igmp.show() if members.igmp else ():
            if group is None or row["group"] == format_address(group):
                yield row | {"static": False}
        for address, membership in list(members.static.items()):
            if group in (None, address):
                yield {
                    "interface": interface.name,
                    "group": format_address(address),
                    "mode": "exclude" if membership.any_source else "include",
                    "sources": [format_address(source) for source in sorted(membership.included)],
                    "static": True,
                }


def _trees(router: Router, group: Address | None) -> Iterator[Group | Flow]:
    """Yield each group's (*,G) if it has Joins, Asserts or members, and then all its (S,G)."""
    groups = router.tib.groups
    for address in sorted(groups) if group is None else [group]:
        if star_g := groups.get(address):
            if (
                star_g.joins
                or star_g.asserts
                or any(map(star_g.local_receiver_include, star_g.members))
            ):
                yield star_g
            for source in sorted(star_g.flows):
                if flow := star_g.flows.get(source):
                    yield flow


def _routes(router: Router, group: Address | None) -> Iterator[Row]:
    """Yield the rows of `pimd show routes`, one for each (*,G) and (S,G)."""

    def names(indexes: Iterable[int]) -> list[str]:
        return [router.interfaces.name(index) for index in sorted(indexes)]

    for tree in _trees(router, group):
        flow = tree if isinstance(tree, Flow) else None
        star_g = tree.star_g if isinstance(tree, Flow) else tree
        entry = flow.entry if flow else None
        count = (entry and router.tib.meter(tree.source, tree.group)) or FlowCount()
        # Until its SPT bit is set, a source's packets come down the shared tree.
        on_rpt = entry and star_g.path.interface and entry.iif == star_g.path.interface.index
        upstream_tree: Tree = star_g if flow and on_rpt and not flow.spt_bit else tree
        iif = entry.iif if entry else _index(tree.path.interface)
        olist = flow.inherited_olist() if flow else star_g.immediate_olist()
        peer = upstream_tree.rpf_prime()
        yield {
            "source": format_address(tree.source) if flow else "*",
            "group": format_address(tree.group),
            "rp": _address_text(star_g.rp),
            "iif": router.interfaces.name(iif) if iif else None,
            "upstream": _address_text(peer.address if peer else None),
            "oifs": names(entry.oifs if entry else olist - {iif}),
            "spt": bool(flow and flow.spt_bit),
            "joined": tree.upstream.joined,
            "installed": entry is not None,
            "register": flow.register.state.value if flow and flow.register else None,
            "packets": count.packets,
            "bytes": count.octets,
            "joins": names(tree.joins),
            "rpt_prunes": names(i for i, m in flow.rpt_prunes.items() if m.pruned) if flow else [],
            "keepalive": _seconds_left(flow.keepalive) if flow and flow.keepalive else None,
        }


def _asserts(router: Router, group: Address | None) -> Iterator[Row]:
    for machine in [m for machines in router.tib.asserts.values() for m in machines]:
        tree = machine.tree
        if group in (None, tree.group):
            yield {
                "interface": machine.interface.name,
                "source": _address_text(tree.source) or "*",
                "group": format_address(tree.group),
                "state": machine.state.value,
                "winner": _address_text(machine.winner.address),
                "preference": machine.winner.preference,
                "metric": machine.winner.metric,
                "expires": _seconds_left(machine.timer),
            }


def _rp(router: Router, group: Address | None) -> Iterator[Row]:
    return iter(router.tib.rp_set.show(group))


def _bsr(router: Router, _: Address | None) -> Iterator[Row]:
    return iter(router.bsr.show())


def _index(interface: Interface | None) -> int:
    return interface.index if interface else 0


def _address_text(address: Address | None) -> str | None:
    return format_address(address) if address else None


def _seconds_left(timer: Timer) -> float | None:
    """Return the seconds left on a timer, or None if it is stopped."""
    return None if timer.remaining == inf else round(timer.remaining, 1)


_ROWS: dict[str, Callable[[Router, Address | None], Iterator[Row]]] = {
    "neighbors": _neighbors,
    "interfaces": _interfaces,
    "groups": _groups,
    "routes": _routes,
    "asserts": _asserts,
    "rp": _rp,
    "bsr": _bsr,
}
TOPICS = (*_ROWS, "counters")
