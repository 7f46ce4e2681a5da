"""The names and indexes of the devices in the wiring namespace. links.py has a diagram."""

from typing import NamedTuple

from netns.topology.plan import Link, Port

ANY_MTU = 65535  # so that only the MTU of the nodes' own devices limits a frame


class Device(NamedTuple):
    name: str
    ifindex: int


def port_peer(port: Port) -> Device:
    """Return the other end of a port's veth pair."""
    return _device("j", port, 0)


def _device(prefix: str, port: Port, kind: int) -> Device:
    # The kernel reports a veth's carrier at once only if its two ends have different indexes.
    position = port.address - port.link.subnet.address
    index = (port.link.number + 1024 << 10) + (kind << 8) + position
    return Device(f"{prefix}{port.link.number}-{position}", index)


def egress_device(port: Port) -> Device:
    """Return the device to which a port's frames are redirected, and whose qdiscs impair them."""
    return _device("p", port, 1) if port.link.is_lan else port_peer(port.peers[0])


def bridge_port(port: Port) -> Device:
    return _device("b", port, 2)


def bridge(link: Link) -> Device:
    return _device("lan", link.ports[0], 3)
