"""Converts a captured packet to a row: a dictionary of its fields that can be written as JSON."""

from typing import Any

from msgspec.structs import asdict

from pimd.cli.decode.datagrams import Datagram
from pimd.extensions.catalog import Catalog, UdpDecoder, load
from pimd.wire import igmp, ip, membership, mld, pim, udp
from pimd.wire.address import ANY, IPV6, format_address
from pimd.wire.errors import DecodeError
from pimd.wire.summary import Row as Row

# The names of the PIM message types that pimd does not implement.
_OTHER_PIM = {
    6: "PIM Graft",
    7: "PIM Graft-Ack",
    9: "PIM State Refresh",
    10: "PIM DF Election",
    11: "PIM ECMP Redirect",
    12: "PIM Flooding Mechanism",
}
# Types from this one upward have a subtype in the top four bits of their flags (RFC 9436).
_FIRST_EXTENDED_TYPE = 13
# The names of other protocols' messages that are sent with IGMP's IP protocol number, by type.
_OTHER_IGMP = {
    0x13: "DVMRP",
    0x14: "PIMv1",
    0x1E: "mtrace response",
    0x1F: "mtrace query",
    0x30: "Multicast Router Advertisement",
    0x31: "Multicast Router Solicitation",
    0x32: "Multicast Router Termination",
}
_PROTOCOLS = {pim.PROTOCOL: "pim", igmp.PROTOCOL: "igmp", mld.PROTOCOL: "mld", udp.PROTOCOL: "udp"}
_RECORD_TYPES = {kind.value: kind.name.lower().replace("_", "-") for kind in igmp.RecordType}


def describe(datagram: Datagram, catalog: Catalog | None = None) -> Row:
    """Return the row of a packet that is not a TCP segment.

    Without `catalog`, only the bundled extensions are decoded.
    """
    catalog = catalog or load()
    try:
        kind, fields = _content(datagram, catalog)
    except DecodeError as error:
        names = {number: decoder.name for number, decoder in catalog.ip_decoders.items()}
        over_udp = _udp_decoder(datagram, catalog)
        protocol = over_udp.name if over_udp else (names | _PROTOCOLS)[datagram.protocol]
        kind = "malformed"
        fields = {"protocol": protocol, "reason": error.reason, "detail": str(error)}
    return row(datagram, kind, _with_ipv6_any(fields) if datagram.family is IPV6 else fields)


def row(datagram: Datagram, kind: str, fields: Row) -> Row:
    """Return a message's fields, preceded by the fields that every row has."""
    frame = datagram.frame
    return {
        "frame": frame.number,
        "type": kind,
        "time": frame.time,
        "interface": frame.tap.name,
        "from": datagram.family.format(datagram.source),
        "to": format_address(datagram.destination),
    } | fields


def _content(datagram: Datagram, catalog: Catalog) -> tuple[str, Row]:
    """Return the type and the fields of a packet's message. Raises DecodeError."""
    payload = datagram.payload
    if isinstance(payload, DecodeError):
        raise payload
    if datagram.protocol == membership.protocol(datagram.family):
        return _read_mld(payload, datagram) if datagram.family is IPV6 else _read_igmp(payload)
    if datagram.protocol == udp.PROTOCOL:
        data = udp.decode(payload).data
        if over_udp := _udp_decoder(datagram, catalog):
            return over_udp.name, over_udp.read(data)
        return _unsupported("udp", "UDP fragments that disagree about the port")
    if decoder := catalog.ip_decoders.get(datagram.protocol):
        return decoder.name, decoder.read(payload)
    message = pim.decode(payload, datagram.source, datagram.destination)
    if not isinstance(message, pim.Unknown):
        return message.name, _pim_fields(message)
    if extension_message := catalog.decode(message):
        return extension_message.name, extension_message.to_json()
    subtype = f".{message.flags >> 4}" if message.type >= _FIRST_EXTENDED_TYPE else ""
    return _unsupported("pim", _OTHER_PIM.get(message.type, f"PIM type {message.type}{subtype}"))


def _udp_decoder(datagram: Datagram, catalog: Catalog) -> UdpDecoder | None:
    if datagram.protocol != udp.PROTOCOL or isinstance(datagram.payload, DecodeError):
        return None
    return catalog.udp_decoders.get(int.from_bytes(datagram.payload[2:4]))


