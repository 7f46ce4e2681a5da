"""The Internet checksum (RFC 1071).

The checksum is based on the one's complement sum of a message's 16-bit words. This module reads
the whole message as one large integer, and takes it modulo 65535. That gives the same sum, because
2**16 modulo 65535 is 1. It is faster in Python than a loop over the words.

Some checksums also cover a pseudo-header. The argument `pseudo` is the result of `pseudo_header`,
or 0 if there is no such header.
"""

from pimd.wire.address import Address

_ADDRESS_BITS = (1 << 128) - 1


def total(data: bytes) -> int:
    """Return the one's complement sum of the data. A sum of 0xFFFF is returned as 0."""
    padding_bits = 8 * (len(data) % 2)  # data of odd length is padded with a zero byte
    return (int.from_bytes(data) << padding_bits) % 0xFFFF


def pseudo_header(source: Address, destination: Address, protocol: int, length: int) -> int:
    """Return the sum of a pseudo-header of either family (RFC 768, RFC 8200 8.1). It is never 0."""
    addresses = (source & _ADDRESS_BITS) + (destination & _ADDRESS_BITS)
    return (addresses + protocol + length) % 0xFFFF or 0xFFFF


def valid(data: bytes, pseudo: int = 0) -> bool:
    """Whether the checksum that is contained in the data is correct."""
    return (total(data) + pseudo) % 0xFFFF == 0


def fill(data: bytes, offset: int, pseudo: int = 0) -> bytes:
    """Return the data with its checksum stored at `offset`. That field must be zero in `data`."""
    complement = -(total(data) + pseudo) % 0xFFFF
    return data[:offset] + complement.to_bytes(2) + data[offset + 2 :]
