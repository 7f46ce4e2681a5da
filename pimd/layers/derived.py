"""Generates the scapy layers of extensions' messages from their layouts of fields."""

import re
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Any

from scapy import fields as scapy
from scapy.packet import Packet, bind_bottom_up, bind_top_down

from pimd.layers import addresses, common
from pimd.layers.pim import MARKS, PIM, PIMAddress, PIMGroup
from pimd.wire.pim import ExtensionMessage, encoded, fields

# scapy's field for each size of integer: in decimal, and in hexadecimal.
_INTEGERS: dict[int, tuple[Any, Any]] = {
    1: (scapy.ByteField, scapy.XByteField),
    2: (scapy.ShortField, scapy.XShortField),
    3: (scapy.ThreeBytesField, scapy.X3BytesField),
    4: (scapy.IntField, scapy.XIntField),
    8: (scapy.LongField, scapy.XLongField),
}
_FORMATS = {1: "B", 2: "H", 4: "I", 8: "Q"}  # the `struct` module's code for each size in bytes


def bind(messages: Iterable[type[ExtensionMessage]]) -> dict[str, type[Packet]]:
    """Generate the layers of these messages, and bind them to `PIM`. Return them by name.

    Each list item with several fields also gets a layer. A message is identified by its PIM type
    and its code, a subtype that is sent in the field `flags` of the PIM header.

    Several messages may share one layer. When a script builds a packet with such a layer, the
    packet gets the first message's code. To choose another message, the script sets `flags`.
    """
    layers: dict[str, type[Packet]] = {}
    # By PIM type, the first layer that begins with a `Mark`: constant bytes, like a magic number.
    marked: dict[int, type[Packet]] = {}
    # scapy uses a top-down binding to build a packet, and a bottom-up binding to dissect one.
    for kind in messages:
        name = kind.layer or f"PIM{_camel_case(kind.name)}"
        if name not in layers:
            title = _words(name) if kind.layer else kind.full_title()
            _Builder(name, layers).make(Packet, title, fields.Entry(kind, *kind.layout))
            bind_top_down(PIM, layers[name], type=kind.type, flags=kind.code)
        bind_bottom_up(PIM, layers[name], type=kind.type, flags=kind.code)
        if mark := kind.mark():
            MARKS.setdefault(kind.type, set()).add(mark)
            marked.setdefault(kind.type, layers[name])
    # A message that begins with a known `Mark` has a known format. So it is dissected even if its
    # code is unknown.
    for pim_type, layer in marked.items():
        bind_bottom_up(PIM, layer, type=pim_type)
    return layers


