"""The names that a new extension needs, in one place. See docs/extending.md."""

from pimd.config.extended import Table
from pimd.config.model import Bandwidth, Delay, Fraction, Group, Network, Period, Unicast
from pimd.core.extension import Extension, Outgoing, Platform, Sender
from pimd.core.interfaces import Interface, Peer
from pimd.extensions.command import Command
from pimd.extensions.interface_ids import interface_id, peer_id
from pimd.wire.address import IPV4, IPV6, Address, format_address
from pimd.wire.pim import ExtensionMessage, fields

__all__ = [
    "IPV4",
    "IPV6",
    "Address",
    "Bandwidth",
    "Command",
    "Delay",
    "Extension",
    "ExtensionMessage",
    "Fraction",
    "Group",
    "Interface",
    "Network",
    "Outgoing",
    "Peer",
    "Period",
    "Platform",
    "Sender",
    "Table",
    "Unicast",
    "fields",
    "format_address",
    "interface_id",
    "peer_id",
]
