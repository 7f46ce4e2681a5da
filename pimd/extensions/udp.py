"""Unicast UDP, for any extension that needs it. The daemon and the simulator both provide it.

The classes below are requests from an extension to the UDP driver, and reports from the driver.
An extension appends a request to `context.outputs`. A report arrives as the argument of the hook
`Extension.command`. Every extension is offered every report, so that hook must return False for a
port that is not the extension's own.
"""

from pimd.core.io import CONTROL_TOS, DriverRequest
from pimd.wire import ip, udp
from pimd.wire.address import Address

# Once the daemon's event loop has not run for this many seconds, a `Repeat` sends nothing until the
# loop runs again. Neighbours can thus detect a daemon that hangs, and is not just busy.
MAX_STALL = 5.0


class UdpRequest(DriverRequest, frozen=True):
    """The base class of the requests to the UDP driver, and also of its reports."""

    driver = "pimd.host.udp"


class Listen(UdpRequest, frozen=True):
    """A request to receive on one port of one interface. The driver answers with `Listening`."""

    interface: int
    port: int


class Listening(UdpRequest, frozen=True):
    """The report that answers a `Listen`."""

    interface: int
    port: int
    problem: str = ""  # why the port could not be opened; empty if it is open


class StopListening(UdpRequest, frozen=True):
    """A request to close a port."""

    interface: int
    port: int


class Datagram(UdpRequest, frozen=True):
    """A request to send one datagram, or the report of one that has arrived.

    The datagram leaves by `interface`, and must fit its MTU. Datagrams leave in the order of their
    requests. In a report, `tos` is not set.
    """

    interface: int
    source: Address
    source_port: int
    destination: Address
    port: int
    data: bytes
    ttl: int = 64
    tos: int = CONTROL_TOS

    def packet(self) -> bytes:
        """Return the whole IP packet."""
        ends = self.source, self.destination
        payload = udp.encode(udp.Datagram(self.source_port, self.port, self.data), *ends)
        return ip.encode(ip.Packet(*ends, udp.PROTOCOL, self.ttl, self.tos, payload))


class Repeat(UdpRequest, frozen=True):
    """A request to send a datagram periodically, and on time even while the daemon is busy.

    It replaces the `Repeat` that has the same `key`. Each interval is a random time from `shortest`
    to `longest` seconds.
    """

    datagram: Datagram
    shortest: float = 1.0
    longest: float = 1.0
    # How many times to send the datagram. None means without end, and 0 only stops the `Repeat`
    # that this one replaces.
    count: int | None = None
    # If false, the first datagram leaves when the next one of the replaced `Repeat` was due. If no
    # `Repeat` is replaced, it leaves at once in either case.
    at_once: bool = True

    @property
    def key(self) -> tuple[int, Address, int]:
        return self.datagram.interface, self.datagram.destination, self.datagram.port


class Drain(UdpRequest, frozen=True):
    """A request to report the datagrams that wait on a port.

    After the last of them, the driver returns this `Drain` itself as a report.

    A busy daemon can run a timer before it has read a datagram that arrived in time. So use this
    request before you conclude that a peer is silent.
    """

    interface: int
    port: int
