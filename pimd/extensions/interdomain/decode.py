"""How `pimd decode` shows the messages of BGP and BGMP."""

from collections.abc import Iterator
from typing import Any

from msgspec.structs import asdict

from pimd.extensions.advert import UNLIMITED
from pimd.extensions.catalog import TcpDecoder
from pimd.extensions.interdomain import bgmp, bgp
from pimd.extensions.interdomain.framing import Message, Notification, Open, SessionError
from pimd.extensions.nack import NackReason
from pimd.wire.address import format_address
from pimd.wire.summary import Row, flow, named


def _read_bgp(data: bytes, sender: dict[str, Any], receiver: dict[str, Any]) -> tuple[str, Row]:
    """Return a BGP message's name and fields.

    `sender` and `receiver` hold what earlier messages have shown about the session's two ends.

    AS numbers have four octets if both OPENs have offered that. If an OPEN was not captured, four
    octets are tried first, and then two.
    """
    offers = sender.get("four_octets"), receiver.get("four_octets")  # None: no OPEN was captured
    one_end_declined, both_captured = False in offers, None not in offers
    try:
        message = bgp.decode(data, four_octets=not one_end_declined)
    except SessionError:
        if both_captured:
            raise
        message = bgp.decode(data, four_octets=False)
    if isinstance(message, Open):
        sender["four_octets"] = message.four_octets
    return message.name, _fields(message, is_bgp=True)


def _read_bgmp(data: bytes, sender: dict[str, Any], receiver: dict[str, Any]) -> tuple[str, Row]:
    message = bgmp.decode(data)
    return message.name, _fields(message, is_bgp=False)


def _fields(message: Message, is_bgp: bool) -> Row:
    match message:
        case Open():
            fields = asdict(message) if is_bgp else {"hold_time": message.hold_time}
            return fields | {"identifier": format_address(message.identifier)}
        case Notification():
            return asdict(message) | {"data": message.data.hex()}
        case bgmp.Update():
            return {"entries": list(map(_entry, message.entries))}
        case bgp.Update(attributes=attributes):
            lists = "announced", "withdrawn", "unicast", "unicast_withdrawn"
            return {name: list(map(str, getattr(message, name))) for name in lists} | {
                "path": attributes.domains,
                "next_hop": format_address(attributes.next_hop) if attributes.next_hop else None,
                "bandwidth": None if attributes.bandwidth == UNLIMITED else attributes.bandwidth,
            }
    return {}


def _entry(entry: bgmp.Entry) -> Row:
    row: Row = {
        "verb": entry.attribute.name.lower().replace("_", "-"),
        "group": format_address(entry.group),
        "source": format_address(entry.source),
    }
    if entry.attribute is bgmp.AttributeType.POISON_REVERSE:
        row["poisoned"] = bool(entry.flag)
    if entry.attribute >= bgmp.AttributeType.QOS_JOIN:
        row |= {"number": entry.number, "rate": entry.rate, "holdtime": entry.holdtime}
        row["routers"] = list(map(format_address, entry.addresses))
    if entry.attribute is bgmp.AttributeType.JOIN_NACK:
        row["reason"] = NackReason.name_of(entry.flag)
    return row


def _summarize(row: Row) -> Iterator[str]:
    match row["type"]:
        case "bgp-update":
            yield from (f"route {prefix}" for prefix in row["announced"] + row["unicast"])
            yield from (f"withdraw {p}" for p in row["withdrawn"] + row["unicast_withdrawn"])
            if row["path"]:
                yield "path " + " ".join(map(str, row["path"]))
            yield from named(row, "next_hop", "bandwidth")
        case "bgmp-update":
            for entry in row["entries"]:
                yield f"{entry['verb']} {flow(entry)}"
                yield from named(entry, "poisoned", "rate", "reason")
        case _:
            yield from named(row, "domain", "identifier", "hold_time", "code", "subcode")


DECODERS = (
    TcpDecoder(bgp.NAME, bgp.PORT, bgp.length, _read_bgp, _summarize),
    TcpDecoder(bgmp.NAME, bgmp.PORT, bgmp.length, _read_bgmp, _summarize),
)
