"""Captures the links of a live lab as pcapng.

One packet socket in the wiring namespace sees each frame once, when its sender puts it on the link.
The kernel supplies the timestamps, so they stay correct if the writing thread falls behind.
"""

import ctypes
import logging
import os
import select
import socket
import struct
import threading
from collections.abc import Sequence
from typing import BinaryIO

from netns.live import kernel
from netns.live.devices import port_peer
from netns.run import pcapng
from netns.topology.plan import Link

_ALL_PROTOCOLS = 3
_STATISTICS, _IGNORE_OUTGOING = 6, 23
_ATTACH_FILTER = 26
_LOAD, _IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_DROP = (_RETURN, 0, 0, 0)
_DEVICE_INDEX = 0xFFFFF008
_LONGEST_FILTER = 200  # devices; a longer BPF filter might exceed the socket's kernel memory
_BATCH = 256


def open_socket(links: Sequence[Link]) -> socket.socket:
    """Open a packet socket for these links. The caller must be in the wiring namespace."""
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ALL_PROTOCOLS))
    sock.setsockopt(kernel.SOL_PACKET, _IGNORE_OUTGOING, 1)
    kernel.enlarge_buffers(sock)
    kernel.stamp_arrivals(sock)
    indexes = [port_peer(port).ifindex for link in links for port in link.ports]
    if len(indexes) <= _LONGEST_FILTER:  # traffic on other links must not fill the buffer
        program = [(_LOAD, 0, 0, _DEVICE_INDEX)]
        program += [(_IF_EQUAL, len(indexes) - n, 0, index) for n, index in enumerate(indexes)]
        _filter(sock, [*program, _DROP, (_RETURN, 0, 0, kernel.LARGEST_FRAME)])
    return sock


def _filter(sock: socket.socket, program: list[tuple[int, int, int, int]]) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *op) for op in program))
    header = struct.pack("HP", len(program), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, header)


class Capture:
    """A thread that copies frames from a packet socket to a pcapng file."""

    def __init__(self, sock: socket.socket, links: Sequence[Link], file: BinaryIO) -> None:
        self.error: OSError | None = None  # a write error, which ends the capture
        self._socket = sock
        self._file = file
        self._numbers = {
            port_peer(port).name: n for n, link in enumerate(links) for port in link.ports
        }
        self._writer = pcapng.Writer(file, [link.name for link in links])
        file.flush()
        sock.setblocking(False)
        self._stop = os.eventfd(0)
        self._thread = threading.Thread(target=self._run, name="capture", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Write the remaining frames. Call this while the devices exist, to resolve their names."""
        _filter(self._socket, [_DROP])
        os.eventfd_write(self._stop, 1)
        self._thread.join()
        _, missed = struct.unpack("II", self._socket.getsockopt(kernel.SOL_PACKET, _STATISTICS, 8))
        if missed and not self.error:
            logging.getLogger("netns").warning(
                "the capture fell behind, and lacks %d frames", missed
            )
        self._socket.close()
        os.close(self._stop)

    def _run(self) -> None:
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        poll.register(self._stop, select.POLLIN)
        try:
            while self._socket.fileno() in dict(poll.poll()):
                self._copy()
                self._file.flush()
        except OSError as error:
            self.error = error

    def _copy(self) -> None:
        for _ in range(_BATCH):
            try:
                frame, device, stamp = kernel.receive_stamped(self._socket)
            except BlockingIOError:
                return
            if device in self._numbers:
                self._writer.write(self._numbers[device], stamp, frame)
