"""`pimd explain`: sentences that say why this router does or does not forward a flow.

The sentences cover, in this order: the group's RP, who has joined, and for each source where its
packets must arrive and what happens to them.
"""

from collections.abc import Iterable, Iterator

from pimd.core.context import NO_ADDRESS
from pimd.core.igmp.router import REFUSALS
from pimd.core.limits import limits_reached
from pimd.core.refused_flows import Refusal
from pimd.core.router import Router
from pimd.core.rpf import Path
from pimd.core.sm import register
from pimd.core.sm.flow import Flow
from pimd.core.sm.group import Group
from pimd.core.sm.tree import Tree
from pimd.wire.address import (
    IPV4,
    Address,
    format_address,
    is_link_local,
    is_multicast,
    is_routable_group,
)

MAX_SOURCES = 5  # how many sources are described when the operator names none
_POSSIBLE_CAUSE = "A fault listed below may be the cause."


def explain(
    router: Router, group: Address, source: Address | None = None, *, obstructed: bool = False
) -> list[str]:
    """Return the sentences that explain the forwarding of a group.

    They describe `source`. If that is None, they describe the group's first MAX_SOURCES sources.

    `obstructed` is true if `pimd doctor` has found a fault of the machine that can keep packets
    from reaching pimd, such as a firewall rule. The caller prints such faults after these
    sentences.
    """
    name = format_address(group)
    if not is_multicast(group):
        groups = "224.0.0.0 to 239.255.255.255" if router.family is IPV4 else "in ff00::/8"
        return [f"{name} is not a multicast group; those are {groups}."]
    if not is_routable_group(group):
        groups = "224.0.0.0/24" if router.family is IPV4 else "its scope is 2 or less"
        return [f"{name} is link-local ({groups}), and no router forwards it."]
    router.tib.settle()
    star_g = router.tib.groups.get(group)
    sentences = [*_explain_rp(router, group, star_g), *_explain_receivers(router, group, star_g)]
    sources_with_state = star_g.flows if star_g else ()
    sources = sorted(
        {*sources_with_state, *_low_ttl_sources(router, group), *_refusals(router, group)}
    )
    if source is None and not sources:
        sentences.append(
            f"No source's packets have reached pimd. {_POSSIBLE_CAUSE}"
            if obstructed
            else "No source's packets have arrived here."
        )
    for address in sources[:MAX_SOURCES] if source is None else [source]:
        sentences += _explain_source(router, group, address, obstructed)
    if source is None and len(sources) > MAX_SOURCES:
        sentences.append(f"There are {len(sources) - MAX_SOURCES} more sources; name one.")
    for extension in router.hooks.all:
        sentences += extension.explain(group, source)
    return sentences


def _explain_rp(router: Router, group: Address, star_g: Group | None) -> Iterator[str]:
    """Say which RP the group has, and whether this router has joined the shared tree."""
    name, rp = format_address(group), router.rp(group)
    if router.context.config.is_ssm(group):
        yield f"{name} is in the SSM range: it has no RP, and receivers must name their source."
    elif rp is None:
        yield f"No RP is known for {name}: configure one under [[rp]], or run a BSR."
    elif router.interfaces.owns(rp):
        yield f"This router is the RP of {name}."
    else:
        yield f"The RP of {name} is {format_address(rp)}."
        if problem := _why_no_join(router, rp, router.rpf.path(rp), "the RP"):
            yield problem
        elif star_g and star_g.upstream.joined:
            yield f"This router has joined the shared tree {_upstream_text(star_g)}."


