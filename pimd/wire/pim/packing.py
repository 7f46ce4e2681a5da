"""Splits long Join/Prune, Bootstrap and Candidate-RP messages into several that fit an MTU."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from pimd.wire import ip
from pimd.wire.address import Address, family_of
from pimd.wire.pim import encoded
from pimd.wire.pim.messages import Bootstrap, BootstrapGroup, CandidateRp, GroupSet, JoinPrune

_MAX_COUNT = 255  # the number of groups or ranges in a message is a field of one byte


class _Sizes(NamedTuple):
    """The sizes in bytes of a message's parts, which depend on its address family."""

    capacity: int  # the room for groups in one message, after the headers
    group: int  # a Join/Prune's group set or a Bootstrap's group range, without its entries
    source: int  # a source in a Join/Prune, or a group range in a Candidate-RP-Advertisement
    rp: int  # an RP in a Bootstrap message


def _sizes(address: Address, mtu: int) -> _Sizes:
    """Return the sizes for a message that has this address in it, and must fit the MTU."""
    family = family_of(address)
    encoding = encoded.of(family)
    # Each of the three messages begins with the PIM header, 4 more bytes, and a unicast address.
    # Each group and each RP also has 4 bytes after its address.
    headers = family.header_size + 8 + encoding.unicast_size
    capacity = min(max(mtu, family.min_mtu), ip.MAX_SIZE) - headers
    return _Sizes(
        capacity, encoding.masked_size + 4, encoding.masked_size, encoding.unicast_size + 4
    )


def join_prunes(
    upstream: Address, holdtime: int, groups: Iterable[GroupSet], mtu: int
) -> Iterator[JoinPrune]:
    """Pack group sets into Join/Prune messages (RFC 7761 4.9.5.2).

    A group set is split only if it is too large for a message of its own.
    """
    sizes = _sizes(upstream, mtu)
    capacity = bytes_left = sizes.capacity
    max_entries = (capacity - sizes.group) // sizes.source
    batch: list[GroupSet] = []
    for unsplit in groups:
        entries = len(unsplit.joins) + len(unsplit.prunes)
        parts = (unsplit,) if 0 < entries <= max_entries else _split(unsplit, max_entries)
        for part in parts:
            size = sizes.group + sizes.source * (len(part.joins) + len(part.prunes))
            if size > bytes_left or len(batch) == _MAX_COUNT:
                yield JoinPrune(upstream, holdtime, tuple(batch))
                batch, bytes_left = [], capacity
            batch.append(part)
            bytes_left -= size
    if batch:
        yield JoinPrune(upstream, holdtime, tuple(batch))


def _split(unsplit: GroupSet, max_entries: int) -> Iterator[GroupSet]:
    """Split a group set that is too large for one message.

    A (*,G) Join must be in the same message as its (S,G,rpt) Prunes. If they do not all fit, those
    with the lowest addresses are sent, and the others are left out.
    """
    joins, prunes = unsplit.joins, unsplit.prunes
    if star_g_join := next((source for source in joins if source.wildcard), None):
        rpt_prunes = sorted(
            (s for s in prunes if s.rpt and not s.wildcard), key=lambda s: s.address
        )
        yield GroupSet(unsplit.group, (star_g_join,), tuple(rpt_prunes[: max_entries - 1]))
        joins = tuple(source for source in joins if not source.wildcard)
        prunes = tuple(source for source in prunes if not source.rpt)
    # `start` and `end` are positions in a list of the Joins followed by the Prunes.
    for start in range(0, len(joins) + len(prunes), max_entries):
        end = start + max_entries
        prunes_start, prunes_end = max(0, start - len(joins)), max(0, end - len(joins))
        yield GroupSet(unsplit.group, joins[start:end], prunes[prunes_start:prunes_end])


def bootstraps(message: Bootstrap, mtu: int) -> Iterator[Bootstrap]:
    """Split a Bootstrap message into smaller Bootstrap messages, its fragments (RFC 5059 4.1.1).

    A group range is split only if it is too large for a fragment of its own. In an admin-scope
    zone, every fragment begins with the zone's group range, without RPs if necessary.
    """
    zone_range = () if message.scope is None else (replace(message.groups[0], rps=()),)
    sizes = _sizes(message.bsr, mtu)
    capacity = bytes_left = sizes.capacity
    max_entries = max(1, (capacity - sizes.group * (1 + len(zone_range))) // sizes.rp)
    batch: list[BootstrapGroup] = []
    for position, unsplit in enumerate(message.groups):
        # RFC 5059 3.3: the Admin Scope Zone bit has a meaning only in the first range. Clear it in
        # the others, because any of them may become the first range of a fragment.
        group_range = replace(unsplit.range, scope=False) if position else unsplit.range
        for start in range(0, len(unsplit.rps) or 1, max_entries):
            part = BootstrapGroup(
                group_range, unsplit.rp_count, unsplit.rps[start : start + max_entries]
            )
            size = sizes.group + sizes.rp * len(part.rps)
            continues_range = start > 0
            if batch and (size > bytes_left or continues_range):
                yield replace(message, groups=tuple(batch))
                batch = list(zone_range) if position else []
                bytes_left = capacity - sizes.group * len(batch)
            batch.append(part)
            bytes_left -= size
    yield replace(message, groups=tuple(batch))


def candidate_rps(message: CandidateRp, mtu: int) -> Iterator[CandidateRp]:
    """Split a Candidate-RP-Advertisement. One without ranges gives no message (RFC 5059 3.2)."""
    sizes = _sizes(message.address, mtu)
    max_entries = min(_MAX_COUNT, sizes.capacity // sizes.source)
    for start in range(0, len(message.groups), max_entries):
        yield replace(message, groups=message.groups[start : start + max_entries])
