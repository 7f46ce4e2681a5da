"""The state of one configured peer, with its BGP session and its BGMP session."""

from collections.abc import Callable
from typing import Any

from pimd.core.interfaces import Interface
from pimd.core.router import Router
from pimd.extensions.interdomain import bgmp, bgp
from pimd.extensions.interdomain.session import Owner, Session
from pimd.extensions.interdomain.settings import InterdomainSettings, PeerSettings
from pimd.wire.address import Address, format_address


class Peering:
    """An internal peer (in our domain) or an external peer (in another domain)."""

    def __init__(
        self,
        router: Router,
        settings: PeerSettings,
        owner: Owner,
        connect: Callable[[Session], None],
    ) -> None:
        self._router = router
        self.settings = settings
        self.address = settings.address
        self.external = settings.domain != InterdomainSettings.of(router.context.config).domain
        self.interface: Interface | None = None  # the link to an external peer, while it is up
        self.bgp = Session(router.context, bgp, owner, self.address, connect)
        self.bgmp = Session(router.context, bgmp, owner, self.address, connect)
        # The sessions in use. Each one's `current` is its established connection, or None.
        self.sessions = (self.bgp, self.bgmp) if settings.bgmp else (self.bgp,)

    @property
    def up(self) -> bool:
        """Whether all the peer's sessions are established. Until then, its routes are not used."""
        return all(session.current for session in self.sessions)

    @property
    def local_address(self) -> Address:
        """Our address in the connections to this peer."""
        if self.interface:
            return self.interface.address
        configured = InterdomainSettings.of(self._router.context.config).address
        return configured or self._router.interfaces.highest_address

    @property
    def identifier(self) -> Address:
        """The BGP Identifier from the peer's OPEN, or the peer's address before an OPEN comes."""
        peer_open = self.bgp.current and self.bgp.current.peer_open
        return peer_open.identifier if peer_open else self.address

    def update_interface(self) -> None:
        """Start or stop the sessions as the link goes up or down, without waiting for a timer."""
        named = (i for i in self._router.interfaces if i.name == self.settings.interface)
        interface = next(named, None)
        if self.interface and interface is not self.interface:
            self.stop("its link went down")
        self.interface = interface
        # An external peer needs its own link. An internal peer may be reached by any interface.
        ready = interface if self.settings.interface else any(self._router.interfaces)
        if ready:
            # Only the end with the higher address connects at once, which avoids most collisions.
            for session in self.sessions:
                session.start(at_once=self.local_address > self.address)

    def stop(self, why: str) -> None:
        for session in self.sessions:
            session.stop(why)

    def rows(self) -> list[dict[str, Any]]:
        """One row of `pimd show` for each session."""
        return [
            {
                "address": format_address(self.address),
                "domain": self.settings.domain,
                "interface": self.settings.interface,
                "protocol": session.codec.NAME,
                "state": session.state.value,
                "seconds": round(self._router.context.now() - session.since, 1),
                "last_error": session.last_error,
            }
            for session in self.sessions
        ]