class _Builder:
    """Generates one layer and the layers of its list items, and adds them to `layers`."""

    def __init__(self, name: str, layers: dict[str, type[Packet]]) -> None:
        self._name = name
        self._layers = layers
        self._padding_count = 0

    def make(self, base: type[Packet], title: str, entry: fields.Entry) -> None:
        members = {"name": f"PIM {title}", "fields_desc": list(self._fields(entry))}
        self._layers[self._name] = type(
            self._name, (base,), members | {"__module__": "pimd.layers"}
        )

    def _fields(self, entry: fields.Entry, prefix: str = "") -> Iterator[Any]:
        """Yield the scapy fields for a layout. `prefix` is put before each field's name."""
        for field in entry.layout:
            name = _name(field, prefix)
            count = entry.counts.get(field.name)
            read_count = attrgetter(_name(count, prefix)) if count else None
            match field:
                case fields.Count():
                    yield self._count(field, entry.fields[field.name], prefix)
                case fields.Padding():
                    self._padding_count += 1
                    # Names must be unique: reserved, reserved2, reserved3.
                    suffix = "" if self._padding_count == 1 else str(self._padding_count)
                    yield _scalar(field, name + suffix)
                case fields.EncodedUnicast():
                    yield from addresses.unicast_fields(name)
                case fields.EncodedGroup():
                    yield from addresses.group_fields(name)
                case fields.Nested():
                    yield from self._fields(field.entry, prefix + field.name_prefix)
                case fields.Repeated():
                    yield self._list(field, name, read_count)
                case fields.Bytes() if count:
                    yield scapy.StrLenField(name, b"", length_from=read_count)
                case fields.Bytes():
                    yield scapy.StrField(name, b"")
                case _:
                    yield _scalar(field, name)

    def _count(self, count: fields.Count, measured: fields.Field, prefix: str) -> Any:
        """Return the scapy field for a `Count` or `Length`. `measured` is the field it counts."""
        name, size_code = _name(count, prefix), _FORMATS[count.size]
        if isinstance(measured, fields.Repeated):
            return scapy.FieldLenField(name, None, count_of=_name(measured, prefix), fmt=size_code)
        if not isinstance(measured, fields.Nested):
            return scapy.FieldLenField(name, None, length_of=_name(measured, prefix), fmt=size_code)
        # A nested entry has become several fields of this layer, so all of them are measured.
        builder = _Builder(self._name, self._layers)
        builder._padding_count = self._padding_count
        inner = list(builder._fields(measured.entry, prefix + measured.name_prefix))

        def length(packet: Packet, _: int) -> int:
            data = b""
            for field in inner:
                data = field.addfield(packet, data, packet.getfieldval(field.name))
            return len(data)

        return scapy.FieldLenField(
            name, None, length_of=inner[0].name, fmt=size_code, adjust=length
        )

    def _list(self, field: fields.Repeated, name: str, read_count: Any) -> Any:
        """Return the scapy field for a `Repeated` field."""
        options: dict[str, Any] = {"count_from": read_count, "max_count": common.MAX_ENTRIES}
        layer: type[Packet]
        match field.item:
            case fields.EncodedUnicast():
                layer = PIMAddress
            case fields.EncodedGroup():
                layer = PIMGroup
            case fields.Entry() as entry:
                layer_name = entry.layer or f"{self._name}{_camel_case(field.name)}Entry"
                if layer_name not in self._layers:
                    _Builder(layer_name, self._layers).make(
                        common.Entry, entry.title or _words(layer_name), entry
                    )
                layer = self._layers[layer_name]
            case item:
                return scapy.FieldListField(name, [], _scalar(item, ""), **options)
        return scapy.PacketListField(name, [], layer, **options)


def _scalar(field: fields.Field, name: str) -> Any:
    """Return the scapy field for a field that has one value of fixed size."""
    match field:
        case fields.Mark():
            return scapy.StrFixedLenField(name, field.value, len(field.value))
        case fields.AddressField():
            return addresses.AddressField(name)
        case fields.AddressFamily():
            return addresses.ByFamily(name, (encoded.IPV4, encoded.IPV6), fmt="H")
        case fields.Flags():
            bits = {bit.value: str(bit.name).lower() for bit in field.bits}
            names = [bits.get(1 << n, f"bit_{n}") for n in range(max(bits).bit_length())]
            return scapy.FlagsField(name, field.default, 8 * field.size, names)
        case fields.Enumerated():
            codes = {0: "none"} if field.optional else {}
            codes |= {code.value: field.codes.name_of(code) for code in field.codes}
            if field.size == 1:
                return scapy.ByteEnumField(name, int(field.default), codes)
            return scapy.BitEnumField(name, int(field.default), 8 * field.size, codes)
        case fields.Integer(signed=True):
            if field.size == 4:
                return scapy.SignedIntField(name, field.default)
            signed_code = _FORMATS[field.size].lower()
            return scapy.Field(name, field.default, signed_code)
        case fields.Integer():
            decimal, hexadecimal = _INTEGERS[field.size]
            return (hexadecimal if field.hex else decimal)(name, field.default)
    raise TypeError(f"no scapy field corresponds to {type(field).__name__}")


def _name(field: fields.Field, prefix: str) -> str:
    """Return a field's name in its scapy layer.

    `field.layer`, if it is set, is that name, and not the name of a layer. If scapy's `Packet`
    already has the name, such as `route`, an underscore is appended.
    """
    suffix = ""
    if isinstance(field, fields.Count):
        suffix = "_length" if isinstance(field, fields.Length) else "_count"
    name = prefix + (field.layer or field.name + suffix)
    return f"{name}_" if hasattr(Packet, name) else name


def _camel_case(name: str) -> str:
    return re.sub("[-_]", "", name.title())


def _words(layer: str) -> str:
    """The words of a layer's name after "PIM", such as "RP Trace" for PIMRPTrace."""
    return re.sub("(?<=.)(?=[A-Z][a-z])", " ", layer.removeprefix("PIM"))
