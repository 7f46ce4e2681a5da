"""Sets Linux socket options that Python's socket module does not provide."""

import ctypes
import socket
import struct

# This many bytes hold the Joins with which a neighbour refreshes 100,000 routes.
BUFFER = 4 * 2**20
IP_PKTINFO = 8

_ATTACH_FILTER, _SNDBUFFORCE, _RCVBUFFORCE = 26, 32, 33


def widen(sock: socket.socket) -> None:
    """Enlarge a socket's buffers. In a user namespace, the machine's limits still apply."""
    for forced, plain in (_SNDBUFFORCE, socket.SO_SNDBUF), (_RCVBUFFORCE, socket.SO_RCVBUF):
        try:
            sock.setsockopt(socket.SOL_SOCKET, forced, BUFFER)
        except PermissionError:
            sock.setsockopt(socket.SOL_SOCKET, plain, BUFFER)


def attach_filter(sock: socket.socket, offset: int, value: int) -> None:
    """Receive only packets with this byte at this offset."""
    # In classic BPF: load the byte, compare it, and then accept the packet or drop it.
    steps = [(0x30, 0, 0, offset), (0x15, 0, 1, value), (0x06, 0, 0, 0xFFFFF), (0x06, 0, 0, 0)]
    attach_program(sock, steps)


def attach_program(sock: socket.socket, steps: list[tuple[int, int, int, int]]) -> None:
    """Receive only the packets that this classic BPF program accepts."""
    code = ctypes.create_string_buffer(b"".join(struct.pack("@HBBI", *step) for step in steps))
    program = struct.pack("@HP", len(steps), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, program)
