"""The Internet checksum (RFC 1071).

2**16 is 1 modulo 65535, so the one's complement sum of a message's words is the whole message,
read as one number, modulo 65535. Python computes that without a loop.
"""


def total(data: bytes) -> int:
    """The one's complement sum, with negative zero given as 0."""
    return (int.from_bytes(data) << 8 * (len(data) & 1)) % 0xFFFF


def valid(data: bytes) -> bool:
    """Whether the checksum that is contained in the data is correct."""
    return not int.from_bytes(data) % 0xFFFF


def fill(data: bytes, offset: int) -> bytes:
    """Compute the checksum and store it in its field, which must be zero before."""
    return data[:offset] + (-total(data) % 0xFFFF).to_bytes(2) + data[offset + 2 :]
