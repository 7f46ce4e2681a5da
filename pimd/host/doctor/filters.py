"""Checks for tc filters that drop all multicast, or consume it before the ebpf plane's filter."""

import socket
import struct
from collections.abc import Iterator
from operator import itemgetter
from shlex import quote
from typing import NamedTuple

from pimd.host.doctor.machine import Device, Machine
from pimd.host.doctor.model import Finding, Setup
from pimd.host.doctor.queries import Attributes

_OURS = range(0x7760, 0x7763)  # the priorities of pimd's own filters
_ETH_P_ALL, _ETH_P_IP = 0x0003, 0x0800
_KIND, _OPTIONS, _CHAIN = 1, 2, 11  # TCA_*
_ACTIONS = {"u32": 7, "flower": 3, "matchall": 2, "bpf": 1, "basic": 3, "fw": 4}  # TCA_*_ACT
_U32_LINK, _U32_SELECTOR = 3, 5
_FLOWER_PROTOCOL, _FLOWER_DESTINATION, _FLOWER_MASK = 9, 12, 13
_CONTINUE, _PASS, _DROP = -1, 0, 2  # TC_ACT_*
# The bits that all multicast UDP packets share: a mask and a value for each offset in the IP
# header.
_MULTICAST = {8: (0x00FF0000, socket.IPPROTO_UDP << 16), 16: (0xF0000000, 0xE0000000)}

_Key = tuple[int, int, int]  # offset, mask and value


class _Filter(NamedTuple):
    """A tc filter that can match routable multicast."""

    priority: int
    kind: str
    everything: bool  # it matches all multicast
    verdict: int | None  # None: it has no action, or a program decides


def check(setup: Setup, machine: Machine) -> Iterator[Finding]:
    for _, device in machine.served(setup):
        for side in "ingress", "egress":
            filters = sorted(
                filter(None, map(_read, machine.filters(device, side))), key=itemgetter(0)
            )
            yield from dict.fromkeys(_findings(filters, device, side, setup))


def _findings(filters: list[_Filter], device: Device, side: str, setup: Setup) -> Iterator[Finding]:
    some_pass = False
    for priority, kind, everything, verdict in filters:
        if priority in _OURS or verdict == _CONTINUE:
            continue
        name = f"The {kind} filter of priority {priority} on the {side} of {device.name}"
        commands = (f"tc filter del dev {quote(device.name)} {side} pref {priority}",)
        if verdict == _DROP:
            # A filter that drops only some flows, or all but some, is taken to be intended. And on
            # ingress, the ebpf plane has already forwarded a packet when a later filter drops it.
            forwarded = setup.plane == "ebpf" and side == "ingress" and priority > _OURS[0]
            if everything and not (some_pass or forwarded):
                problem = f"{name} drops all multicast."
                yield Finding("tc-filter", problem, "Delete it", commands, (device.name,))
            continue
        some_pass = True
        if setup.plane == "ebpf" and priority < _OURS[0]:
            certain = everything
            lost = "forwarded" if side == "ingress" else "routed from or to programs on this router"
            yield Finding(
                "tc-filter",
                f"{name} comes before pimd's and {'takes' if certain else 'may take'} multicast, "
                f"which is then not {lost}.",
                "End it with `action continue`, or delete it and add it with a priority above "
                f"{_OURS[-1]}",
                commands,
                (device.name,),
                certain=certain,
            )


def _read(message: bytes) -> _Filter | None:
    """Decode a filter. Return None if it cannot match routable multicast."""
    (info,) = struct.unpack_from("=I", message, 16)
    priority, protocol = info >> 16, socket.ntohs(info & 0xFFFF)
    attributes = Attributes(message, 20)
    kind, options = attributes.text(_KIND), attributes.nested(_OPTIONS)
    if protocol not in (_ETH_P_ALL, _ETH_P_IP) or attributes.number(_CHAIN) or not options:
        return None
    if kind == "u32" and (_U32_SELECTOR not in options or _U32_LINK in options):
        return None  # this entry is a hash table or a link to one
    keys = _keys(kind, options)
    if any(map(_excludes_multicast, keys)):
        return None
    everything = kind in ("u32", "matchall") and all(map(_covers_multicast, keys))
    return _Filter(priority, kind, everything, _verdict(options.nested(_ACTIONS.get(kind, 0))))


def _keys(kind: str, options: Attributes) -> list[_Key]:
    if kind == "u32":
        selector = options[_U32_SELECTOR]
        return [
            (
                struct.unpack_from("=i", selector, at + 8)[0],
                *struct.unpack_from("!II", selector, at),
            )
            for at in range(16, 16 + 16 * selector[2], 16)
        ]
    keys = []
    if kind == "flower" and _FLOWER_PROTOCOL in options:
        keys.append((8, 0x00FF0000, options.number(_FLOWER_PROTOCOL) << 16))
    if kind == "flower" and _FLOWER_DESTINATION in options:
        mask = int.from_bytes(options.get(_FLOWER_MASK, b"\xff" * 4))
        keys.append((16, mask, int.from_bytes(options[_FLOWER_DESTINATION])))
    return keys


def _excludes_multicast(key: _Key) -> bool:
    offset, mask, value = key
    known, expected = _MULTICAST.get(offset, (0, 0))
    link_local = offset == 16 and mask >= 0xFFFFFF00 and value >> 8 == 0xE00000
    return link_local or bool((value ^ expected) & mask & known)


def _covers_multicast(key: _Key) -> bool:
    offset, mask, _ = key
    return not mask & ~_MULTICAST.get(offset, (0, 0))[0]


def _verdict(actions: Attributes) -> int | None:
    """Return the last action's verdict for a packet within its rate, or None if it is unknown."""
    if not actions:
        return None
    action = actions.nested(max(actions))
    kind, options = action.text(_KIND), action.nested(_OPTIONS)
    if kind == "police":
        # Attribute 5 is TCA_POLICE_RESULT.
        return int(struct.unpack("=i", options[5])[0]) if 5 in options else _PASS
    # Attribute 2 of these actions begins with the same struct tc_gen, which has the verdict.
    if kind in ("gact", "mirred", "skbedit") and 2 in options:
        return int(struct.unpack_from("=i", options[2], 8)[0])
    return None
