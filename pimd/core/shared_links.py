"""Prevents duplicate packets where several interfaces are on the same link.

A macvlan or ipvlan device (the child) shares the link of its parent. Both devices receive the same
Reports and Joins, so both become outgoing interfaces. Data must be forwarded through only one of
them, and never back onto the link that it came from. The child is preferred, because packets sent
through it also reach the parent's other children.
"""

from msgspec.structs import replace

from pimd.core.interfaces import Interfaces, link_id
from pimd.core.io import Forward, Inject, Output


def once_per_link(interfaces: Interfaces, output: Output) -> Output:
    """Remove the redundant outgoing interfaces from a forwarding entry or an injected packet."""
    if isinstance(output, Forward) and (entry := output.entry):
        old = entry.old and replace(
            entry.old, oifs=_one_oif_per_link(interfaces, entry.old.oifs, entry.old.iif)
        )
        entry = replace(entry, oifs=_one_oif_per_link(interfaces, entry.oifs, entry.iif), old=old)
        return replace(output, entry=entry)
    if isinstance(output, Inject):
        return replace(
            output, interfaces=_one_oif_per_link(interfaces, output.interfaces, output.iif)
        )
    return output


def _one_oif_per_link(interfaces: Interfaces, oifs: frozenset[int], iif: int) -> frozenset[int]:
    """Keep one outgoing interface for each link, and none for the link of `iif`.

    If `oifs` contains `iif` itself, the link of `iif` also keeps one outgoing interface.
    """
    links = [interfaces.links[index] for index in sorted(oifs) if index in interfaces.links]
    # Children sort last, so a child replaces its parent in the dictionary.
    links.sort(key=lambda link: bool(link.parent))
    chosen = {link_id(link): link.index for link in links}
    if iif in interfaces.links and iif not in oifs:
        chosen.pop(link_id(interfaces.links[iif]), None)
    return frozenset(chosen.values())
