"""Prevents duplicate packets where several interfaces are on the same link.

A macvlan or ipvlan device shares the link of its parent. Both receive the same Reports and Joins,
so both become outgoing interfaces. Only one of them may send, and neither may send a packet that
came from that link. The child is preferred, because its packets also reach the parent's other
children.
"""

from msgspec.structs import replace

from pimd.core.interfaces import Interfaces, link_id
from pimd.core.io import Forward, Inject, Output


def once_per_link(interfaces: Interfaces, output: Output) -> Output:
    """Remove the redundant outgoing interfaces from a forwarding entry or an injected packet."""
    if isinstance(output, Forward) and (entry := output.entry):
        old = entry.old and replace(
            entry.old, oifs=_distinct(interfaces, entry.old.oifs, entry.old.iif)
        )
        entry = replace(entry, oifs=_distinct(interfaces, entry.oifs, entry.iif), old=old)
        return replace(output, entry=entry)
    if isinstance(output, Inject):
        return replace(output, interfaces=_distinct(interfaces, output.interfaces, output.iif))
    return output


def _distinct(interfaces: Interfaces, oifs: frozenset[int], iif: int) -> frozenset[int]:
    """One outgoing interface for each link, and none for the link of the incoming interface."""
    links = [interfaces.links[index] for index in sorted(oifs) if index in interfaces.links]
    chosen = {link_id(link): link.index for link in sorted(links, key=lambda k: bool(k.parent))}
    if iif in interfaces.links and iif not in oifs:
        chosen.pop(link_id(interfaces.links[iif]), None)
    return frozenset(chosen.values())