def _read_igmp(payload: bytes) -> tuple[str, Row]:
    # Test for other protocols first, because some fail IGMP's checks of the length or checksum.
    if payload and payload[0] in _OTHER_IGMP:
        return _unsupported("igmp", _OTHER_IGMP[payload[0]])
    try:
        message = igmp.decode(payload)
    except DecodeError as error:
        if error.reason != "unknown-type":
            raise
        return _unsupported("igmp", str(error))
    return message.name, _igmp_fields(message)


def _read_mld(payload: bytes, datagram: Datagram) -> tuple[str, Row]:
    message = mld.decode(payload, datagram.source, datagram.destination)
    fields = _igmp_fields(message)
    return mld.name_of(message), fields | {"version": mld.version_of(fields["version"])}


def _with_ipv6_any(value: Any) -> Any:
    """Return an IPv6 message's fields with `::` for each wildcard address.

    Both families share the address ANY, so every field type has formatted it as 0.0.0.0.
    """
    if isinstance(value, dict):
        return {key: _with_ipv6_any(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_ipv6_any(item) for item in value]
    return IPV6.format(ANY) if value == format_address(ANY) else value


def _unsupported(protocol: str, what: str) -> tuple[str, Row]:
    return "unsupported", {"protocol": protocol, "detail": what}


def _pim_fields(message: pim.Message) -> Row:
    match message:
        case pim.Hello(lan_prune_delay=delay):
            return asdict(message) | {
                "lan_prune_delay": delay and asdict(delay),
                "addresses": _addresses(message.addresses),
                "options": [{"type": kind, "value": data.hex()} for kind, data in message.options],
            }
        case pim.Register(packet, null, border):
            source, group = _addresses(ip.addresses(packet))
            flags = {"null": null, "border": border}
            return {"source": source, "group": group, **flags, "size": len(packet)}
        case pim.RegisterStop() | pim.Assert():
            source, group = _addresses((message.source, message.group))
            return asdict(message) | {"source": source, "group": group}
        case pim.JoinPrune():
            return asdict(message) | {
                "upstream": format_address(message.upstream),
                "groups": [_group_set(entry) for entry in message.groups],
            }
        case pim.Bootstrap():
            return asdict(message) | {
                "bsr": format_address(message.bsr),
                "groups": [
                    _range(g.range)
                    | {"rp_count": g.rp_count, "rps": list(map(_with_text_address, g.rps))}
                    for g in message.groups
                ],
            }
        case pim.CandidateRp():
            return _with_text_address(message) | {
                "groups": [_range(groups) for groups in message.groups]
            }
    raise TypeError(f"no fields for {message.name}")


def _igmp_fields(message: igmp.Message) -> Row:
    match message:
        case igmp.Query(version=3):
            fields = asdict(message) | {"sources": _addresses(message.sources)}
            return {"version": 3} | fields | {"group": format_address(message.group)}
        case igmp.Query(group, max_response, version=version):
            return {
                "version": version,
                "group": format_address(group),
                "max_response": max_response,
            }
        case igmp.Report(records):
            return {"version": 3, "records": [_record(record) for record in records]}
        case igmp.OldReport(group, version):  # of IGMPv1 or IGMPv2
            return {"version": version, "group": format_address(group)}
        case igmp.Leave(group):
            return {"version": 2, "group": format_address(group)}
    raise TypeError(f"no fields for {message.name}")


def _record(record: igmp.Record) -> Row:
    return {
        "type": _RECORD_TYPES.get(record.type, f"unknown-{record.type}"),
        "group": format_address(record.group),
        "sources": _addresses(record.sources),
    }


def _group_set(entry: pim.GroupSet) -> Row:
    return {
        "group": format_address(entry.group),
        "joins": [_with_text_address(source) for source in entry.joins],
        "prunes": [_with_text_address(source) for source in entry.prunes],
    }


def _range(groups: pim.GroupRange) -> Row:
    return {"range": str(groups.prefix), "bidir": groups.bidir, "scope": groups.scope}


def _with_text_address(entry: pim.Source | pim.BootstrapRp | pim.CandidateRp) -> Row:
    return asdict(entry) | {"address": format_address(entry.address)}


def _addresses(addresses: tuple[int, ...]) -> list[str]:
    return [format_address(address) for address in addresses]
