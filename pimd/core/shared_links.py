"""One copy of a packet for each link, where several interfaces are on the same link.

A macvlan or ipvlan device shares the link of its parent. Both hear the same hosts and routers, so
both become outgoing interfaces. Only one of them may send, and neither if the packet came from
that link. The child is preferred, because its packets also reach the parent's other children.
"""

from msgspec.structs import replace

from pimd.core.interfaces import Interfaces, link_id
from pimd.core.io import Forward, Inject, Output


def once_per_link(interfaces: Interfaces, output: Output) -> Output:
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
    links = [interfaces.links[index] for index in sorted(oifs) if index in interfaces.links]
    chosen = {link_id(link): link.index for link in sorted(links, key=lambda k: bool(k.parent))}
    if iif in interfaces.links and iif not in oifs:
        chosen.pop(link_id(interfaces.links[iif]), None)
    return frozenset(chosen.values())
