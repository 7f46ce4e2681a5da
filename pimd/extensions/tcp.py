"""TCP connections, for any extension that needs them."""

from enum import Enum

from pimd.core.io import DriverRequest
from pimd.wire.address import ANY, Address


class TcpAction(Enum):
    LISTEN = "listen"
    STOP_LISTENING = "stop-listening"
    OPEN = "open"
    DATA = "data"
    CLOSE = "close"


class Tcp(DriverRequest, frozen=True):
    """What to do with a TCP connection. Given to `Extension.command`, what has happened to one.

    An extension numbers the connections that it opens from 1 up. The driver numbers those that it
    accepts from -1 down.
    """

    driver = "pimd.host.tcp"

    action: TcpAction
    number: int
    address: Address = ANY  # of the other end
    port: int = 0  # of the end that listens
    local: Address = ANY
    data: bytes = b""  # for CLOSE, the reason; for LISTEN, advice in case the port is taken
