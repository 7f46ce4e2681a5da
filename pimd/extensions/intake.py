"""The checks that an extension's message passes before it is acted on."""

from collections.abc import Callable, Collection

from pimd.core.context import Context
from pimd.core.interfaces import Interface, Peer
from pimd.wire import ip, pim
from pimd.wire.address import Address
from pimd.wire.errors import DecodeError
from pimd.wire.pim import ExtensionMessage


class Intake:
    def __init__(
        self,
        context: Context,
        kinds: Collection[type[ExtensionMessage]],
        speaks: Callable[[Peer], bool],
        deliver: Callable[[Peer, ExtensionMessage], None],
        from_afar: Callable[[Address, ExtensionMessage], None] | None = None,
        bounded: bool = False,
    ) -> None:
        """Without `from_afar`, only neighbours that offer the extension are heard.

        With `bounded`, a message is dropped at the boundary of its `group`. An extension that
        answers such a message with a refusal makes that check itself.
        """
        self._bounded = bounded
        self._from_afar = from_afar
        self._context = context
        self._kinds = kinds
        self._speaks = speaks
        self._deliver = deliver

    def receive(self, interface: Interface | None, packet: ip.Packet, message: pim.Unknown) -> bool:
        """Says whether the message was of one of these kinds."""
        kind = next((kind for kind in self._kinds if kind.matches(message)), None)
        if kind is None:
            return False
        name, peer = (interface.name, Peer(interface, packet.source)) if interface else ("", None)
        try:
            read = kind.decode(message)
        except DecodeError as error:
            self._context.drop(error.reason, name, packet.source, str(error))
            return True
        group = getattr(read, "group", None) if self._bounded else None
        if interface and group and not interface.admits(group):
            self._context.drop("boundary", name, packet.source, read.name)
        elif peer and self._speaks(peer):
            self._context.received[read.name] += 1
            self._deliver(peer, read)
        elif self._from_afar:
            self._context.received[read.name] += 1
            self._from_afar(packet.source, read)
        else:
            self._context.drop("extension-not-offered", name, packet.source, read.name)
        return True
