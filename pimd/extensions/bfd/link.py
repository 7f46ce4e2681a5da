"""The BFD sessions of one interface, and what their changes mean for its PIM neighbours."""

from collections.abc import Callable, Iterator
from typing import Any

from pimd.core.interfaces import Interface
from pimd.core.neighbors import DEFAULT_HOLDTIME, Neighbor
from pimd.core.router import Router
from pimd.core.sm import asserts
from pimd.extensions import udp
from pimd.extensions.bfd import packet
from pimd.extensions.bfd.packet import PORT, Control, Diagnostic, State
from pimd.extensions.bfd.session import Session
from pimd.extensions.bfd.settings import BfdSettings
from pimd.wire.address import Address, format_address
from pimd.wire.errors import DecodeError

RETRY_INTERVAL = 2.0  # seconds between two attempts to open the port
HELLO_INTERVAL = 1.0  # seconds between the additional Hellos while a neighbour is lost
ASSERT_INTERVAL = 1.0  # the minimum time, in seconds, between two repetitions of all Asserts
LIMIT_REACHED = "there are too many sessions; raise limits.bfd_sessions"
# The fields of `show bfd` that are null in a row without a session.
_SESSION_FIELDS = ["remote_state", "diagnostic", "transmit_ms", "detection_ms", "failures"]
_SESSION_FIELDS += ["received", "age", "discriminator", "remote_discriminator"]


class Discriminators(set[int]):
    """The local discriminators of all the daemon's sessions."""