def _explain_receivers(router: Router, group: Address, star_g: Group | None) -> Iterator[str]:
    """Say which hosts and routers have joined the group, and which joins were refused."""
    version = "IGMPv3" if router.family is IPV4 else "MLDv2"
    for interface in router.interfaces:
        igmp, members = interface.members.igmp, interface.members.of(group)
        if not interface.admits(group):
            yield f"{interface.name} is a boundary for this group, which does not cross it."
        elif igmp and igmp.refused.get(group) == REFUSALS["ssm-any-source"]:
            yield (
                f"A host on {interface.name} joined without naming a source, which the SSM range "
                f"does not allow: use an {version} source-specific join, or another group."
            )
        elif igmp and group in igmp.refused:
            yield f"A join on {interface.name} was refused: {igmp.refused[group]}."
        if group in interface.members.local:
            yield f"A program on this router has joined on {interface.name}."
        elif members.any_source or members.included:
            dr = format_address(interface.neighbors.dr)
            yield f"Hosts on {interface.name} are members" + (
                "." if interface.i_am_dr else f", but this router is not the DR there: {dr} is."
            )
    trees: list[Tree] = [star_g, *star_g.flows.values()] if star_g else []
    if joined := {index for tree in trees for index in tree.joins}:
        yield f"Routers have joined on {_interface_names(router, joined)}."
    elif not (star_g and star_g.members):
        yield "No host or router has joined here."
    if star_g:
        yield from _lost_asserts(star_g)
    yield from limits_reached(router)


def _explain_source(
    router: Router, group: Address, source: Address, obstructed: bool
) -> Iterator[str]:
    """Say what happens to the packets of one source."""
    name, flow = format_address(source), router.tib.find(source, group)
    if is_link_local(source):
        yield f"{name} is link-local, so no router forwards it; send from a global address."
        return
    if source in _low_ttl_sources(router, group):
        yield (
            f"Packets from {name} arrived with TTL 1 and cannot be routed; "
            "raise the sender's multicast TTL."
        )
    path = flow.path if flow else router.rpf.path(source)
    refusal = _refusals(router, group).get(source)
    if refusal and refusal.interface:  # the source was refused as not directly connected
        yield (
            f"Packets from {name} arrived on {refusal.interface}, but that source is not directly "
            "connected there, so it is not registered. If it is a host on that link, add it to "
            f"subnets under [interfaces.{refusal.interface}]."
        )
    elif not path.connected and (problem := _why_no_join(router, source, path, name)):
        yield problem
        if path.interface:
            where = f"[interfaces.{path.interface.name}]"
            yield f"If {name} is a host on that link, add it to subnets under {where}."
    if flow is None and refusal:
        if refusal.limit:
            yield (
                f"Nothing from {name} is forwarded, because a limit prevented its (S,G) state: "
                f"{refusal.limit}."
            )
        return
    if flow is None and obstructed:
        yield (
            f"Nothing from {name} is forwarded: nobody asked for it, and no packets have reached "
            f"pimd. {_POSSIBLE_CAUSE}"
        )
        return
    if flow is None:
        yield f"Nothing from {name} is forwarded: no packet has come, and nobody asked for it."
        return
    if path.connected and not flow.star_g.ssm:
        yield from _explain_register(flow)
    yield from _lost_asserts(flow)
    if pruned := [index for index, machine in flow.rpt_prunes.items() if machine.pruned]:
        yield f"{name} is pruned off the shared tree on {_interface_names(router, pruned)}."
    yield from _explain_forwarding(router, flow, obstructed)


def _explain_register(flow: Flow) -> Iterator[str]:
    """Say whether a directly connected source is being registered, and by which router."""
    name, interface = format_address(flow.source), flow.path.interface
    if interface and not interface.i_am_dr and not flow.register:
        dr = format_address(interface.neighbors.dr)
        yield f"This router is not the DR on {interface.name}, so {dr} registers {name}."
    elif flow.register and interface and not flow.tib.interfaces.routable_address(interface.index):
        yield f"Packets from {name} cannot be registered: {NO_ADDRESS}."
    elif flow.register and flow.register.state is register.State.JOIN:
        yield f"Packets from {name} go to the RP in Registers, and no Register-Stop has come."
    elif flow.register:
        yield f"The RP knows of {name}, and has stopped its Registers."


