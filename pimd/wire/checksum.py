"""The Internet checksum (RFC 1071).

The checksum is based on the one's complement sum of a message's 16-bit words. This module reads
the whole message as one large integer, and takes it modulo 65535. That gives the same sum, because
2**16 modulo 65535 is 1. It is faster in Python than a loop over the words.
"""


def total(data: bytes) -> int:
    """Return the one's complement sum of the data. A sum of 0xFFFF is returned as 0."""
    padding_bits = 8 * (len(data) % 2)  # data of odd length is padded with a zero byte
    return (int.from_bytes(data) << padding_bits) % 0xFFFF


def valid(data: bytes) -> bool:
    """Whether the checksum that is contained in the data is correct."""
    return int.from_bytes(data) % 0xFFFF == 0


def fill(data: bytes, offset: int) -> bytes:
    """Return the data with its checksum stored at `offset`. That field must be zero in `data`."""
    complement = -total(data) % 0xFFFF
    return data[:offset] + complement.to_bytes(2) + data[offset + 2 :]
