"""Decides whether a lab is dual-stack, and checks the lab file against that decision.

In a dual-stack lab, it refuses what cannot carry IPv6. In any other lab, it refuses IPv6 addresses.
A lab is dual-stack if its file has an IPv6 group, address or prefix, or the setting `ipv6: true`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from netns.topology import domains
from netns.topology.plan import Plan
from netns.topology.reader import Reader
from pimd.config.errors import KeyPath
from pimd.wire.address import IPV6, Address, Prefix, family_of, format_address

TURN_ON = "add config: {ipv6: true} to the lab"


def is_asked_for(reader: Reader, plan: Plan, sections: Mapping[KeyPath, Any]) -> bool:
    """Return whether any of these parts of a lab file uses IPv6.

    `sections` has the data of each part, indexed by the part's key path in the file.
    """
    names = {*plan.nodes, *(link.name for link in plan.links)}
    for position, section in sections.items():
        for path, text in _scalars(section, position):
            if path[-2:] == ("config", "ipv6"):
                if reader.convert(text, bool, path):
                    return True
            elif ":" in text and text not in names and _is_ipv6(text):
                return True
    return False


def check_network(reader: Reader, plan: Plan) -> None:
    """Refuse the parts of a dual-stack lab that cannot carry IPv6."""
    if plan.unicast.igp == "ospf":
        reader.fail(("igp",), "the lab's OSPF carries only IPv4; with IPv6, use igp: static")
    if domains.has_several_domains(plan):
        cause = "trees between domains are IPv4 only; use IPv4, or put all routers in one domain"
        reader.fail(("routers",), cause)
    for link in plan.links:
        for port in link.ports:
            check_mtu(reader, plan, port.impairment.mtu, ("links", link.number - 1, "mtu"))


def check_mtu(reader: Reader, plan: Plan, mtu: int, path: KeyPath) -> None:
    if plan.ipv6 and mtu < IPV6.min_mtu:
        reader.fail(path, f"this lab has IPv6, which needs an MTU of at least {IPV6.min_mtu}")


def check_address(reader: Reader, plan: Plan, address: Address, path: KeyPath) -> None:
    """Refuse an IPv6 group or address in a lab that has no IPv6."""
    if family_of(address) is IPV6 and not plan.ipv6:
        reader.fail(path, f"{format_address(address)} is IPv6, which this lab lacks; {TURN_ON}")


def _scalars(data: Any, path: KeyPath) -> Iterator[tuple[KeyPath, str]]:
    if isinstance(data, str):
        yield path, data
    elif isinstance(data, dict):
        for key, item in data.items():
            yield from _scalars(item, (*path, key))
    elif isinstance(data, list | tuple):
        for position, item in enumerate(data):
            yield from _scalars(item, (*path, position))


def _is_ipv6(text: str) -> bool:
    try:
        return Prefix.parse(text.strip().partition("/")[0]).family is IPV6
    except ValueError:
        return False
