"""Captures the links of a live lab as pcapng.

All links pass through one network namespace, the wiring namespace (see network.py). One packet
socket there sees each frame once, when its sender puts it on the link.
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

_ETH_P_ALL = 3
_PACKET_STATISTICS, _PACKET_IGNORE_OUTGOING = 6, 23
_STATISTICS = struct.Struct("II")  # struct tpacket_stats: frames seen, frames dropped
_SO_ATTACH_FILTER = 26
# Classic BPF opcodes: load a word, jump if equal, and return a constant. An instruction is
# (opcode, instructions to skip if true, instructions to skip if false, constant).
_LOAD, _IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_DROP = (_RETURN, 0, 0, 0)
_ACCEPT = (_RETURN, 0, 0, kernel.LARGEST_FRAME)
# SKF_AD_OFF + SKF_AD_IFINDEX. A load from this offset gives the frame's interface index.
_IFINDEX_OFFSET = 0xFFFFF008
# With more devices than this, no filter is attached, because it might exceed the kernel's limit on
# a socket's memory.
_MAX_FILTERED_DEVICES = 200
_BATCH = 256  # the most frames to copy between two flushes of the file


def open_socket(links: Sequence[Link]) -> socket.socket:
    """Open a packet socket for these links. The caller must be in the wiring namespace."""
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL))
    sock.setsockopt(kernel.SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    kernel.enlarge_buffers(sock)
    kernel.stamp_arrivals(sock)
    indexes = [port_peer(port).ifindex for link in links for port in link.ports]
    # The filter keeps the traffic of other links from filling the socket's buffer.
    if len(indexes) <= _MAX_FILTERED_DEVICES:
        program = [(_LOAD, 0, 0, _IFINDEX_OFFSET)]
        # A match skips the remaining comparisons and _DROP.
        program += [(_IF_EQUAL, len(indexes) - n, 0, index) for n, index in enumerate(indexes)]
        _attach_filter(sock, [*program, _DROP, _ACCEPT])
    return sock


def _attach_filter(sock: socket.socket, program: list[tuple[int, int, int, int]]) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *op) for op in program))
    header = struct.pack("HP", len(program), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, header)


class Capture:
    """A thread that copies frames from a packet socket to a pcapng file."""

    def __init__(self, sock: socket.socket, links: Sequence[Link], file: BinaryIO) -> None:
        self.error: OSError | None = None  # a write error, which ends the capture
        self._socket = sock
        self._file = file
        self._link_numbers = {
            port_peer(port).name: n for n, link in enumerate(links) for port in link.ports
        }
        self._writer = pcapng.Writer(file, [link.name for link in links])
        file.flush()
        sock.setblocking(False)
        self._stop_event = os.eventfd(0)
        self._thread = threading.Thread(target=self._run, name="capture", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Write the remaining frames and stop.

        Call this before the devices are removed, because frames are matched to links by device
        name.
        """
        _attach_filter(self._socket, [_DROP])
        os.eventfd_write(self._stop_event, 1)
        self._thread.join()
        statistics = self._socket.getsockopt(
            kernel.SOL_PACKET, _PACKET_STATISTICS, _STATISTICS.size
        )
        _, missed = _STATISTICS.unpack(statistics)
        if missed and not self.error:
            logging.getLogger("netns").warning(
                "the capture fell behind, and lacks %d frames", missed
            )
        self._socket.close()
        os.close(self._stop_event)

    def _run(self) -> None:
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        poll.register(self._stop_event, select.POLLIN)
        try:
            # The loop ends when the stop event is set and the socket has no more frames.
            while self._socket.fileno() in dict(poll.poll()):
                self._copy_frames()
                self._file.flush()
        except OSError as error:
            self.error = error

    def _copy_frames(self) -> None:
        for _ in range(_BATCH):
            try:
                frame, device, timestamp = kernel.receive_stamped(self._socket)
            except BlockingIOError:
                return
            if device in self._link_numbers:
                self._writer.write(self._link_numbers[device], timestamp, frame)
