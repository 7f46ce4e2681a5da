"""The SA cache: the sources that other RPs have announced (RFC 3618 4 and 5.3)."""

from collections import Counter
from collections.abc import Iterable, Iterator
from math import inf

from pimd.core.context import Context
from pimd.extensions.msdp.codec import SourceGroup
from pimd.extensions.msdp.peer import Peer
from pimd.extensions.msdp.settings import MsdpLimits, MsdpSettings
from pimd.wire.address import Address, format_address


class CachedSa:
    """One source and group that one RP has announced.

    `peer` is the peer that sent this SA most recently, and `timer` is its SA-State Timer.
    """

    __slots__ = ("forwarded_at", "group", "packet_digest", "peer", "rp", "source", "timer")

    def __init__(self, cache: "SaCache", entry: SourceGroup, rp: Address, peer: Peer) -> None:
        self.source, self.group = entry
        self.rp = rp
        self.peer = peer
        self.forwarded_at = -inf
        self.packet_digest: int | None = None  # of the last data packet that came with it
        self.timer = cache.context.timers.timer(lambda: cache.remove(self, "expired"))

    @property
    def entry(self) -> SourceGroup:
        return SourceGroup(self.source, self.group)


class SaCache:
    """The cached SAs, indexed by group. `count` has the number of them from each peer."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.count: Counter[Address] = Counter()
        self._size = 0
        self._groups: dict[Address, dict[tuple[Address, Address], CachedSa]] = {}

    def __iter__(self) -> Iterator[CachedSa]:
        return iter([sa for group in self._groups.values() for sa in group.values()])

    def of_group(self, group: Address) -> Iterable[CachedSa]:
        return self._groups.get(group, {}).values()

    def refresh(self, entry: SourceGroup, rp: Address, peer: Peer) -> CachedSa | None:
        """Add an SA or restart its timer. Return None if a limit refuses it."""
        sa = self._groups.get(entry.group, {}).get((entry.source, rp))
        if sa is None or sa.peer is not peer:
            if limit := self.limit_reached(peer, is_new=sa is None):
                why = f"an SA for {format_address(entry.group)}: raise {limit}"
                self.context.drop("msdp-sa-limit", sender=peer.address, why=why)
                return None
            self.count[peer.address] += 1
        if sa is None:
            sa = CachedSa(self, entry, rp, peer)
            self._groups.setdefault(entry.group, {})[entry.source, rp] = sa
            self._size += 1
            self._event(sa, "learnt")
        elif sa.peer is not peer:
            self.count[sa.peer.address] -= 1
            sa.peer = peer
        sa.timer.start(MsdpSettings.of(self.context.config).sa_state_period)
        return sa

    def remove(self, sa: CachedSa, reason: str) -> None:
        sa.timer.stop()
        del self._groups[sa.group][sa.source, sa.rp]
        if not self._groups[sa.group]:
            del self._groups[sa.group]
        self.count[sa.peer.address] -= 1
        self._size -= 1
        self._event(sa, reason)

    def limit_reached(self, peer: Peer, is_new: bool = True) -> str | None:
        """Return the name of the setting that refuses another SA from this peer, if any."""
        if self.count[peer.address] >= peer.settings.sa_limit:
            return "the peer's sa_limit"
        if is_new and self._size >= MsdpLimits.of(self.context.config).sa_cache:
            return "limits.sa_cache"
        return None

    def _event(self, sa: CachedSa, state: str) -> None:
        addresses = {"source": sa.source, "group": sa.group, "rp": sa.rp, "peer": sa.peer.address}
        fields = {key: format_address(address) for key, address in addresses.items()}
        self.context.event("msdp-sa", state=state, **fields)