class Link:
    """BFD on one interface.

    `has_room` says whether the limit allows another session. `on_room` is called when the session
    of a lost neighbour may have ended.

    A neighbour that BFD has removed is called lost. Its session continues until the holdtime of its
    last Hello would have expired. During that time, this router sends a Hello every HELLO_INTERVAL
    seconds. Without that, a short failure would separate two routers for up to a Hello period.
    """

    def __init__(
        self,
        router: Router,
        interface: Interface,
        settings: BfdSettings,
        has_room: Callable[[], bool],
        on_room: Callable[[], None],
    ) -> None:
        self._router = router
        self._context = router.context
        self._discriminators = router.shared.get(Discriminators)
        self._has_room = has_room
        self._on_room = on_room
        self._settings = settings
        self.interface = interface
        self.sessions: dict[Address, Session] = {}  # by the peer's address
        self.refused: list[Address] = []  # the peers that have no session because of the limit
        self._lost: dict[Address, float] = {}  # for each lost peer, when its session ends
        self._by_discriminator: dict[int, Session] = {}
        self._listening = False
        self._problem = ""  # why the port cannot be opened
        self._retry_timer = self._context.timers.timer(self._listen)
        self._hello_timer = self._context.timers.timer(self._on_hello_timer)
        self._assert_timer = self._context.timers.timer(self._repeat_asserts)
        self._next_asserts = self._context.now()
        self._listen()

    def configure(self, settings: BfdSettings) -> None:
        """Apply new settings, or new addresses of the interface."""
        self._settings = settings
        self.update_sessions()
        for address, session in self.sessions.items():
            session.configure(settings, self._template(address, session.template.source_port))

    def close(self) -> None:
        for timer in self._retry_timer, self._hello_timer, self._assert_timer:
            timer.stop()
        for address in list(self.sessions):
            self._remove_session(address)
        if not self._problem:
            self._context.outputs.append(udp.StopListening(self.interface.index, PORT))

    def update_sessions(self) -> None:
        """Give each neighbour a session, and end the sessions that are no longer needed."""
        # If another program has the BFD port, our packets would disturb that program's sessions.
        if not (self._listening and self.interface.running):
            return
        peers = self._peers()
        now = self._context.now()
        self._lost = {a: end for a, end in self._lost.items() if a not in peers and end > now}
        for address in [a for a in self.sessions if a not in peers and a not in self._lost]:
            self._remove_session(address)
        before, self.refused = self.refused, []
        for address in [a for a in peers if a not in self.sessions]:
            if self._has_room():
                self._add_session(address)
                continue
            self.refused.append(address)
            if address not in before:
                self._context.drop("bfd-limit", self.interface.name, address, LIMIT_REACHED)

    # Reports of the UDP driver

    def port_opened(self, problem: str) -> None:
        """Handle the answer to a `Listen`. `problem` is empty if the port is open."""
        self._retry_timer.stop()
        name = self.interface.name
        if problem and problem != self._problem:
            self._context.event("bfd-unavailable", "warning", interface=name, why=problem)
        elif self._problem and not problem:
            self._context.event("bfd-available", "info", interface=name)
        self._problem, self._listening = problem, not problem
        if problem:
            self._retry_timer.start(RETRY_INTERVAL)
        self.update_sessions()

    def receive(self, datagram: udp.Datagram) -> None:
        """Check a packet (RFC 5880 6.8.6, RFC 5881 5), and pass it to its session."""
        context, origin = self._context, (self.interface.name, datagram.source)
        if datagram.ttl != packet.TTL:
            context.drop("bfd-ttl", *origin, f"its TTL is {datagram.ttl}, and must be 255")
            return
        try:
            control = packet.decode(datagram.data)
        except DecodeError as error:
            context.drop("bfd-malformed", *origin, str(error))
            return
        session = self._session_for(control, datagram.source)
        if session is None:
            # This is normal until we have the sender's Hello, so it is counted and not logged.
            context.dropped["bfd-no-session"] += 1
        elif control.authentication_present:
            context.drop("bfd-authentication", *origin, "turn BFD authentication off at the peer")
        else:
            session.receive(control)

    # What the operator sees

    def rows(self) -> Iterator[dict[str, Any]]:
        """Yield a row for each session, and for each neighbour or interface that lacks one."""
        for address, session in sorted(self.sessions.items()):
            yield self._row(address, session.state.text, _why_not_up(session)) | {
                "remote_state": session.remote.state.text if session.detection_time else None,
                "diagnostic": packet.diagnostic_text(session.diagnostic),
                "transmit_ms": session.transmit_interval / 1000,
                "detection_ms": session.detection_time / 1000 or None,
                "failures": session.failures,
                "received": session.received,
                "age": round(self._context.now() - session.since, 3),
                "discriminator": session.discriminator,
                "remote_discriminator": session.remote.my_discriminator or None,
            }
        for address in sorted(self.refused):
            yield self._row(address, "refused", LIMIT_REACHED)
        if self._problem:
            yield self._row(None, "unavailable", self._problem)

    def explain(self) -> Iterator[str]:
        """Yield a sentence for each neighbour that BFD has removed or does not watch."""
        name = self.interface.name
        if self._problem:
            yield f"BFD does not run on {name}, because {self._problem}."
        unwatched = {a: _why_not_up(s) for a, s in self.sessions.items()}
        unwatched |= dict.fromkeys(self.refused, LIMIT_REACHED)
        for address, why in sorted(unwatched.items()):
            verb = "has removed" if address in self._lost else "does not watch"
            if why:
                yield f"BFD {verb} the neighbour {format_address(address)} on {name}: {why}."

    def _row(self, address: Address | None, state: str, why: str | None) -> dict[str, Any]:
        neighbor = format_address(address) if address else None
        row = {"interface": self.interface.name, "neighbor": neighbor, "state": state}
        return row | dict.fromkeys(_SESSION_FIELDS) | {"why": why}

    # Sessions

    def _listen(self) -> None:
        self._context.outputs.append(udp.Listen(self.interface.index, PORT))

    def _peers(self) -> dict[Address, None]:
        return dict.fromkeys(map(self._peer_address, self.interface.neighbors))

    def _peer_address(self, neighbor: Neighbor) -> Address:
        """Return a router's first address in one of our subnets (RFC 5881 6), if it has any.

        A router that sends Hellos from several addresses thus gets one session.
        """
        router = self.interface.neighbors.nbr(neighbor.address) or neighbor
        addresses = router.address, *router.hello.addresses
        return next(filter(self.interface.on_link, addresses), router.address)

    def _template(self, peer: Address, source_port: int) -> udp.Datagram:
        interface = self.interface
        in_subnet = (own.address for own in interface.link.addresses if own.subnet.covers(peer))
        source = next(in_subnet, interface.address)
        return udp.Datagram(interface.index, source, source_port, peer, PORT, b"", packet.TTL)

    def _add_session(self, address: Address) -> None:
        rng, discriminator = self._context.rng, 0
        while not discriminator or discriminator in self._discriminators:
            discriminator = rng.getrandbits(32)
        self._discriminators.add(discriminator)
        template = self._template(address, rng.choice(packet.SOURCE_PORTS))
        session = Session(self._context, template, discriminator, self._settings, self._on_change)
        self.sessions[address] = self._by_discriminator[discriminator] = session

    def _remove_session(self, address: Address) -> None:
        session = self.sessions.pop(address)
        del self._by_discriminator[session.discriminator]
        self._discriminators.discard(session.discriminator)
        session.close(announce=self.interface.running)

    def _session_for(self, control: Control, source: Address) -> Session | None:
        if control.your_discriminator:
            return self._by_discriminator.get(control.your_discriminator)
        neighbor = self.interface.neighbors.owner(source)
        return self.sessions.get(self._peer_address(neighbor) if neighbor else source)

    # The effects on PIM

    def resynchronize(self) -> None:
        """Send our Hello and our Asserts again, for a neighbour that may have missed them.

        While two routers cannot hear each other, each can become the Assert winner. Afterwards, a
        winner ignores the data packets that the other one forwards. Both would forward until the
        Assert Timer expires.
        """
        self._send_hello()
        self._assert_timer.at_most(max(0.0, self._next_asserts - self._context.now()))

    def _repeat_asserts(self) -> None:
        self._next_asserts = self._context.now() + ASSERT_INTERVAL
        for machine in list(self._router.tib.asserts[self.interface.index]):
            if machine.won:
                machine.on(asserts.Event.ASSERT_TIMER)

    def _send_hello(self) -> None:
        self.interface.hellos.trigger()
        self.interface.hellos.send_if_due()

    def _on_change(self, session: Session, failed: bool) -> None:
        address = session.template.destination
        fields = {"interface": self.interface.name, "neighbor": format_address(address)}
        if session.state is State.UP:
            self._context.event("bfd-up", "info", **fields)
            self.resynchronize()
            return
        why = _why_not_up(session)
        self._context.event("bfd-down", "warning" if failed else "info", **fields, why=why)
        if failed:
            self._remove_neighbors(address)

    def _remove_neighbors(self, address: Address) -> None:
        """Remove a dead router, under each address from which it sends Hellos."""
        interface, tib = self.interface, self._router.tib
        dead = [each for each in interface.neighbors if self._peer_address(each) == address]
        if not dead:
            return
        holdtime = min(max(each.liveness.remaining for each in dead), DEFAULT_HOLDTIME)
        self._hello_timer.at_most(HELLO_INTERVAL)
        addresses = {each.address for each in dead}
        orphans = [
            machine.tree
            for machine in tib.asserts[interface.index]
            if machine.lost_to and machine.lost_to.address in addresses
        ]
        for neighbor in dead:
            # Removing a neighbour calls `update_sessions`, which deletes this entry while the dead
            # router is still a neighbour under another address. So set the entry each time.
            self._lost[address] = self._context.now() + holdtime
            interface.neighbors.remove(neighbor, "BFD session failed")
        # When an Assert winner is gone, RFC 7761 delays the Join to the next upstream neighbour by
        # up to the override interval, which is far longer than BFD's Detection Time.
        for tree in orphans:
            if tree.upstream.joined and tree.rpf_interface is interface:
                tree.upstream.timer.at_most(0)

    def _on_hello_timer(self) -> None:
        self.update_sessions()
        self._on_room()
        if self._lost:
            self._send_hello()
            self._hello_timer.start(HELLO_INTERVAL)


def _why_not_up(session: Session) -> str | None:
    if session.state is State.UP:
        return None
    if not session.received:
        return "no BFD packet has come from it"
    if not session.detection_time:
        return "its BFD packets have stopped"
    if session.remote.state is State.ADMIN_DOWN:
        return "it has turned the session off"
    if session.remote.diagnostic == Diagnostic.CONTROL_DETECTION_TIME_EXPIRED:
        return "it does not receive our BFD packets"
    return "it reports that the session is down"
