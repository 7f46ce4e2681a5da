"""How `pimd decode` shows the messages of MSDP."""

from collections.abc import Iterator
from typing import Any

from pimd.extensions.catalog import TcpDecoder
from pimd.extensions.msdp import codec
from pimd.extensions.msdp.settings import PORT
from pimd.wire.address import format_address
from pimd.wire.summary import Row, flow, named


def _read(data: bytes, sender: dict[str, Any], receiver: dict[str, Any]) -> tuple[str, Row]:
    message = codec.decode(data)
    if isinstance(message, codec.KeepAlive):
        return "keepalive", {}
    if isinstance(message, codec.Unknown):
        return "unknown", {"tlv_type": message.type}
    entries = [
        {"source": format_address(source), "group": format_address(group)}
        for source, group in message.entries
    ]
    fields = {"rp": format_address(message.rp), "entries": entries}
    return "source-active", fields | {"data_bytes": len(message.packet)}


def _summarize(row: Row) -> Iterator[str]:
    yield from named(row, "rp", "tlv_type")
    yield from map(flow, row.get("entries", ()))
    if row.get("data_bytes"):
        yield f"with a packet of {row['data_bytes']} bytes"


DECODERS = (TcpDecoder("msdp", PORT, codec.length, _read, _summarize),)
