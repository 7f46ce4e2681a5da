"""Checks for tc filters that break multicast.

A filter is reported if it drops all multicast. With the ebpf forwarding plane, which is itself a tc
filter, a filter is also reported if it runs first and ends the processing of multicast packets.
"""

import socket
import struct
from collections.abc import Iterator
from operator import attrgetter
from shlex import quote
from typing import NamedTuple

from pimd.host.doctor.machine import Device, Machine
from pimd.host.doctor.model import Finding, Setup
from pimd.host.doctor.queries import Attributes

_PIMD_PRIORITIES = range(0x7760, 0x7763)  # those of pimd's own filters; lower ones run first
_ETH_P_ALL, _ETH_P_IP = 0x0003, 0x0800
_TCMSG_SIZE = 20  # struct tcmsg, with which the netlink message of a filter begins
_KIND, _OPTIONS, _CHAIN = 1, 2, 11  # TCA_*
_ACTION_PARAMETERS, _POLICE_RESULT = 2, 5  # TCA_GACT_PARMS and the like, and TCA_POLICE_RESULT
# For each kind of filter, the attribute that has its actions (TCA_*_ACT).
_ACTIONS = {"u32": 7, "flower": 3, "matchall": 2, "bpf": 1, "basic": 3, "fw": 4}
_U32_LINK, _U32_SELECTOR = 3, 5  # TCA_U32_LINK, TCA_U32_SEL
_FLOWER_PROTOCOL, _FLOWER_DESTINATION, _FLOWER_MASK = 9, 12, 13  # TCA_FLOWER_KEY_*
_CONTINUE, _PASS, _DROP = -1, 0, 2  # TC_ACT_*
# The offsets of the 32-bit words of the IP header that contain the protocol and the destination.
_PROTOCOL_WORD, _DESTINATION_WORD = 8, 16
_PROTOCOL_MASK = 0x00FF0000
# The bits that all multicast UDP packets share, as a mask and a value for each of those words.
_MULTICAST_BITS = {
    _PROTOCOL_WORD: (_PROTOCOL_MASK, socket.IPPROTO_UDP << 16),
    _DESTINATION_WORD: (0xF0000000, 0xE0000000),  # 224.0.0.0/4
}

# One condition of a filter on a 32-bit word of the IP header: its offset, mask and value.
_MatchKey = tuple[int, int, int]


class _Filter(NamedTuple):
    """A tc filter that can match routable multicast."""

    priority: int
    kind: str
    matches_all: bool  # true if it matches all multicast, and not only some flows
    verdict: int | None  # a TC_ACT_* value; None if it has no action, or a program decides


def check(setup: Setup, machine: Machine) -> Iterator[Finding]:
    for _, device in machine.configured(setup):
        for side in "ingress", "egress":
            decoded = filter(None, map(_decode_filter, machine.filters(device, side)))
            filters = sorted(decoded, key=attrgetter("priority"))
            yield from dict.fromkeys(_findings(filters, device, side, setup))  # without repeats


def _findings(filters: list[_Filter], device: Device, side: str, setup: Setup) -> Iterator[Finding]:
    """Check the filters on one side of a device, in the order in which the kernel runs them."""
    earlier_filter_accepts = False
    for priority, kind, matches_all, verdict in filters:
        if priority in _PIMD_PRIORITIES or verdict == _CONTINUE:
            continue
        name = f"The {kind} filter of priority {priority} on the {side} of {device.name}"
        commands = (f"tc filter del dev {quote(device.name)} {side} pref {priority}",)
        if verdict == _DROP:
            # A filter that drops only some flows is assumed to be intended. A filter that drops
            # all flows is also assumed to be intended if an earlier filter accepts some of them.
            # On ingress, a filter that runs after the ebpf plane's filter does no harm, because the
            # plane has already forwarded the packet.
            already_forwarded = (
                setup.plane == "ebpf" and side == "ingress" and priority > _PIMD_PRIORITIES[0]
            )
            if matches_all and not (earlier_filter_accepts or already_forwarded):
                problem = f"{name} drops all multicast."
                yield Finding("tc-filter", problem, "Delete it", commands, (device.name,))
            continue
        earlier_filter_accepts = True
        if setup.plane == "ebpf" and priority < _PIMD_PRIORITIES[0]:
            certain = matches_all
            effect = (
                "forwarded" if side == "ingress" else "routed from or to programs on this router"
            )
            yield Finding(
                "tc-filter",
                f"{name} comes before pimd's and {'takes' if certain else 'may take'} multicast, "
                f"which is then not {effect}.",
                "End it with `action continue`, or delete it and add it with a priority above "
                f"{_PIMD_PRIORITIES[-1]}",
                commands,
                (device.name,),
                certain=certain,
            )


