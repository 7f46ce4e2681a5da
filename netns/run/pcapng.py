"""Writes pcapng files with one named Ethernet interface for each link, for both backends.

scapy's writer is not used, because it cannot declare an interface before that interface's first
packet, and it takes a second to import.
"""

import struct
from collections.abc import Iterable
from typing import BinaryIO

from pimd.wire import ip
from pimd.wire.address import IPV4, IPV6, Address, family_of

_SECTION_HEADER_BLOCK, _INTERFACE_BLOCK, _ENHANCED_PACKET_BLOCK = 0x0A0D0D0A, 1, 6
_BYTE_ORDER_MAGIC = 0x1A2B3C4D
_LINKTYPE_ETHERNET = 1
_RESERVED = 0
_NO_SNAP_LENGTH = 0  # frames are not truncated
_ETHERTYPES = {IPV4: b"\x08\x00", IPV6: b"\x86\xdd"}
_ETHERNET_HEADER_SIZE = 14
_APPLICATION, _NAME, _RESOLUTION = 4, 2, 9  # option codes
# The value of the resolution option for timestamps in units of 10^-9 s.
_NANOSECONDS = b"\x09"
_END_OF_OPTIONS = bytes(4)


class Writer:
    """Writes pcapng blocks to an open file. The caller flushes and closes the file."""

    def __init__(self, file: BinaryIO, interfaces: Iterable[str]) -> None:
        self._file = file
        header = struct.pack("<IHHq", _BYTE_ORDER_MAGIC, 1, 0, -1)  # version 1.0, unknown length
        self._block(
            _SECTION_HEADER_BLOCK, header + _option(_APPLICATION, b"pimlab") + _END_OF_OPTIONS
        )
        for name in interfaces:
            options = _option(_NAME, name.encode()) + _option(_RESOLUTION, _NANOSECONDS)
            self._block(
                _INTERFACE_BLOCK,
                struct.pack("<HHI", _LINKTYPE_ETHERNET, _RESERVED, _NO_SNAP_LENGTH)
                + options
                + _END_OF_OPTIONS,
            )

    def write(self, interface: int, time: float, frame: bytes) -> None:
        """Add a frame. Interfaces count from 0, in the order given; time is in seconds."""
        time_high, time_low = divmod(round(time * 1e9), 1 << 32)
        captured_length = original_length = len(frame)
        header = struct.pack(
            "<5I", interface, time_high, time_low, captured_length, original_length
        )
        self._block(_ENHANCED_PACKET_BLOCK, header + _padded(frame))

    def _block(self, kind: int, body: bytes) -> None:
        length = struct.pack("<I", len(body) + 12)  # with the type and both length fields
        self._file.write(struct.pack("<I", kind) + length + body + length)


def ethernet(source: bytes, destination: bytes, packet: bytes) -> bytes:
    """Wrap an IP packet in an Ethernet frame."""
    return destination + source + _ETHERTYPES[ip.family(packet)] + packet


def ip_packet(frame: bytes) -> tuple[bytes, bytes] | None:
    """Return the Ethernet source address and the packet of a frame, or None if it is not IP."""
    source, ethertype, packet = frame[6:12], frame[12:14], frame[_ETHERNET_HEADER_SIZE:]
    return (source, packet) if ethertype == _ETHERTYPES[ip.family(packet)] else None


def multicast_mac(group: Address) -> bytes:
    """Return the Ethernet address of a group (RFC 1112 6.4, RFC 2464 7)."""
    if family_of(group) is IPV6:
        return b"\x33\x33" + IPV6.pack(group)[-4:]
    return b"\x01\x00\x5e" + (group & 0x7FFFFF).to_bytes(3)


def _option(code: int, value: bytes) -> bytes:
    return struct.pack("<HH", code, len(value)) + _padded(value)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)
