"""The BGP and BGMP speaker. It manages the peers' connections and dispatches their messages."""

from functools import partial

from pimd.core.interfaces import Interface, Peer
from pimd.core.router import Router
from pimd.extensions.interdomain import bgmp, bgp, reservations
from pimd.extensions.interdomain.framing import Code, Message, Open, SessionError
from pimd.extensions.interdomain.peering import Peering
from pimd.extensions.interdomain.poison_reverse import PoisonReverse
from pimd.extensions.interdomain.rib import Rib
from pimd.extensions.interdomain.session import Connection, Session
from pimd.extensions.interdomain.settings import InterdomainSettings
from pimd.extensions.interdomain.trees import Trees
from pimd.extensions.interdomain.update_queue import UpdateQueue
from pimd.extensions.protocols import BorderListener, ExternalPeer, providers
from pimd.extensions.tcp import CONNECTION_NUMBERS, Tcp, TcpAction
from pimd.wire import pim
from pimd.wire.address import ANY, EVERYTHING, Address, Prefix, format_address, is_multicast

# The TCP driver adds this text to its error message if it cannot listen on a port.
_PORT_TAKEN_ADVICE = b"set interdomain.bgp_port or bgmp_port to a free one"
_BAD_PEER_AS, _UNSUPPORTED_CAPABILITY = 2, 7  # subcodes of `Code.OPEN`


