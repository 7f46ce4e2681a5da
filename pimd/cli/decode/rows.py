"""A captured packet as a row that is ready for JSON."""

from math import inf
from typing import Any

from msgspec.structs import asdict

from pimd.cli.decode.datagrams import Datagram
from pimd.wire import igmp, ip, linkcast, pim
from pimd.wire.address import format_address
from pimd.wire.advert import UNKNOWN_DELAY, UNLIMITED, Advert
from pimd.wire.errors import DecodeError
from pimd.wire.pim import extended, qos, relocation, switch
from pimd.wire.pim.linkcast import Control

Row = dict[str, Any]

# Of the extensions' messages.
_ADDRESS_FIELDS = {"group", "source", "link", "requester", "hashed", "rp", "old", "candidate"}
_ADDRESS_FIELDS |= {"address", "start", "target", "border"}
_ADDRESS_LISTS = {"route", "trail", "path", "sources", "members", "others", "groups"}

_OTHER_PIM = {
    6: "PIM Graft",
    7: "PIM Graft-Ack",
    9: "PIM State Refresh",
    10: "PIM DF Election",
    11: "PIM ECMP Redirect",
    12: "PIM Flooding Mechanism",
}
_FIRST_EXTENDED_TYPE = 13  # RFC 9436
_OTHER_IGMP = {
    0x13: "DVMRP",
    0x14: "PIMv1",
    0x1E: "mtrace response",
    0x1F: "mtrace query",
    0x30: "Multicast Router Advertisement",
    0x31: "Multicast Router Solicitation",
    0x32: "Multicast Router Termination",
}
_RECORD_TYPES = {kind.value: kind.name.lower().replace("_", "-") for kind in igmp.RecordType}


def describe(datagram: Datagram) -> Row:
    try:
        kind, fields = _content(datagram)
    except DecodeError as error:
        protocol = {pim.PROTOCOL: "pim", igmp.PROTOCOL: "igmp"}.get(datagram.protocol, "linkcast")
        kind = "malformed"
        fields = {"protocol": protocol, "reason": error.reason, "detail": str(error)}
    return row(datagram, kind, fields)


def row(datagram: Datagram, kind: str, fields: Row) -> Row:
    frame = datagram.frame
    return {
        "frame": frame.number,
        "type": kind,
        "time": frame.time,
        "interface": frame.tap.name,
        "from": datagram.source,
        "to": datagram.destination,
    } | fields


def _content(datagram: Datagram) -> tuple[str, Row]:
    payload = datagram.payload
    if isinstance(payload, DecodeError):
        raise payload
    if datagram.ip_version == 6:
        return _unsupported("pim", "PIM over IPv6")
    if datagram.protocol == igmp.PROTOCOL:
        return _read_igmp(payload)
    if datagram.protocol == linkcast.PROTOCOL:
        return "linkcast", _read_linkcast(payload)
    message = pim.decode(payload)
    if not isinstance(message, pim.Unknown):
        return message.name, _pim_fields(message)
    if ours := extended.decode(message):
        return ours.name, _extended_fields(ours)
    subtype = f".{message.flags >> 4}" if message.type >= _FIRST_EXTENDED_TYPE else ""
    return _unsupported("pim", _OTHER_PIM.get(message.type, f"PIM type {message.type}{subtype}"))


def _read_igmp(payload: bytes) -> tuple[str, Row]:
    # Other protocols borrow IGMP's number, and some are shorter or are summed differently.
    if payload and payload[0] in _OTHER_IGMP:
        return _unsupported("igmp", _OTHER_IGMP[payload[0]])
    try:
        message = igmp.decode(payload)
    except DecodeError as error:
        if error.reason != "unknown-type":
            raise
        return _unsupported("igmp", str(error))
    return message.name, _igmp_fields(message)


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
                    _range(g.range) | {"rp_count": g.rp_count, "rps": list(map(_flat, g.rps))}
                    for g in message.groups
                ],
            }
        case pim.CandidateRp():
            return _flat(message) | {"groups": [_range(groups) for groups in message.groups]}
    raise TypeError(f"no fields for {message.name}")


def _read_linkcast(payload: bytes) -> Row:
    header = linkcast.decode(payload)
    member, links = linkcast.step(header)
    return {
        "coding": header.coding.name.lower(),
        "code": header.code.hex(),
        "pointer": header.pointer,
        "stations": [header.sender, header.receiver],
        "protocol": header.protocol,
        "member": member,
        "next_links": [link for link, _ in links],
    }


def _extended_fields(message: pim.Message) -> Row:
    match message:
        case qos.LinkStateUpdate(states):
            return {
                "states": [asdict(state) | {"advert": _advert(state.advert)} for state in states]
            }
        case qos.LinkStateAck(states):
            names = "router", "address"
            return {
                "states": [_named(names, state[:2]) | {"sequence": state[2]} for state in states]
            }
    fields = asdict(message)
    for key in fields.keys() & _ADDRESS_FIELDS:
        fields[key] = format_address(fields[key])
    for key in fields.keys() & _ADDRESS_LISTS:
        fields[key] = _addresses(fields[key])
    if isinstance(message, qos.JoinNack):
        fields["reason"] = qos.Refusal.word(message.reason)
    if isinstance(message, relocation.Trace):
        fields["state"] = ("walking", "arrived", "blocked")[min(message.state, 2)]
        fields["hops"] = [
            _named(("router", "link"), h[:2]) | {"metric": h[2]} for h in message.hops
        ]
    if isinstance(message, Control):
        fields["hops"] = [h._asdict() | _named(("router", "address"), h[:2]) for h in message.hops]
    if isinstance(message, switch.Switch):
        flags = (flag for flag in switch.Flag if message.flags & flag)
        fields |= {
            "flags": [str(flag.name).lower().replace("_", "-") for flag in flags],
            "reason": switch.Objection.word(message.reason) if message.reason else None,
            "headroom": _finite(message.headroom),
            "current": {key: _finite(value) for key, value in message.current._asdict().items()},
            "other": {key: _finite(value) for key, value in message.other._asdict().items()},
        }
    return fields


def _finite(value: float) -> float | None:
    return None if value == inf else value


def _advert(advert: Advert) -> Row:
    limited = advert.reservable != UNLIMITED
    return _named(("router", "address"), advert.key) | {
        "cost": advert.cost,
        "reservable": advert.reservable if limited else None,
        "available": advert.available if limited else None,
        "subnets": list(map(str, advert.subnets)),
        "neighbors": [
            {
                "address": format_address(address),
                "delay_us": None if delay == UNKNOWN_DELAY else delay,
            }
            for address, delay in advert.neighbors
        ],
        "flows": [
            _named(("source", "group"), flow[:2]) | {"rate": flow[2]} for flow in advert.flows
        ],
    }


def _named(names: tuple[str, str], addresses: tuple[int, int]) -> Row:
    return dict(zip(names, _addresses(addresses), strict=True))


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
        case igmp.OldReport(group, version):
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
        "joins": [_flat(source) for source in entry.joins],
        "prunes": [_flat(source) for source in entry.prunes],
    }


def _range(groups: pim.GroupRange) -> Row:
    return {"range": str(groups.prefix), "bidir": groups.bidir, "scope": groups.scope}


def _flat(entry: pim.Source | pim.BootstrapRp | pim.CandidateRp) -> Row:
    return asdict(entry) | {"address": format_address(entry.address)}


def _addresses(addresses: tuple[int, ...]) -> list[str]:
    return [format_address(address) for address in addresses]
