"""One copy of a packet for each link, where several interfaces are on the same link.

A macvlan or ipvlan device shares the link of its parent. Both hear the same hosts and routers, so
both become outgoing interfaces. Only one of them may send, and neither if the packet came from
that link. The child is preferred, because its packets also reach the parent's other children.
"""

from msgspec.structs import replace

from pimd.core.interfaces import Interfaces, link_id
from pimd.core.io import Forward, Inject, Output
from pimd.core.sm.tib import Tib
from pimd.wire import ip


def once_per_link(tib: Tib, output: Output) -> Output:
    interfaces = tib.interfaces
    if isinstance(output, Forward) and (entry := output.entry):
        old = entry.old and replace(
            entry.old, oifs=_distinct(interfaces, entry.old.oifs, entry.old.iif)
        )
        entry = replace(entry, oifs=_distinct(interfaces, entry.oifs, entry.iif), old=old)
        return replace(output, entry=entry)
    if isinstance(output, Inject):
        flow = tib.find(*ip.addresses(output.packet))
        iif = flow.path.interface.index if flow and flow.spt and flow.path.interface else 0
        return replace(output, interfaces=_distinct(interfaces, output.interfaces, iif))
    return output


def _distinct(interfaces: Interfaces, oifs: frozenset[int], iif: int) -> frozenset[int]:
    links = [interfaces.links[index] for index in sorted(oifs) if index in interfaces.links]
    chosen = {link_id(link): link.index for link in sorted(links, key=lambda k: bool(k.parent))}
    if iif in interfaces.links and iif not in oifs:
        chosen.pop(link_id(interfaces.links[iif]), None)
    return frozenset(chosen.values())