def _explain_forwarding(router: Router, flow: Flow, obstructed: bool) -> Iterator[str]:
    """Describe the flow's forwarding entry and its packet counters."""
    name, entry = format_address(flow.source), flow.entry
    if flow.upstream.joined and flow.upstream.peer:
        yield f"This router has joined the tree of {name} {_upstream_text(flow)}."
    if flow.handover and not flow.spt_bit:
        # This router is the RP, and is changing from Registers to native forwarding.
        yield f"Packets from {name} come in Registers, and none has yet arrived natively."
        return
    if entry is None:
        ending = f"have reached pimd. {_POSSIBLE_CAUSE}" if obstructed else "arrive here now."
        yield f"No packets from {name} {ending}"
        return
    iif = router.interfaces.name(entry.iif)
    if entry.oifs:
        oifs = _interface_names(router, entry.oifs)
        yield f"Packets from {name} are forwarded from {iif} to {oifs}."
    elif (arrival := router.interfaces.get(entry.iif)) and flow.group in arrival.members.local:
        yield f"Packets from {name} on {iif} are delivered only to programs on this router."
    elif not entry.punt:
        yield f"Packets from {name} on {iif} are dropped: no other interface wants them from us."
    if count := router.tib.meter(flow.source, flow.group):
        yield f"{count.packets} were accepted" + (
            f", and {count.wrong_interface} came by another interface and failed the RPF check."
            if count.wrong_interface
            else "."
        )


def _why_no_join(router: Router, address: Address, path: Path, root_name: str) -> str | None:
    """Return the reason why no Join can be sent toward `address`, or None if one can.

    `root_name` is what the sentence calls the root of the tree: "the RP", or the source's address.
    """
    if path.peer or path.local:
        return None
    if path.interface:
        return (
            f"The route to {root_name} leaves by {path.interface.name}, "
            "but its next hop is not a PIM neighbour."
        )
    route = router.rpf.route(address)
    if route is None or not route.next_hops:
        return f"There is no unicast route to {root_name}, so no Join can be sent toward it."
    device = router.interfaces.name(route.next_hops[0].interface)
    if router.interfaces.get(route.next_hops[0].interface):
        return f"The route to {root_name} leaves by {device}, across the group's boundary."
    return f"The route to {root_name} leaves by {device}, where this router does not run."


def _lost_asserts(tree: Tree) -> Iterator[str]:
    """Name the downstream interfaces on which another router has won the Assert."""
    what = format_address(tree.source) if tree.source else "the group"
    for machine in tree.asserts.values():
        if machine.lost_to and machine.interface is not tree.path.interface:
            winner = format_address(machine.lost_to.address)
            yield (
                f"This router lost the Assert for {what} on {machine.interface.name}: "
                f"{winner} forwards there."
            )


def _refusals(router: Router, group: Address) -> dict[Address, Refusal]:
    """Return the sources that were recently refused, by a limit or as not directly connected.

    A source of the second kind is left out if it is directly connected by now.
    """
    context = router.context
    recent = context.refused_flows.of_group(group, context.config.timers.keepalive_period)
    return {
        source: refusal
        for source, refusal in recent.items()
        if refusal.limit or not router.rpf.path(source).connected
    }


def _low_ttl_sources(router: Router, group: Address) -> list[Address]:
    """Return the sources whose packets recently arrived with TTL 1."""
    oldest = router.context.now() - router.context.config.timers.keepalive_period
    return [s for (s, g), seen_at in router.tib.low_ttls.items() if g == group and seen_at > oldest]


def _upstream_text(tree: Tree) -> str:
    """Name the upstream neighbour and its interface, as a part of a sentence."""
    peer = tree.upstream.peer
    return f"through {format_address(peer.address)} on {peer.interface.name}" if peer else "nowhere"


def _interface_names(router: Router, indexes: Iterable[int]) -> str:
    return ", ".join(router.interfaces.name(index) for index in sorted(indexes))