def _decode_filter(message: bytes) -> _Filter | None:
    """Decode a filter. Return None if it cannot match routable multicast."""
    # The last field of struct tcmsg has the priority and the protocol.
    (info,) = struct.unpack_from("=I", message, _TCMSG_SIZE - 4)
    priority, protocol = info >> 16, socket.ntohs(info & 0xFFFF)
    attributes = Attributes(message, _TCMSG_SIZE)
    kind, options = attributes.text(_KIND), attributes.nested(_OPTIONS)
    in_first_chain = attributes.number(_CHAIN) == 0  # other chains run only after a `goto chain`
    if protocol not in (_ETH_P_ALL, _ETH_P_IP) or not in_first_chain or not options:
        return None
    if kind == "u32" and (_U32_SELECTOR not in options or _U32_LINK in options):
        return None  # this entry is a hash table or a link to one
    keys = _keys(kind, options)
    if any(map(_excludes_multicast, keys)):
        return None
    matches_all = kind in ("u32", "matchall") and all(map(_covers_multicast, keys))
    return _Filter(priority, kind, matches_all, _verdict(options.nested(_ACTIONS.get(kind, 0))))


def _keys(kind: str, options: Attributes) -> list[_MatchKey]:
    """Return a u32 or flower filter's conditions on the IP header. Other kinds give none."""
    keys: list[_MatchKey] = []
    if kind == "u32":
        # A struct tc_u32_sel has 16 bytes, and byte 2 is its number of keys. Each key follows in 16
        # bytes, which begin with its mask, value and offset.
        selector = options[_U32_SELECTOR]
        for at in range(16, 16 + 16 * selector[2], 16):
            mask, value = struct.unpack_from("!II", selector, at)
            (offset,) = struct.unpack_from("=i", selector, at + 8)
            keys.append((offset, mask, value))
    if kind == "flower" and _FLOWER_PROTOCOL in options:
        keys.append((_PROTOCOL_WORD, _PROTOCOL_MASK, options.number(_FLOWER_PROTOCOL) << 16))
    if kind == "flower" and _FLOWER_DESTINATION in options:
        mask = int.from_bytes(options.get(_FLOWER_MASK, b"\xff" * 4))
        keys.append((_DESTINATION_WORD, mask, int.from_bytes(options[_FLOWER_DESTINATION])))
    return keys


def _excludes_multicast(key: _MatchKey) -> bool:
    """Whether no routable multicast UDP packet can meet this condition."""
    offset, mask, value = key
    known_bits, expected = _MULTICAST_BITS.get(offset, (0, 0))
    # The condition matches only destinations in 224.0.0.0/24, which routers never forward.
    link_local = offset == _DESTINATION_WORD and mask >= 0xFFFFFF00 and value >> 8 == 0xE00000
    return link_local or bool((value ^ expected) & mask & known_bits)


def _covers_multicast(key: _MatchKey) -> bool:
    """Whether the condition tests only bits that all multicast UDP packets share."""
    offset, mask, _ = key
    known_bits, _ = _MULTICAST_BITS.get(offset, (0, 0))
    return not mask & ~known_bits


def _verdict(actions: Attributes) -> int | None:
    """Return the verdict of a filter's last action, or None if it is unknown.

    For a policer, assume that the traffic stays within the rate limit.
    """
    if not actions:
        return None
    action = actions.nested(max(actions))
    kind, options = action.text(_KIND), action.nested(_OPTIONS)
    if kind == "police":
        if _POLICE_RESULT not in options:
            return _PASS
        return int(struct.unpack("=i", options[_POLICE_RESULT])[0])
    # The parameters of these actions begin with a struct tc_gen, which has the verdict at byte 8.
    if kind in ("gact", "mirred", "skbedit") and _ACTION_PARAMETERS in options:
        return int(struct.unpack_from("=i", options[_ACTION_PARAMETERS], 8)[0])
    return None
