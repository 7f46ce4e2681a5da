"""The names and indexes of the devices that connect the nodes.

These devices are in the wiring namespace (see network.py). links.py has a diagram.
"""

from typing import NamedTuple

from netns.topology.plan import Link, Port

# The MTU of these devices. It is the maximum, so that only the nodes' own MTUs limit a frame.
MAX_MTU = 65535
_PORT_PEER, _LAN_EGRESS, _BRIDGE_PORT, _BRIDGE = range(4)  # the roles of a device


class Device(NamedTuple):
    """A network device in the wiring namespace."""

    name: str
    ifindex: int


def port_peer(port: Port) -> Device:
    """Return the other end of a port's veth pair."""
    return _device("j", port, _PORT_PEER)


def _device(prefix: str, port: Port, role: int) -> Device:
    """Compute a device's name and index. `prefix` and `role` tell one port's devices apart.

    The index holds the link's number, then 2 bits of `role`, then 8 bits of the port's position,
    which is the host part of its address.

    Adding 1024 to the link's number keeps the index above those of the nodes' own devices. This
    matters because the kernel reports a veth's carrier late if its two ends have the same index.
    """
    position = port.address - port.link.subnet.address
    index = ((port.link.number + 1024) << 10) + (role << 8) + position
    return Device(f"{prefix}{port.link.number}-{position}", index)


def egress_device(port: Port) -> Device:
    """Return the device to which a port's frames are redirected, and whose qdiscs impair them."""
    return _device("p", port, _LAN_EGRESS) if port.link.is_lan else port_peer(port.peers[0])


def bridge_port(port: Port) -> Device:
    """Return the bridge's end of the veth pair that connects a port to its LAN's bridge."""
    return _device("b", port, _BRIDGE_PORT)


def bridge(link: Link) -> Device:
    return _device("lan", link.ports[0], _BRIDGE)
