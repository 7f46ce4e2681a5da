"""scapy fields for the addresses in PIM messages, which may be IPv4 or IPv6.

If a script sets an address, that address determines the field's family. A field that the script
leaves unset gets the default for the family of the packet. So the same layers serve `IP() / PIM()`
and `IPv6() / PIM()`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from scapy.fields import BitField, ByteField, Field, IP6Field, IPField
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.packet import Packet

IPV4_FAMILY, IPV6_FAMILY = 1, 2  # the first byte of an encoded address (RFC 7761 4.9.1)

# Whether the PIM message that is being built or dissected is in an IPv6 packet. The items of a list
# need to know that, and scapy gives them no reliable link to the layers below their message.
in_ipv6_packet = ContextVar("in_ipv6_packet", default=False)
_IPV6 = IP6Field("", "::")  # converts IPv6 values


@contextmanager
def family_of(layer: Packet) -> Iterator[None]:
    """Set `in_ipv6_packet` from the nearest IP header below the layer."""
    below = layer.underlayer
    while below is not None and not isinstance(below, IP | IPv6):
        below = below.underlayer
    token = in_ipv6_packet.set(isinstance(below, IPv6))
    try:
        yield
    finally:
        in_ipv6_packet.reset(token)


def _is_ipv6(value: Any) -> bool:
    return ":" in str(value)


class AddressField(IPField):
    """An IPv4 or IPv6 address.

    `family` names the earlier field that gives its family. If it is None, the address has the
    family of the packet.
    """

    __slots__ = ("family", "ipv6_default")

    def __init__(
        self, name: str, defaults: tuple[str, str] = ("0.0.0.0", "::"), family: str | None = None
    ) -> None:
        super().__init__(name, defaults[0])
        self.ipv6_default, self.family = defaults[1], family

    def h2i(self, pkt: Any, x: Any) -> Any:
        return _IPV6.h2i(pkt, x) if _is_ipv6(x) else super().h2i(pkt, x)

    def i2repr(self, pkt: Any, x: Any) -> str:
        return _IPV6.i2repr(pkt, x) if _is_ipv6(x) else super().i2repr(pkt, x)

    def addfield(self, pkt: Packet, s: bytes, val: Any) -> bytes:
        # The item of a plain list has no name, and always has a value.
        if self.name and self.name not in pkt.fields and in_ipv6_packet.get():
            val = self.ipv6_default
        return _IPV6.addfield(pkt, s, val) if _is_ipv6(val) else super().addfield(pkt, s, val)

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, Any]:
        ipv6 = pkt.getfieldval(self.family) == IPV6_FAMILY if self.family else in_ipv6_packet.get()
        return _IPV6.getfield(pkt, s) if ipv6 else super().getfield(pkt, s)


class ByFamily(Field[int, int]):
    """A number with one default for IPv4 and one for IPv6, such as a mask length.

    If the script has set the field named `address`, the family of that address selects the default.
    Otherwise the family of the packet selects it.
    """

    __slots__ = ("address", "ipv6_default")

    def __init__(
        self, name: str, defaults: tuple[int, int], address: str = "", fmt: str = "B"
    ) -> None:
        super().__init__(name, defaults[0], fmt)
        self.ipv6_default, self.address = defaults[1], address

    def addfield(self, pkt: Packet, s: bytes, val: int | None) -> bytes:
        address = pkt.fields.get(self.address)
        ipv6 = in_ipv6_packet.get() if address is None else _is_ipv6(address)
        use_default = ipv6 and self.name not in pkt.fields
        return super().addfield(pkt, s, self.ipv6_default if use_default else val)


def family_fields(name: str) -> list[Any]:
    """Return the two fields that begin the encoded address `name`: its family and its encoding."""
    family = ByFamily(f"{name}_family", (IPV4_FAMILY, IPV6_FAMILY), name)
    return [family, ByteField(f"{name}_encoding", 0)]


def unicast_fields(name: str) -> list[Any]:
    """Return the fields of an Encoded-Unicast address (RFC 7761 4.9.1)."""
    return [*family_fields(name), AddressField(name, family=f"{name}_family")]


def group_fields(name: str = "group", all_groups: bool = False) -> list[Any]:
    """Return the fields of an Encoded-Group address (RFC 7761 4.9.1).

    By default it is one group, or with `all_groups` the range of all groups. If `name` is not
    "group", the name of every field begins with `name`, so that one layer can have several groups.
    """
    prefix = "" if name == "group" else f"{name}_"
    addresses = ("224.0.0.0", "ff00::") if all_groups else ("0.0.0.0", "::")
    return [
        *family_fields(name),
        BitField(f"{prefix}bidir", 0, 1),
        BitField(f"{name}_reserved", 0, 6),
        BitField(f"{prefix}scope", 0, 1),
        ByFamily(f"{prefix}mask_length", (4, 8) if all_groups else (32, 128), name),
        AddressField(name, addresses, f"{name}_family"),
    ]
