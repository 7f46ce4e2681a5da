"""Splits long Join/Prune, Bootstrap and Candidate-RP messages into several that fit an MTU."""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from pimd.wire import ip
from pimd.wire.address import Address
from pimd.wire.pim.messages import Bootstrap, BootstrapGroup, CandidateRp, GroupSet, JoinPrune

# Sizes in bytes. The fixed part of each of the three messages has 14, and that of a group set or
# range has 12.
_HEADERS = ip.HEADER_SIZE + 14
_GROUP, _SOURCE, _RP, _RANGE = 12, 8, 10, 8
_MAX_COUNT = 255
_MIN_MTU, _MAX_MTU = 68, 0xFFFF  # RFC 791


def _room(mtu: int) -> int:
    return min(max(mtu, _MIN_MTU), _MAX_MTU) - _HEADERS


def join_prunes(
    upstream: Address, holdtime: int, groups: Iterable[GroupSet], mtu: int
) -> Iterator[JoinPrune]:
    """Pack group sets into Join/Prune messages (RFC 7761 4.9.5.2).

    A group set is split only if it is too large for a message of its own.
    """
    room = left = _room(mtu)
    most = (room - _GROUP) // _SOURCE
    batch: list[GroupSet] = []
    for whole in groups:
        entries = len(whole.joins) + len(whole.prunes)
        for part in (whole,) if 0 < entries <= most else _split(whole, most):
            size = _GROUP + _SOURCE * (len(part.joins) + len(part.prunes))
            if size > left or len(batch) == _MAX_COUNT:
                yield JoinPrune(upstream, holdtime, tuple(batch))
                batch, left = [], room
            batch.append(part)
            left -= size
    if batch:
        yield JoinPrune(upstream, holdtime, tuple(batch))


def _split(whole: GroupSet, most: int) -> Iterator[GroupSet]:
    """Split a group set that is too large for one message.

    A (*,G) Join must be in the same message as its (S,G,rpt) Prunes. If they do not all fit, those
    with the lowest addresses are kept.
    """
    joins, prunes = whole.joins, whole.prunes
    if star := next((source for source in joins if source.wildcard), None):
        riders = sorted((s for s in prunes if s.rpt and not s.wildcard), key=lambda s: s.address)
        yield GroupSet(whole.group, (star,), tuple(riders[: most - 1]))
        joins = tuple(source for source in joins if not source.wildcard)
        prunes = tuple(source for source in prunes if not source.rpt)
    for start in range(0, len(joins) + len(prunes), most):
        first, last = max(0, start - len(joins)), max(0, start + most - len(joins))
        yield GroupSet(whole.group, joins[start : start + most], prunes[first:last])


def bootstraps(message: Bootstrap, mtu: int) -> Iterator[Bootstrap]:
    """Split a Bootstrap message into semantic fragments (RFC 5059 4.1.1).

    A group range is split only if it is too large for a fragment of its own. Every fragment of a
    scoped message begins with the zone's range, without RPs if necessary.
    """
    scope = () if message.scope is None else (replace(message.groups[0], rps=()),)
    room = left = _room(mtu)
    most = max(1, (room - _GROUP * (1 + len(scope))) // _RP)
    batch: list[BootstrapGroup] = []
    for place, whole in enumerate(message.groups):
        # RFC 5059 3.3: the Admin Scope Zone bit counts only in the first range. Clear it in the
        # others, which may become the first of a fragment.
        groups = replace(whole.range, scope=False) if place else whole.range
        for start in range(0, len(whole.rps) or 1, most):
            part = BootstrapGroup(groups, whole.rp_count, whole.rps[start : start + most])
            size = _GROUP + _RP * len(part.rps)
            if batch and (size > left or start):
                yield replace(message, groups=tuple(batch))
                batch = list(scope) if place else []
                left = room - _GROUP * len(batch)
            batch.append(part)
            left -= size
    yield replace(message, groups=tuple(batch))


def candidate_rps(message: CandidateRp, mtu: int) -> Iterator[CandidateRp]:
    """Split a Candidate-RP-Advertisement. One without ranges gives no message (RFC 5059 3.2)."""
    most = min(_MAX_COUNT, _room(mtu) // _RANGE)
    for start in range(0, len(message.groups), most):
        yield replace(message, groups=message.groups[start : start + most])
