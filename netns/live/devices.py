"""The names and indexes of the devices that connect the nodes.

These devices are in the wiring namespace (see network.py). links.py has a diagram.
"""

from typing import NamedTuple

from netns.topology.plan import Link, Port

# The MTU of these devices. It is the maximum, so that only the nodes' own MTUs limit a frame.
ANY_MTU = 65535


class Device(NamedTuple):
    """A network device in the wiring namespace."""

    name: str
    ifindex: int


def port_peer(port: Port) -> Device:
    """Return the other end of a port's veth pair."""
    return _device("j", port, 0)


def _device(prefix: str, port: Port, kind: int) -> Device:
    """Compute a device's name and index from its port. `kind`, 0 to 3, is the device's role.

    The index holds the link's number, then 2 bits of `kind`, then 8 bits of the port's position.
    Adding 1024 to the link's number keeps the index above those of the nodes' own devices.
    """
    # The kernel reports a veth's carrier at once only if its two ends have different indexes.
    position = port.address - port.link.subnet.address
    index = (port.link.number + 1024 << 10) + (kind << 8) + position
    return Device(f"{prefix}{port.link.number}-{position}", index)


def egress_device(port: Port) -> Device:
    """Return the device to which a port's frames are redirected, and whose qdiscs impair them."""
    return _device("p", port, 1) if port.link.is_lan else port_peer(port.peers[0])


def bridge_port(port: Port) -> Device:
    """Return the end of a port's LAN veth pair that is attached to the bridge."""
    return _device("b", port, 2)


def bridge(link: Link) -> Device:
    return _device("lan", link.ports[0], 3)
