"""The field types with which an extension describes the layout of its messages.

A layout lists fields in their order on the wire. Each field can read itself, write itself and give
its value as JSON. The scapy layers (`pimd.layers.derived`) and the Wireshark dissector
(`pimd.cli.dissector`) are generated from the same layout.

If no type here has the conversion that you need, subclass `Integer` and override `to_wire`,
`from_wire` or `to_json`.
"""

from pimd.wire.pim.fields.addresses import AddressField, EncodedGroup, EncodedUnicast, PlainAddress
from pimd.wire.pim.fields.base import Field, Reader
from pimd.wire.pim.fields.compound import Bytes, Entry, Nested, Repeated
from pimd.wire.pim.fields.implied import AddressFamily, Count, Length, Mark, Padding
from pimd.wire.pim.fields.numbers import Boolean, Enumerated, Flags, Integer, NamedCode, Quantity

__all__ = [
    "AddressFamily",
    "AddressField",
    "Boolean",
    "Bytes",
    "Count",
    "EncodedGroup",
    "EncodedUnicast",
    "Entry",
    "Enumerated",
    "Field",
    "Flags",
    "Integer",
    "Length",
    "Mark",
    "NamedCode",
    "Nested",
    "Padding",
    "PlainAddress",
    "Quantity",
    "Reader",
    "Repeated",
]
