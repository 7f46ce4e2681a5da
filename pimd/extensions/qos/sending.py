"""Sends a reservation's message to a PIM neighbour, or to the external peer on that link."""

from pimd.core.context import Context
from pimd.core.interfaces import Peer
from pimd.extensions.protocols import external_peer
from pimd.wire import pim


def send(context: Context, peer: Peer, message: pim.Message) -> None:
    """Send a message by PIM, or over BGMP if the link leads to a peer in another domain."""
    (external_peer(context, peer.interface) or peer).send(message)
