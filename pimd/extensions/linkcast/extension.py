"""Connects Linkcast to the core's hooks, and forwards its control messages.

See Bag-Mohammadi et al., section 3.2.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from msgspec.structs import replace

from pimd.core import extension
from pimd.core.interfaces import Interface, Peer
from pimd.core.membership import Membership
from pimd.core.neighbors import Neighbor
from pimd.core.router import Router
from pimd.core.rpf import Path
from pimd.core.sm.flow import Flow
from pimd.extensions.linkcast import messages as wire
from pimd.extensions.linkcast.links import Links, station_of
from pimd.extensions.linkcast.members import Members
from pimd.extensions.linkcast.messages import (
    CAPABILITY,
    MAX_GROUPS,
    MAX_HOPS,
    STATION,
    Accept,
    Join,
    Leave,
    LinkcastMessage,
    Refuse,
    Rejoin,
)
from pimd.extensions.linkcast.requests import LinkcastRequest, VirtualLinks
from pimd.extensions.linkcast.sender import Sender
from pimd.extensions.linkcast.settings import LinkcastSettings
from pimd.extensions.linkcast.topology import needed_mtu
from pimd.extensions.linkcast.transit import Transit
from pimd.wire.address import IPV4, IPV6, Address, format_address, is_unicast


class Linkcast(extension.Extension):
    """The extension.

    It has a `Sender`, which encodes the trees, for each directly connected source with Linkcast
    receivers. It has a `Transit`, which reacts to route changes, for each source whose Joins arrive
    here. `Members` sends the Joins for our own hosts.
    """

    # Hooks run from the lowest priority to the highest. This extension's hooks run after
    # inter-domain routing, and before QoS.
    priority = 40
    families = (IPV4, IPV6)
    topics = ("linkcast", "linkcast-sources", "virtual-links")
    message_types = wire.MESSAGES
    capability = CAPABILITY
    drivers = (LinkcastRequest.driver,)

    def start(self, router: Router) -> None:
        self._context = router.context
        self._links = Links(router)
        self._members = Members(router, self._links)
        self._senders: dict[Address, Sender] = {}
        self._transits: dict[Address, Transit] = {}

    def reconfigure(self) -> None:
        for sender in self._senders.values():
            sender.path_changed()

    def stop(self) -> None:
        self._members.close()
        for sender in self._senders.values():
            sender.close()
        for transit in self._transits.values():
            transit.close()
        self._links.timer.stop()
        self._context.outputs.append(VirtualLinks(None))

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        if topic == "linkcast":
            sent = [row for _, sender in sorted(self._senders.items()) for row in sender.rows()]
            return iter([*sent, *self._members.rows()])
        if topic == "linkcast-sources":
            return iter([self._transits[source].row() for source in sorted(self._transits)])
        return iter([self._link_row(link) for link in sorted(self._links.peers)])

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        if self._settings.covers(group):
            yield (
                f"{format_address(group)} is a Linkcast group. Where Linkcast carries it, routers "
                "keep no PIM route for it; see `pimd show linkcast`."
            )

    def hello_options(self, interface: Interface) -> Iterable[tuple[int, bytes]]:
        return [(STATION, self._links.station(interface).to_bytes(4))]

    def local_members(
        self, interface: Interface, group: Address, members: Membership
    ) -> Membership:
        """Hide from PIM the members that Linkcast serves."""
        return self._members.update(interface, group, members)

    def flow_settled(self, flow: Flow) -> None:
        if self._members.has_members(flow.source, flow.group):
            self._members.update_group(flow.group)

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        self.interface_changed(neighbor.interface)

    def interface_changed(self, interface: Interface) -> None:
        self._links.update(interface)
        for group in interface.members.groups():
            for_pim = self._members.update(interface, group, interface.members.of(group))
            self.router.tib.set_members(interface, group, for_pim)
        for source, receiver in list(self._members.receivers.items()):
            if self.router.rpf.path(source).interface is interface:
                receiver.path_changed()
        for by_source in self._transits, self._senders:
            for state in by_source.values():
                if state.lookup.path.interface is interface:
                    state.path_changed()

    def receive_message(self, message: LinkcastMessage, sender: extension.Sender) -> None:
        peer, routers = sender.neighbor, [hop.router for hop in message.hops]
        assert peer
        if peer not in self._links.ids:
            self._context.drop(
                "extension-not-offered", peer.interface.name, peer.address, message.name
            )
        elif not (routers and all(map(is_unicast, (message.source, *routers)))):
            self._context.drop("bad-address", peer.interface.name, peer.address, message.name)
        elif len(message.groups) > MAX_GROUPS:  # With our hop added, it might not fit a packet.
            self._context.drop("too-long", peer.interface.name, peer.address, message.name)
        elif isinstance(message, Accept | Refuse):
            self._forward_answer(peer, message)
        # A router ID that appears twice, counting our own, means that the message has looped.
        elif len({*routers, self._links.router_id}) <= len(routers):
            self._context.drop("linkcast-loop", peer.interface.name, peer.address, message.name)
        elif isinstance(message, Rejoin):
            self._forward_rejoin(peer, message)
        else:
            self._forward_upstream(peer, message)

    @property
    def _settings(self) -> LinkcastSettings:
        return LinkcastSettings.of(self._context.config)

    def _forward_upstream(self, peer: Peer, message: LinkcastMessage) -> None:
        """Forward a Join or a Leave with our hop added, or handle it as the source's router.

        The groups of a Join that cannot be forwarded or accepted are answered with a Refuse.
        """
        path, ids = self.router.rpf.path(message.source), self._links.ids
        links = filter(None, (peer.interface, path.interface))
        boundaries = [link for link in links if link.is_boundary]
        groups = [
            group for group in message.groups if all(link.admits(group) for link in boundaries)
        ]
        holdtime = message.holdtime / 1000
        if isinstance(message, Join) and message.sequence:  # 0: the path does not support Rejoins
            self._remember_downstream(message.source, peer, holdtime)
        if path.connected:
            if (sender := self._senders.get(message.source)) and sender.is_outdated(message):
                return
            groups = self._receive_at_source(message, ids[peer], groups)
        elif (
            len(message.hops) >= MAX_HOPS
            or self._leaves_linkcast(path)
            or not self._links.can_add_hop()
        ):
            groups = []
        else:
            transit = self._transits.get(message.source)
            # After a route change, the message may also go to the previous RPF neighbour.
            upstream = transit.upstream.peers(holdtime) if transit else filter(None, [path.peer])
            for to in upstream:
                admitted = tuple(filter(to.interface.admits, groups)) if to != path.peer else groups
                hops = *message.hops, self._links.hop(peer, to)
                to.send(replace(message, groups=tuple(admitted), hops=hops))
            if not path.peer:
                return  # There is no route or no neighbour, so a fallback to PIM would not help.
        refused = tuple(sorted(set(message.groups).difference(groups)))
        if isinstance(message, Join) and path.connected and groups:
            peer.send(Accept(message.source, tuple(groups), 0, message.hops))
        if isinstance(message, Join) and refused:
            peer.send(Refuse(message.source, refused, 0, message.hops))

    def _leaves_linkcast(self, path: Path) -> bool:
        """Whether the path leads to a neighbour without Linkcast, or out of a passive interface."""
        if path.peer:
            return path.peer not in self._links.ids
        return bool(path.interface and path.interface.config.passive)

    def _remember_downstream(self, source: Address, peer: Peer, holdtime: float) -> None:
        """Record that this neighbour needs a Rejoin when our route toward the source changes."""
        if source not in self._transits:
            if len(self._transits) >= self._context.config.limits.routes:
                why = "Linkcast follows the routes of too many sources; raise limits.routes"
                self._context.warn("route-limit", why)
                return
            self._transits[source] = Transit(
                self.router, self._links, source, lambda: self._transits.pop(source).close()
            )
        self._transits[source].on_join(peer, holdtime)

    def _forward_rejoin(self, peer: Peer, rejoin: Rejoin) -> None:
        """If a Rejoin comes from the RPF neighbour, repeat our Joins and pass it downstream."""
        if peer != self.router.rpf.path(rejoin.source).peer:
            return
        if receiver := self._members.receivers.get(rejoin.source):
            receiver.rejoin()
        if transit := self._transits.get(rejoin.source):
            transit.send_rejoin(rejoin.hops)

    def _receive_at_source(
        self, message: LinkcastMessage, link: int, groups: list[Address]
    ) -> list[Address]:
        """Handle a Join or a Leave as the source's router. Return the groups that it accepts."""
        source, config = message.source, self._context.config
        sender = self._senders.get(source)
        if isinstance(message, Leave):
            if sender:
                sender.on_leave(message)
            return groups
        groups = list(filter(self._settings.covers, groups))
        mtu, needed = min(hop.mtu for hop in message.hops), needed_mtu(message.hops)
        if groups and self.router.family is IPV6 and mtu < needed:
            # An IPv6 source cannot be asked to keep its packets below 1280 bytes, and a router must
            # not fragment them.
            self._context.warn(
                "linkcast-unusable",
                "a path's MTU leaves no room for the Linkcast header; using SSM",
                router=format_address(message.hops[0].router),
                mtu=mtu,
                needed=needed,
            )
            return []
        known = sender.members if sender else {}
        new = [group for group in groups if group not in known]
        flow_count = sum(len(each.members) for each in self._senders.values()) if new else 0
        if new and flow_count + len(new) > config.limits.routes:
            self._context.drop("route-limit", why="for Linkcast: raise limits.routes")
            groups = [group for group in groups if group in known]
        if groups and sender is None:
            sender = Sender(
                self.router, self._links, source, lambda: self._senders.pop(source).close()
            )
            self._senders[source] = sender
        if groups and sender:
            sender.on_join(message, link, groups)
        return groups

    def _forward_answer(self, peer: Peer, answer: LinkcastMessage) -> None:
        """Return an Accept or a Refuse along the Join's hops, or deliver it if it is for us."""
        *remaining, our_hop = answer.hops
        if self._links.ids[peer] != our_hop.outgoing:
            return  # The links have been renumbered since the Join.
        if not remaining and (receiver := self._members.receivers.get(answer.source)):
            receiver.on_answer(peer, answer)
        elif remaining and (downstream := self._links.peers.get(our_hop.incoming)):
            downstream.send(replace(answer, hops=tuple(remaining)))
        if (transit := self._transits.get(answer.source)) and transit.upstream.on_answer(peer):
            transit.send_rejoin()

    def _link_row(self, link: int) -> dict[str, Any]:
        peer = self._links.peers[link]
        neighbor = peer.interface.neighbors.get(peer.address)
        return {
            "id": link,
            "interface": peer.interface.name,
            "neighbor": format_address(peer.address),
            "station": self._links.station(peer.interface),
            "neighbor_station": neighbor and station_of(neighbor),
        }
