"""A router's peerings: their connections, and where each of their messages belongs."""

from functools import partial
from itertools import count

from pimd.core.interfaces import Interface, Peer
from pimd.core.router import Router
from pimd.extensions.interdomain import bgmp, bgp, crossing
from pimd.extensions.interdomain.announcing import Announcing
from pimd.extensions.interdomain.framing import Code, Message, Open, SessionError
from pimd.extensions.interdomain.peering import Peering
from pimd.extensions.interdomain.post import Post
from pimd.extensions.interdomain.rib import Rib
from pimd.extensions.interdomain.session import Connection, Session
from pimd.extensions.interdomain.settings import InterdomainSettings
from pimd.extensions.interdomain.trees import Trees
from pimd.extensions.protocols import BorderListener, ExternalPeer, providers
from pimd.extensions.tcp import Tcp, TcpAction
from pimd.wire import pim
from pimd.wire.address import ANY, EVERYTHING, Address, Prefix, format_address, is_multicast

_NUMBERS = count(1)  # of connections; they must differ from those of a speaker before a reload
_PORT_TAKEN = b"set interdomain.bgp_port or bgmp_port to a free one"


class Speaker:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._context, self._tib = router.context, router.tib
        self.peerings: dict[Address, Peering] = {}
        self._connections: dict[int, Connection] = {}
        self._ports: set[int] = set()
        self._post = Post(self._context)
        peerings = self.peerings.values()
        self.rib = Rib(self._context, peerings, lambda: self.identifier, self._routes_changed)
        self.trees = Trees(self._tib, self.rib, self._post, peerings)
        self.announcing = Announcing(self._tib, self.rib, self.trees, self._post)
        self._stale: dict[Prefix, None] = {}
        self._timer = self._context.timers.timer(self._follow_routes)

    @property
    def identifier(self) -> Address:
        return (
            InterdomainSettings.of(self._context.config).address
            or self._router.interfaces.highest_address
        )

    def reconfigure(self) -> None:
        settings = InterdomainSettings.of(self._context.config)
        for peering in list(self.peerings.values()):
            if peering.settings not in settings.peers:
                peering.stop("it was removed from the configuration")
                del self.peerings[peering.address]
                del self._router.interfaces.other_routers[peering.address]
        for each in settings.peers:
            if each.address not in self.peerings:
                self.peerings[each.address] = Peering(self._router, each, self, self._connect)
                self._router.interfaces.other_routers[each.address] = each.interface
        wanted = {settings.bgp_port} if settings.peers else set()
        self._listen(wanted | {settings.bgmp_port for each in settings.peers if each.bgmp})
        self.rib.originate()
        self.follow_interfaces()
        self.trees.restore()
        self._routes_changed(EVERYTHING)

    def external_peer(self, interface: Interface) -> ExternalPeer | None:
        for peering in self.peerings.values():
            if peering.interface is interface and peering.bgmp.current:
                send = partial(self._carry, peering)
                return ExternalPeer(peering.address, peering.settings.domain, send)
        return None

    def follow_interfaces(self) -> None:
        for peering in self.peerings.values():
            peering.follow_interface()

    def close(self) -> None:
        for peering in self.peerings.values():
            peering.stop("this router is leaving")
            del self._router.interfaces.other_routers[peering.address]
        self._listen(set())
        self.announcing.close()
        for timer in self._timer, self.rib.timer, self._post.timer:
            timer.stop()

    # Connections

    def on_stream(self, stream: Tcp) -> None:
        connection = self._connections.get(stream.number)
        if stream.action is TcpAction.OPEN and stream.number < 0:
            self._accept(stream)
        elif connection is None:
            pass
        elif stream.action is TcpAction.OPEN and self._is_misrouted(connection.address):
            connection.close("the route to it leaves by another interface")
        elif stream.action is TcpAction.OPEN:
            connection.on_connected()
        elif stream.action is TcpAction.DATA:
            connection.on_data(stream.data)
        else:
            connection.close(stream.data.decode() or "it closed the connection")

    def _accept(self, stream: Tcp) -> None:
        peering, settings = (
            self.peerings.get(stream.address),
            InterdomainSettings.of(self._context.config),
        )
        session = peering and (peering.bgp if stream.port == settings.bgp_port else peering.bgmp)
        if not (session and session.running):
            self._context.drop("not-a-peer", sender=stream.address, why=f"TCP port {stream.port}")
        elif not self._is_misrouted(stream.address):
            self._add(session, stream.number).on_connected()
            return
        self._context.outputs.append(Tcp(TcpAction.CLOSE, stream.number))

    def _is_misrouted(self, address: Address) -> bool:
        """True, and counted as a drop, if an external peer is not reached by its own interface.

        Only someone who gets our half of TCP's handshake can complete it, so the route to the
        address tells where the other end really is.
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
        peering, settings = (
            self.peerings[session.address],
            InterdomainSettings.of(self._context.config),
        )
        bgp_port = peering.settings.bgp_port or settings.bgp_port
        port = bgp_port if session is peering.bgp else settings.bgmp_port
        number = self._add(session, next(_NUMBERS)).number
        self._context.outputs.append(
            Tcp(TcpAction.OPEN, number, session.address, port, peering.local)
        )

    def _add(self, session: Session, number: int) -> Connection:
        self._connections[number] = added = session.add(number, outgoing=number > 0)
        added.ended = partial(self._connections.pop, number)
        return added

    def _listen(self, ports: set[int]) -> None:
        for port in sorted(ports ^ self._ports):
            act = TcpAction.LISTEN if port in ports else TcpAction.STOP_LISTENING
            self._context.outputs.append(Tcp(act, 0, port=port, data=_PORT_TAKEN))
        self._ports = ports

    # As the sessions' owner

    def greeting(self, session: Session) -> Open:
        settings = InterdomainSettings.of(self._context.config)
        return Open(round(settings.hold_time), self.identifier, settings.domain or 0, True, True)

    def vet(self, session: Session, theirs: Open) -> None:
        peering = self.peerings[session.address]
        if session is peering.bgp and theirs.domain != peering.settings.domain:
            raise SessionError(f"it is in domain {theirs.domain}", Code.OPEN, 2)
        if session is peering.bgp and not theirs.four_octets:
            needed = bgp.four_octets(self.greeting(session).domain)
            raise SessionError("it lacks four-octet AS numbers", Code.OPEN, 7, needed)

    def changed(self, session: Session) -> None:
        peering = self.peerings[session.address]
        self.rib.peering_changed(peering)
        if session is peering.bgp:
            return
        if not session.current:
            self._post.forget(peering)
            self.trees.forget(peering)
            self.announcing.forget(peering)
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
        self.trees.hear(
            peering,
            [each for each in message.entries if each.attribute <= bgmp.AttributeType.PRUNE],
        )
        for entry in (each for each in message.entries if each.source != ANY):
            if entry.attribute is bgmp.AttributeType.POISON_REVERSE:
                self._on_poison_reverse(peering, entry)
            elif entry.attribute >= bgmp.AttributeType.QOS_JOIN and peering.interface:
                self._deliver(Peer(peering.interface, peering.address), entry)

    def _on_poison_reverse(self, peering: Peering, entry: bgmp.Entry) -> None:
        link = peering.interface
        if entry.flag and link and not link.admits(entry.group):
            self._context.drop("boundary", link.name, peering.address, format_address(entry.group))
        else:
            self.announcing.hear(peering, (entry.source, entry.group), bool(entry.flag))

    def _deliver(self, peer: Peer, entry: bgmp.Entry) -> None:
        message = crossing.inward(entry)
        self._context.received[message.name] += 1
        for listener in providers(self._context, BorderListener):
            listener.receive_external(peer, message)

    def _carry(self, peering: Peering, message: pim.Message) -> None:
        if entry := crossing.outward(message):
            self._context.sent[message.name] += 1
            self._post.flush()
            peering.bgmp.send(bgmp.Update((entry,)))

    # 4.3.3

    def _routes_changed(self, prefix: Prefix) -> None:
        self._stale[prefix] = None
        self._timer.at_most(0)

    def _follow_routes(self) -> None:
        stale, self._stale = self._stale, {}

        def concerned(address: Address) -> bool:
            return any(prefix.covers(address) for prefix in stale)

        sources = not all(is_multicast(prefix.address) for prefix in stale)
        for group in filter(
            concerned, list(dict.fromkeys([*self._tib.groups, *self.trees.groups()]))
        ):
            self.trees.review_group(group)
        for star_g in self._tib.groups.values():
            whole = concerned(star_g.group)
            for flow in star_g.flows.values() if whole or sources else ():
                if whole or concerned(flow.source):
                    flow.path_changed()
        for key in self.announcing.flows():
            self.announcing.review(key)