class Speaker:
    """This router's peers, routes and BGMP state."""

    def __init__(self, router: Router) -> None:
        self._router = router
        self._context, self._tib = router.context, router.tib
        self.peerings: dict[Address, Peering] = {}
        self._connections: dict[int, Connection] = {}
        self._ports: set[int] = set()
        self._queue = UpdateQueue(self._context)
        peerings = self.peerings.values()
        self.rib = Rib(self._context, peerings, lambda: self.identifier, self._routes_changed)
        self.trees = Trees(self._tib, self.rib, self._queue, peerings)
        self.poison_reverse = PoisonReverse(self._tib, self.rib, self.trees, self._queue)
        self._changed_prefixes: dict[Prefix, None] = {}
        self._route_change_timer = self._context.timers.timer(self._apply_route_changes)

    @property
    def _settings(self) -> InterdomainSettings:
        return InterdomainSettings.of(self._context.config)

    @property
    def identifier(self) -> Address:
        """Our BGP Identifier."""
        return self._settings.address or self._router.interfaces.highest_address

    def reconfigure(self) -> None:
        """Make the peers, listening ports and originated routes match the configuration."""
        settings = self._settings
        for peering in list(self.peerings.values()):
            if peering.settings not in settings.peers:
                peering.stop("it was removed from the configuration")
                del self.peerings[peering.address]
                del self._router.interfaces.other_routers[peering.address]
        for each in settings.peers:
            if each.address not in self.peerings:
                self.peerings[each.address] = Peering(self._router, each, self, self._connect)
                self._router.interfaces.other_routers[each.address] = each.interface
        ports = {settings.bgp_port} if settings.peers else set()
        if any(each.bgmp for each in settings.peers):
            ports.add(settings.bgmp_port)
        self._listen(ports)
        self.rib.originate()
        self.update_interfaces()
        self.trees.restore()
        self._routes_changed(EVERYTHING)

    def external_peer(self, interface: Interface) -> ExternalPeer | None:
        for peering in self.peerings.values():
            if peering.interface is interface and peering.bgmp.current:
                send = partial(self._send_reservation, peering)
                return ExternalPeer(peering.address, peering.settings.domain, send)
        return None

    def update_interfaces(self) -> None:
        for peering in self.peerings.values():
            peering.update_interface()

    def close(self) -> None:
        for peering in self.peerings.values():
            peering.stop("this router is leaving")
            del self._router.interfaces.other_routers[peering.address]
        self._listen(set())
        self.poison_reverse.close()
        self.trees.close()
        for timer in self._route_change_timer, self.rib.timer, self._queue.timer:
            timer.stop()

    # Connections

    def on_tcp(self, event: Tcp) -> bool:
        """Handle an event of the TCP driver. Return False if the event is for another extension.

        Incoming connections have negative numbers.
        """
        connection = self._connections.get(event.number)
        if event.action is TcpAction.OPEN and event.number < 0 and event.port in self._ports:
            self._accept(event)
        elif connection is None:
            return False
        elif event.action is TcpAction.OPEN and self._is_misrouted(connection.address):
            connection.close("the route to it leaves by another interface")
        elif event.action is TcpAction.OPEN:
            connection.on_connected()
        elif event.action is TcpAction.DATA:
            connection.on_data(event.data)
        else:
            connection.close(event.data.decode() or "it closed the connection")
        return True

    def _accept(self, event: Tcp) -> None:
        peering, settings = self.peerings.get(event.address), self._settings
        session = peering and (peering.bgp if event.port == settings.bgp_port else peering.bgmp)
        if not (session and session.running):
            self._context.drop("not-a-peer", sender=event.address, why=f"TCP port {event.port}")
        elif not self._is_misrouted(event.address):
            self._add(session, event.number).on_connected()
            return
        self._context.outputs.append(Tcp(TcpAction.CLOSE, event.number))

    def _is_misrouted(self, address: Address) -> bool:
        """Whether the route to an external peer uses the wrong interface. If so, count a drop.

        This stops a host on another link from using the peer's address. Only a host that receives
        our half of the TCP handshake can complete it, so the route shows where the other end is.
        """
        interface = self.peerings[address].interface
        route = self._router.rpf.route(address) if interface else None
        hops = route.next_hops if route else ()
        if interface is None or any(hop.interface == interface.index for hop in hops):
            return False
        why = f"a peer's connection, while the route to it does not leave by {interface.name}"
        self._context.drop("wrong-interface", sender=address, why=why)
        return True

    def _connect(self, session: Session) -> None:
        peering, settings = self.peerings[session.address], self._settings
        bgp_port = peering.settings.bgp_port or settings.bgp_port
        port = bgp_port if session is peering.bgp else settings.bgmp_port
        # A reload may create a new `Speaker`. The counter of outgoing connections is global, so
        # that the new `Speaker` never reuses a number.
        number = self._add(session, next(CONNECTION_NUMBERS)).number
        self._context.outputs.append(
            Tcp(TcpAction.OPEN, number, session.address, port, peering.local_address)
        )

    def _add(self, session: Session, number: int) -> Connection:
        self._connections[number] = added = session.add(number, outgoing=number > 0)
        added.ended = partial(self._connections.pop, number)
        return added

    def _listen(self, ports: set[int]) -> None:
        for port in sorted(ports ^ self._ports):
            action = TcpAction.LISTEN if port in ports else TcpAction.STOP_LISTENING
            self._context.outputs.append(Tcp(action, 0, port=port, data=_PORT_TAKEN_ADVICE))
        self._ports = ports

    # The methods of `session.Owner`

    def make_open(self, session: Session) -> Open:
        settings = self._settings
        hold_time, domain = round(settings.hold_time), settings.domain or 0
        return Open(hold_time, self.identifier, domain, four_octets=True, multicast=True)

    def check_open(self, session: Session, peer_open: Open) -> None:
        peering = self.peerings[session.address]
        if session is peering.bgp and peer_open.domain != peering.settings.domain:
            raise SessionError(f"it is in domain {peer_open.domain}", Code.OPEN, _BAD_PEER_AS)
        if session is peering.bgp and not peer_open.four_octets:
            needed = bgp.four_octets(self.make_open(session).domain)
            raise SessionError(
                "it lacks four-octet AS numbers", Code.OPEN, _UNSUPPORTED_CAPABILITY, needed
            )

    def changed(self, session: Session) -> None:
        peering = self.peerings[session.address]
        self.rib.peering_changed(peering)
        if session is peering.bgp:
            return
        if not session.current:
            self._queue.remove_peer(peering)
            self.trees.remove_peer(peering)
            self.poison_reverse.remove_peer(peering)
        if link := peering.interface:
            for listener in providers(self._context, BorderListener):
                listener.external_peer_changed(Peer(link, peering.address))
        self._routes_changed(EVERYTHING)

    def update(self, session: Session, message: Message) -> None:
        peering = self.peerings[session.address]
        if isinstance(message, bgp.Update):
            self.rib.on_update(peering, message)
            return
        assert isinstance(message, bgmp.Update)
        join_or_prune = bgmp.AttributeType.JOIN, bgmp.AttributeType.PRUNE
        self.trees.receive(peering, [e for e in message.entries if e.attribute in join_or_prune])
        for entry in (each for each in message.entries if each.source != ANY):
            if entry.attribute is bgmp.AttributeType.POISON_REVERSE:
                self._on_poison_reverse(peering, entry)
            elif entry.attribute >= bgmp.AttributeType.QOS_JOIN and peering.interface:
                # The three reservation attributes have the highest type numbers.
                self._receive_reservation(Peer(peering.interface, peering.address), entry)

    def _on_poison_reverse(self, peering: Peering, entry: bgmp.Entry) -> None:
        link = peering.interface
        if entry.flag and link and not link.admits(entry.group):
            self._context.drop("boundary", link.name, peering.address, format_address(entry.group))
        else:
            self.poison_reverse.receive(peering, (entry.source, entry.group), bool(entry.flag))

    def _receive_reservation(self, peer: Peer, entry: bgmp.Entry) -> None:
        """Pass a peer's reservation attribute to the extensions that handle it."""
        message = reservations.to_message(entry)
        self._context.received[message.name] += 1
        for listener in providers(self._context, BorderListener):
            listener.receive_external(peer, message)

    def _send_reservation(self, peering: Peering, message: pim.Message) -> None:
        """Send a reservation message to a peer, after the entries that are already queued."""
        if entry := reservations.to_attribute(message):
            self._context.sent[message.name] += 1
            self._queue.flush()
            peering.bgmp.send(bgmp.Update((entry,)))

    # Route changes (RFC 3913 4.3.3)

    def _routes_changed(self, prefix: Prefix) -> None:
        self._changed_prefixes[prefix] = None
        self._route_change_timer.at_most(0)

    def _apply_route_changes(self) -> None:
        """Re-evaluate the groups and flows that the changed prefixes cover."""
        prefixes, self._changed_prefixes = self._changed_prefixes, {}

        def affected(address: Address) -> bool:
            return any(prefix.covers(address) for prefix in prefixes)

        has_unicast_prefix = not all(is_multicast(prefix.address) for prefix in prefixes)
        groups = dict.fromkeys([*self._tib.groups, *self.trees.groups()])
        for group in filter(affected, groups):
            self.trees.update_group(group)
        for star_g in self._tib.groups.values():
            group_affected = affected(star_g.group)
            for flow in star_g.flows.values() if group_affected or has_unicast_prefix else ():
                if group_affected or affected(flow.source):
                    flow.path_changed()
        for key in self.poison_reverse.flows():
            self.poison_reverse.update(key)
