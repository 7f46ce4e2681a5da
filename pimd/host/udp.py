"""The driver for extensions' UDP (see pimd/extensions/udp.py). It is imported only when needed.

Each port of each interface has its own socket, which is bound to that interface. So the routers of
several VRFs can use one port. All packets leave through the process in `udp_sender`. They therefore
stay in order: a datagram that is sent once cannot overtake one that is sent periodically.
"""

import asyncio
import errno
import marshal
import socket
import struct
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from pimd.extensions.driver import Driver, Host
from pimd.extensions.udp import (
    MAX_STALL,
    Datagram,
    Drain,
    Listen,
    Listening,
    Repeat,
    StopListening,
    UdpRequest,
)
from pimd.wire import ip
from pimd.wire.address import IPV4, IPV6, Address, family_of, format_address, parse_address

BUFFER_SIZE = 2**21  # bytes for each socket; the kernel doubles this value
READS_PER_WAKEUP = 64
# The most datagrams that one `Drain` request reads. It is more than the socket's buffer holds, so
# the buffer can be emptied. The limit ends the reading during a flood.
READS_PER_DRAIN = 16384
SENDER_TIMEOUT = 2.0  # the most seconds to wait for the sender process

# The options that Python's `socket` module does not define.
_IP_PKTINFO, _IP_RECVTTL = 8, 12
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_BINDTOIFINDEX = 32, 33, 62
_TC_PRIO_INTERACTIVE = 6  # the first band of pfifo_fast; it needs no capability
_PKTINFO = struct.Struct("=i4s4s")  # an interface index, our address, and the header's destination
_PKTINFO6 = struct.Struct("=16si")  # an address and an interface index
_INT = struct.Struct("=i")
_ANCILLARY_SIZE = socket.CMSG_SPACE(_PKTINFO6.size) + socket.CMSG_SPACE(_INT.size)
_DOMAINS = {IPV4: socket.AF_INET, IPV6: socket.AF_INET6}


class UdpDriver(Driver):
    """Opens UDP ports for extensions, reports what arrives, and runs the sender process."""

    def __init__(self, host: Host) -> None:
        self._loop = asyncio.get_running_loop()
        self._host = host
        self._closed = False
        self._listeners: dict[tuple[int, int], socket.socket] = {}  # by interface and port
        self._repeats: dict[tuple[int, Address, int], Repeat] = {}  # the endless ones, by their key
        self._sender: tuple[subprocess.Popen[bytes], socket.socket] | None = None

    def carry_out(self, request: UdpRequest) -> None:
        """Execute one request.

        Any answer is given to the router later, after its other outputs have been carried out.
        """
        match request:
            case Listen(interface, port):
                answer = Listening(interface, port, self._listen(interface, port))
                self._loop.call_soon(self._report, [answer])
            case StopListening(interface, port):
                if listener := self._listeners.pop((interface, port), None):
                    self._loop.remove_reader(listener)
                    listener.close()
            case Datagram():
                self._tell_sender((_for_sendmsg(request),))
            case Repeat():
                self._repeats.pop(request.key, None)
                try:
                    self._tell_sender(_repeat_message(request))
                finally:
                    if request.count is None:
                        self._repeats[request.key] = request
            case Drain():
                self._loop.call_soon(self._drain, request)

    def tick(self) -> None:
        """Tell the sender process that the event loop still runs.

        If that process has failed and there are datagrams to repeat, this starts it again.
        """
        if self._sender or self._repeats:
            self._tell_sender(())

    def close(self) -> None:
        self._closed = True
        for key in list(self._listeners):
            self.carry_out(StopListening(*key))
        self._stop_sender(SENDER_TIMEOUT)

    # Receiving

    def _listen(self, interface: int, port: int) -> str:
        """Open a port. Return the cause if that fails, and otherwise an empty string."""
        if (interface, port) in self._listeners:
            return f"another extension uses UDP port {port}"
        try:
            listener = _open_listener(_DOMAINS[self._host.family], interface, port)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                return f"another program owns UDP port {port}; `ss -ulpn sport = {port}` names it"
            return f"UDP port {port} cannot be opened: {error.strerror}"
        self._listeners[interface, port] = listener
        self._loop.add_reader(
            listener, lambda: self._report(self._read(interface, port, READS_PER_WAKEUP))
        )
        return ""

    def _drain(self, request: Drain) -> None:
        self._report([*self._read(request.interface, request.port, READS_PER_DRAIN), request])

    def _read(self, interface: int, port: int, most: int) -> list[UdpRequest]:
        listener = self._listeners.get((interface, port))
        datagrams: list[UdpRequest] = []
        with suppress(BlockingIOError):
            while listener and len(datagrams) < most:
                data, ancillary, _, sender = listener.recvmsg(ip.MAX_SIZE, _ANCILLARY_SIZE)
                found = {kind: value for _, kind, value in ancillary}
                if self._host.family is IPV4:
                    to, ttl = _PKTINFO.unpack(found[_IP_PKTINFO])[2], found[socket.IP_TTL]
                else:
                    to = _PKTINFO6.unpack(found[socket.IPV6_PKTINFO])[0]
                    ttl = found[socket.IPV6_HOPLIMIT]
                source = parse_address(sender[0].partition("%")[0])
                ends = source, sender[1], self._host.family.unpack(to), port
                datagrams.append(Datagram(interface, *ends, data, _INT.unpack(ttl)[0]))
        return datagrams

    def _report(self, reports: Sequence[UdpRequest]) -> None:
        if not self._closed:
            for report in reports:
                self._host.router.command(report)
            self._host.serve()

    # Sending

    def _tell_sender(self, message: tuple[Any, ...]) -> None:
        """Pass a message to the sender process, which is started if needed. Raises OSError."""
        try:
            messages = [message]
            if self._sender is None:
                self._sender = _start_sender(_DOMAINS[self._host.family])
                self._loop.add_reader(self._sender[1], self._read_sender, self._sender[1])
                messages[:0] = map(_repeat_message, self._repeats.values())
            for each in messages:
                self._sender[1].send(marshal.dumps(each))
        except OSError as error:
            self._stop_sender(0)
            raise OSError(f"the process that sends UDP has failed: {error}") from None

    def _read_sender(self, channel: socket.socket) -> None:
        """Log an error that the sender process reports, or that the process has ended."""
        why = ""
        with suppress(OSError):
            why = channel.recv(1024).decode()
        if not why:
            self._stop_sender(0)
            why = "the process that sends UDP has ended, and will be started again"
        self._host.router.context.drop("send-failed", why=why)
        self._host.serve()

    def _stop_sender(self, patience: float) -> None:
        """End the sender process. It has `patience` seconds to send the remaining packets."""
        if self._sender:
            (process, channel), self._sender = self._sender, None
            self._loop.remove_reader(channel)
            channel.close()
            with suppress(subprocess.TimeoutExpired):
                process.wait(patience)
            process.kill()
            process.wait()


