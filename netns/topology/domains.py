"""Derives the settings of an interdomain lab from the routers' `domain` keys.

A border router has a link to another domain. A domain's border routers and RPs are its speakers:
they run BGP and BGMP with each other, and with the border routers at the other ends of their links.
A group's root domain is the domain at the root of its BGMP tree.
"""

from collections import defaultdict
from typing import Any

from netns.topology.plan import Node, Plan, Port
from netns.topology.reader import Reader
from pimd.config.model import GroupRange
from pimd.wire.address import MULTICAST, format_address

Data = dict[str, Any]

# A short retry time makes the BGP and BGMP sessions come up quickly.
_QUICK_START = {"retry": "500ms"}


def has_several_domains(plan: Plan) -> bool:
    """Return whether the routers are in more than one domain."""
    return len({router.domain for router in plan.routers}) > 1


def router_settings(reader: Reader, plan: Plan, rps: list[Node], roots: Data) -> dict[Node, Data]:
    """Return each router's settings, in the lab file's form.

    `rps` are the RPs that the lab file names. A domain that has none of them uses its first border
    router as its RP. `roots` is the lab file's section that gives group ranges their root domains.
    """
    routers_by_domain: defaultdict[int | None, list[Node]] = defaultdict(list)
    for router in plan.routers:
        routers_by_domain[router.domain].append(router)
        _check_router(reader, router)
    default_root = (rps or plan.routers)[0].domain
    groups = _groups_by_root(reader, roots, list(routers_by_domain), default_root)
    settings = {}
    for domain, routers in routers_by_domain.items():
        borders = [router for router in routers if _border_ports(router)]
        default_rp = (borders or routers)[0]
        domain_rps = [router for router in rps if router.domain == domain] or [default_rp]
        speakers = list(dict.fromkeys(borders + domain_rps)) if borders else []
        if third_party := [router for router in speakers if router.kind != "pimd"]:
            cause = "a border router or an RP has to speak BGMP; give the role to one of kind pimd"
            reader.fail(("routers", third_party[0].name), cause)
        links_with_hosts = (
            port.link
            for router in routers
            for port in router.ports
            if not all(peer.node.is_router for peer in port.peers)
        )
        networks = [str(link.subnet) for link in dict.fromkeys(links_with_hosts)]
        for router in routers:
            data: Data = (
                {"rp": [{"address": format_address(domain_rps[0].address)}]}
                if len(domain_rps) == 1
                else {}
            )
            if router.kind == "pimd":
                data["interdomain"] = {"domain": domain}
            if router in speakers:
                data["interdomain"] |= _peer_settings(router, speakers) | _QUICK_START
                data["interdomain"] |= {"networks": networks, "groups": groups[domain]}
                without_pim = {"passive": True, "igmp": False}
                data["interfaces"] = {port.name: without_pim for port in _border_ports(router)}
            settings[router] = data
    return settings


def _border_ports(router: Node) -> list[Port]:
    return [port for port in router.ports if port.leads_to_other_domain]


def _check_router(reader: Reader, router: Node) -> None:
    if router.domain is None:
        cause = "other routers are in domains; give this one a domain too, such as {domain: 1}"
        reader.fail(("routers", router.name), cause)
    for port in _border_ports(router):
        if port.link.is_lan:
            cause = "a link between domains joins just two routers; split this LAN"
            reader.fail(("links", port.link.number - 1), cause)


def _groups_by_root(
    reader: Reader, roots: Data, domains: list[int | None], default: int | None
) -> defaultdict[int | None, list[str]]:
    """Return the group ranges of each root domain. `default` is the root of all other groups."""
    groups: defaultdict[int | None, list[str]] = defaultdict(list)
    root_of = {MULTICAST: default}
    for written, number in roots.items():
        domain = reader.convert(number, int, ("roots", written))
        if domain not in domains:
            reader.unknown(str(domain), "domain", list(map(str, domains)), ("roots", written))
        root_of[reader.convert(written, GroupRange, ("roots", written))] = domain
    for prefix, domain in root_of.items():
        groups[domain].append(str(prefix))
    return groups


def _peer_settings(router: Node, speakers: list[Node]) -> Data:
    peers: list[Data] = [
        {
            "address": format_address(peer.address),
            "domain": peer.node.domain,
            "interface": port.name,
        }
        for port in _border_ports(router)
        for peer in port.peers
    ]
    internal_peers = (other for other in speakers if other is not router)
    peers += [
        {"address": format_address(other.address), "domain": router.domain}
        for other in internal_peers
    ]
    return {"peers": peers}
