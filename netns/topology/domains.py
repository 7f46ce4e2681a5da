"""Derives settings from the routers' `domain` keys: borders, peerings, RPs and root domains."""

from collections import defaultdict
from typing import Any

from netns.topology.plan import Node, Plan, Port
from netns.topology.reader import Reader
from pimd.config.model import GroupRange
from pimd.wire.address import MULTICAST, format_address

Data = dict[str, Any]

_QUICK_START = {"retry": "500ms"}


def divided(plan: Plan) -> bool:
    return len({router.domain for router in plan.routers}) > 1


def layers(reader: Reader, plan: Plan, rps: list[Node], roots: Data) -> dict[Node, Data]:
    """Return each router's settings in the lab file's form. `rps` are the RPs that it names."""
    members: defaultdict[int | None, list[Node]] = defaultdict(list)
    for router in plan.routers:
        members[router.domain].append(router)
        _check(reader, router)
    groups = _roots(reader, roots, list(members), (rps or plan.routers)[0].domain)
    settings = {}
    for domain, routers in members.items():
        borders = [router for router in routers if _borders(router)]
        own = [router for router in rps if router.domain == domain] or (borders or routers)[:1]
        speakers = [router for router in dict.fromkeys(borders + own) if borders]
        if foreign := [router for router in speakers if router.kind != "pimd"]:
            cause = "a border router or an RP has to speak BGMP; give the role to one of kind pimd"
            reader.fail(("routers", foreign[0].name), cause)
        lans = (
            p.link for r in routers for p in r.ports if not all(o.node.is_router for o in p.peers)
        )
        networks = [str(link.subnet) for link in dict.fromkeys(lans)]
        for router in routers:
            data: Data = (
                {"rp": [{"address": format_address(own[0].address)}]} if len(own) == 1 else {}
            )
            if router.kind == "pimd":
                data["interdomain"] = {"domain": domain}
            if router in speakers:
                data["interdomain"] |= _speaker(router, speakers) | _QUICK_START
                data["interdomain"] |= {"networks": networks, "groups": groups[domain]}
                closed = {"passive": True, "igmp": False}
                data["interfaces"] = {port.name: closed for port in _borders(router)}
            settings[router] = data
    return settings


def _borders(router: Node) -> list[Port]:
    return [port for port in router.ports if port.crosses]


def _check(reader: Reader, router: Node) -> None:
    if router.domain is None:
        cause = "other routers are in domains; give this one its own, as {domain: 1}"
        reader.fail(("routers", router.name), cause)
    for port in _borders(router):
        if port.link.is_lan:
            cause = "a link between domains joins just two routers; split this LAN"
            reader.fail(("links", port.link.number - 1), cause)


def _roots(
    reader: Reader, roots: Data, domains: list[int | None], default: int | None
) -> defaultdict[int | None, list[str]]:
    groups: defaultdict[int | None, list[str]] = defaultdict(list)
    chosen = {MULTICAST: default}
    for written, number in roots.items():
        domain = reader.convert(number, int, ("roots", written))
        if domain not in domains:
            reader.unknown(str(domain), "domain", list(map(str, domains)), ("roots", written))
        chosen[reader.convert(written, GroupRange, ("roots", written))] = domain
    for prefix, domain in chosen.items():
        groups[domain].append(str(prefix))
    return groups


def _speaker(router: Node, speakers: list[Node]) -> Data:
    peers: list[Data] = [
        {
            "address": format_address(peer.address),
            "domain": peer.node.domain,
            "interface": port.name,
        }
        for port in _borders(router)
        for peer in port.peers
    ]
    inside = (other for other in speakers if other is not router)
    peers += [
        {"address": format_address(other.address), "domain": router.domain} for other in inside
    ]
    return {"peers": peers}
