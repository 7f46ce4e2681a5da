"""Reassembles the payload of a fragmented IP packet of either family."""

from pimd.wire import ip
from pimd.wire.ip import v6


class Reassembly:
    """The fragments of one IP packet that have been captured so far."""

    def __init__(self) -> None:
        # The fragment at offset 0 with its IP header, or empty until it has been captured.
        self.first_fragment = b""
        self._fragments: dict[int, bytes] = {}
        self._bytes_received = 0
        self._size: int | None = None
        # The size of the IPv6 extension headers that were fragmented together with the payload.
        self._headers_size = 0

    def add(self, packet: bytes, head: ip.Header) -> bytes | None:
        """Add a fragment. Return the whole payload if it is complete, or else None."""
        start = v6.fragment_start(packet) if ip.is_ipv6(packet) else head.size
        fragment = packet[start : head.length]
        if not head.offset:
            self.first_fragment, self._headers_size = packet, head.size - start
        self._bytes_received += len(fragment) - len(self._fragments.get(head.offset, b""))
        self._fragments[head.offset] = fragment
        if not head.more_fragments:
            self._size = head.offset + len(fragment)
        if self._size is None or self._bytes_received < self._size:
            return None
        whole = bytearray()
        for offset, data in sorted(self._fragments.items()):
            if offset > len(whole):
                return None
            whole[offset : offset + len(data)] = data
        return bytes(whole[self._headers_size : self._size])
