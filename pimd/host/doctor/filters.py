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
from pimd.wire.address import IPV4, IPV6, LINK_LOCAL_SCOPE, Family

_PIMD_PRIORITIES = range(0x7760, 0x7763)  # of pimd's own filters; a lower number runs first
_ETH_P_ALL = 0x0003
_TCMSG_SIZE = 20  # struct tcmsg, with which the netlink message of a filter begins
_KIND, _OPTIONS, _CHAIN = 1, 2, 11  # TCA_*
_ACTION_PARAMETERS, _POLICE_RESULT = 2, 5  # TCA_GACT_PARMS and the like, and TCA_POLICE_RESULT
# For each kind of filter, the attribute that has its actions (TCA_*_ACT).
_ACTIONS = {"u32": 7, "flower": 3, "matchall": 2, "bpf": 1, "basic": 3, "fw": 4}
_U32_LINK, _U32_SELECTOR = 3, 5  # TCA_U32_LINK, TCA_U32_SEL
_FLOWER_PROTOCOL = 9  # TCA_FLOWER_KEY_IP_PROTO
_CONTINUE, _PASS, _DROP = -1, 0, 2  # TC_ACT_*

# One condition of a filter on a 32-bit word of the IP header: its offset, mask and value.
_MatchKey = tuple[int, int, int]


class _Layout(NamedTuple):
    """Where filters find the fields of one family's IP header."""

    ethertype: int
    protocol_word: int  # the offset of the 32-bit word that contains the protocol,
    protocol_shift: int  # and the number of bits that follow it in that word
    destination_word: int  # the offset of the destination's first word
    multicast: tuple[int, int]  # the mask and the value that this word has in every group
    flower_destination: int  # TCA_FLOWER_KEY_*_DST; the next attribute is its mask

    def protocol_key(self, protocol: int) -> _MatchKey:
        return self.protocol_word, 0xFF << self.protocol_shift, protocol << self.protocol_shift

    def multicast_bits(self, offset: int) -> tuple[int, int]:
        """Return the mask and the value of a word's bits that all multicast UDP packets share."""
        if offset == self.protocol_word:
            return self.protocol_key(socket.IPPROTO_UDP)[1:]
        return self.multicast if offset == self.destination_word else (0, 0)


_LAYOUTS = {
    IPV4: _Layout(0x0800, 8, 16, 16, (0xF0000000, 0xE0000000), 12),
    IPV6: _Layout(0x86DD, 4, 8, 24, (0xFF000000, 0xFF000000), 16),
}


class _Filter(NamedTuple):
    """A tc filter that can match routable multicast."""

    priority: int
    kind: str
    matches_all: bool  # true if it matches all multicast, and not only some flows
    verdict: int | None  # a TC_ACT_* value; None if it has no action, or a program decides
    traffic: str  # what findings call the packets: "multicast" or "IPv6 multicast"


def check(setup: Setup, machine: Machine) -> Iterator[Finding]:
    for _, device in machine.configured(setup):
        for side in "ingress", "egress":
            decoded = (_decode_filter(m, machine.family) for m in machine.filters(device, side))
            filters = sorted(filter(None, decoded), key=attrgetter("priority"))
            yield from dict.fromkeys(_findings(filters, device, side, setup))  # without repeats


def _findings(filters: list[_Filter], device: Device, side: str, setup: Setup) -> Iterator[Finding]:
    """Check the filters on one side of a device, in the order in which the kernel runs them."""
    earlier_filter_accepts = False
    for priority, kind, matches_all, verdict, traffic in filters:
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
                problem = f"{name} drops all {traffic}."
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
                f"{name} comes before pimd's and {'takes' if certain else 'may take'} {traffic}, "
                f"which is then not {effect}.",
                "End it with `action continue`, or delete it and add it with a priority above "
                f"{_PIMD_PRIORITIES[-1]}",
                commands,
                (device.name,),
                certain=certain,
            )


def _decode_filter(message: bytes, family: Family) -> _Filter | None:
    """Decode a filter. Return None if it cannot match routable multicast."""
    # The last field of struct tcmsg has the priority and the protocol.
    (info,) = struct.unpack_from("=I", message, _TCMSG_SIZE - 4)
    priority, protocol = info >> 16, socket.ntohs(info & 0xFFFF)
    attributes = Attributes(message, _TCMSG_SIZE)
    kind, options = attributes.text(_KIND), attributes.nested(_OPTIONS)
    in_first_chain = attributes.number(_CHAIN) == 0  # other chains run only after a `goto chain`
    layout = _LAYOUTS[family]
    if protocol not in (_ETH_P_ALL, layout.ethertype) or not in_first_chain or not options:
        return None
    if kind == "u32" and (_U32_SELECTOR not in options or _U32_LINK in options):
        return None  # this entry is a hash table or a link to one
    keys = _keys(kind, options, layout)
    if any(_excludes_multicast(key, family) for key in keys):
        return None
    matches_all = kind in ("u32", "matchall") and all(_covers_multicast(k, layout) for k in keys)
    verdict = _verdict(options.nested(_ACTIONS.get(kind, 0)))
    traffic = "IPv6 multicast" if protocol == _LAYOUTS[IPV6].ethertype else "multicast"
    return _Filter(priority, kind, matches_all, verdict, traffic)


def _keys(kind: str, options: Attributes, layout: _Layout) -> list[_MatchKey]:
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
        keys.append(layout.protocol_key(options.number(_FLOWER_PROTOCOL)))
    if kind == "flower" and (destination := options.get(layout.flower_destination)):
        mask = int.from_bytes(options.get(layout.flower_destination + 1, b"\xff" * 4)[:4])
        keys.append((layout.destination_word, mask, int.from_bytes(destination[:4])))
    return keys


def _excludes_multicast(key: _MatchKey, family: Family) -> bool:
    """Whether no routable multicast UDP packet can meet this condition."""
    offset, mask, value = key
    layout = _LAYOUTS[family]
    if offset == layout.destination_word and _only_link_local_groups(mask, value, family):
        return True
    known_bits, expected = layout.multicast_bits(offset)
    return bool((value ^ expected) & mask & known_bits)


def _only_link_local_groups(mask: int, value: int, family: Family) -> bool:
    """Whether a condition on the destination's first word allows no group that is forwarded."""
    if family is IPV4:
        return mask >= 0xFFFFFF00 and value >> 8 == 0xE00000  # 224.0.0.0/24
    return mask >> 16 & 0xF == 0xF and value >> 16 & 0xF <= LINK_LOCAL_SCOPE  # the group's scope


def _covers_multicast(key: _MatchKey, layout: _Layout) -> bool:
    """Whether the condition tests only bits that all multicast UDP packets share."""
    offset, mask, _ = key
    known_bits, _ = layout.multicast_bits(offset)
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