def _open_listener(domain: int, interface: int, port: int) -> socket.socket:
    """Open a UDP socket. Without SO_REUSEADDR, this fails if another program has the port."""
    with ExitStack() as opened:
        listener = opened.enter_context(socket.socket(domain, socket.SOCK_DGRAM))
        listener.setblocking(False)
        listener.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, interface)
        _set_buffer(listener, _SO_RCVBUFFORCE, socket.SO_RCVBUF)
        if domain == socket.AF_INET:
            for option in _IP_PKTINFO, _IP_RECVTTL:
                listener.setsockopt(socket.IPPROTO_IP, option, 1)
        else:
            for option in socket.IPV6_V6ONLY, socket.IPV6_RECVPKTINFO, socket.IPV6_RECVHOPLIMIT:
                listener.setsockopt(socket.IPPROTO_IPV6, option, 1)
        listener.bind(("", port))
        opened.pop_all()
    return listener


def _start_sender(domain: int) -> tuple[subprocess.Popen[bytes], socket.socket]:
    """Start the sender process, and return it with our end of its channel."""
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with ExitStack() as opened, theirs:
        opened.enter_context(ours).settimeout(SENDER_TIMEOUT)
        with socket.socket(domain, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw:
            # Packets that wait for the link-layer address of a dead peer count against this buffer.
            _set_buffer(raw, _SO_SNDBUFFORCE, socket.SO_SNDBUF)
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, _TC_PRIO_INTERACTIVE)
            descriptors = theirs.fileno(), raw.fileno()
            program = Path(__file__).with_name("udp_sender.py")
            argv = [sys.executable, "-I", "-S", *map(str, (program, *descriptors, MAX_STALL))]
            process = subprocess.Popen(argv, stdin=subprocess.DEVNULL, pass_fds=descriptors)
        opened.pop_all()
    return process, ours


def _set_buffer(sock: socket.socket, forced: int, plain: int) -> None:
    try:
        sock.setsockopt(socket.SOL_SOCKET, forced, BUFFER_SIZE)
    except PermissionError:  # in a user namespace, the system's maximum applies
        sock.setsockopt(socket.SOL_SOCKET, plain, BUFFER_SIZE)


def _repeat_message(request: Repeat) -> tuple[Any, ...]:
    timing = request.shortest, request.longest, request.count, request.at_once
    return _for_sendmsg(request.datagram), request.key, *timing


def _for_sendmsg(datagram: Datagram) -> tuple[Any, ...]:
    """Return the IP packet, the ancillary data that selects its interface, and its address."""
    packet, index = datagram.packet(), datagram.interface
    destination = format_address(datagram.destination)
    if family_of(datagram.destination) is IPV4:
        info = _PKTINFO.pack(index, b"", b"")
        return packet, [(int(socket.IPPROTO_IP), _IP_PKTINFO, info)], (destination, 0)
    info = _PKTINFO6.pack(b"", index)
    ancillary = [(int(socket.IPPROTO_IPV6), socket.IPV6_PKTINFO, info)]
    return packet, ancillary, (destination, 0, 0, index)


make_driver = UdpDriver
