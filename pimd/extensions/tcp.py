"""TCP connections, for any extension that needs them."""

from enum import Enum
from itertools import count

from pimd.core.io import DriverRequest
from pimd.wire.address import ANY, Address

# Numbers the connections that extensions open. They share this counter, as they share the driver.
CONNECTION_NUMBERS = count(1)


class TcpAction(Enum):
    """What to do with a connection or a listening socket, or what has happened to it."""

    LISTEN = "listen"
    STOP_LISTENING = "stop-listening"
    OPEN = "open"
    DATA = "data"
    CLOSE = "close"


class Tcp(DriverRequest, frozen=True):
    """A request to the TCP driver, or a report from it.

    An extension outputs a `Tcp` to say what to do with a connection. The driver passes a `Tcp` to
    `Extension.command` to say what has happened to a connection.

    `number` identifies the connection. An extension takes the number of a connection that it opens
    from `CONNECTION_NUMBERS`. The driver numbers the connections that it accepts from -1 down.

    Several extensions may use the driver at once. So `command` must return True only for the
    extension's own connections, and for new connections to a port on which it listens.
    """

    driver = "pimd.host.tcp"  # the module that does the I/O

    action: TcpAction
    number: int
    address: Address = ANY  # the address of the other end
    port: int = 0  # the port of the end that listens
    local: Address = ANY  # for OPEN, the address from which to connect
    # For DATA, the bytes. For CLOSE, the reason. For LISTEN, advice to add to an error message.
    data: bytes = b""
