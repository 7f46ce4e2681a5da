"""Sets Linux socket options that Python's socket module does not provide."""

import ctypes
import socket
import struct

# The size of a socket's buffers, in bytes. It is enough for a neighbour's Joins for 100,000 routes.
BUFFER = 4 * 2**20
IP_PKTINFO = 8

_ATTACH_FILTER, _SNDBUFFORCE, _RCVBUFFORCE = 26, 32, 33


def widen(sock: socket.socket) -> None:
    """Enlarge a socket's buffers.

    The FORCE options ignore the sysctls wmem_max and rmem_max. They are not allowed in a user
    namespace, so the plain options are used there, and the sysctls limit the size.
    """
    for forced, plain in (_SNDBUFFORCE, socket.SO_SNDBUF), (_RCVBUFFORCE, socket.SO_RCVBUF):
        try:
            sock.setsockopt(socket.SOL_SOCKET, forced, BUFFER)
        except PermissionError:
            sock.setsockopt(socket.SOL_SOCKET, plain, BUFFER)


def attach_filter(sock: socket.socket, offset: int, value: int) -> None:
    """Receive only packets with this byte at this offset."""
    # An instruction of classic BPF is an opcode, the number of instructions to skip if true, the
    # number if false, and an operand.
    steps = [
        (0x30, 0, 0, offset),  # load the byte
        (0x15, 0, 1, value),  # if it differs from `value`, skip one instruction
        (0x06, 0, 0, 0xFFFFF),  # accept up to this many bytes, which is the whole packet
        (0x06, 0, 0, 0),  # drop the packet
    ]
    attach_program(sock, steps)


def attach_program(sock: socket.socket, steps: list[tuple[int, int, int, int]]) -> None:
    """Receive only the packets that this classic BPF program accepts."""
    code = ctypes.create_string_buffer(b"".join(struct.pack("@HBBI", *step) for step in steps))
    program = struct.pack("@HP", len(steps), ctypes.addressof(code))  # struct sock_fprog
    sock.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, program)
