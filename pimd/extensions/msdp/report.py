"""What `pimd show` and `pimd explain` say about MSDP."""

from collections.abc import Iterable, Iterator
from typing import Any

from pimd.core.explain import MAX_SOURCES
from pimd.core.router import Router
from pimd.extensions.msdp.cache import SaCache
from pimd.extensions.msdp.origin import Origin
from pimd.extensions.msdp.peer import Peer
from pimd.extensions.msdp.settings import permits
from pimd.wire.address import Address, format_address


def peer_rows(router: Router, peers: Iterable[Peer], cache: SaCache) -> Iterator[dict[str, Any]]:
    now = router.context.now()
    for peer in sorted(peers, key=lambda peer: peer.address):
        yield {
            "peer": format_address(peer.address),
            "local": format_address(peer.local),
            "state": peer.state.value,
            "mesh_group": peer.settings.mesh_group,
            "uptime": round(now - peer.established_at, 1) if peer.is_established else None,
            "sa_count": cache.count[peer.address],
            "last_error": peer.last_error,
        }


def cache_rows(cache: SaCache, origin: Origin) -> Iterator[dict[str, Any]]:
    """Yield our own sources, which have no peer, and then the cached ones."""
    for source, group in sorted(origin, key=lambda entry: (entry.group, entry.source)):
        yield _row(source, group, origin.address) | {"peer": None, "expires": None}
    for sa in sorted(cache, key=lambda sa: (sa.group, sa.source, sa.rp)):
        learnt = {"peer": format_address(sa.peer.address), "expires": round(sa.timer.remaining, 1)}
        yield _row(sa.source, sa.group, sa.rp) | learnt


def explain(
    router: Router,
    peers: Iterable[Peer],
    cache: SaCache,
    origin: Origin,
    group: Address,
    source: Address | None,
) -> Iterator[str]:
    if router.context.config.is_ssm(group):
        return
    cached = [sa for sa in cache.of_group(group) if source in (None, sa.source)]
    for sa in cached[:MAX_SOURCES]:
        name, rp, sender = map(format_address, (sa.source, sa.rp, sa.peer.address))
        yield f"MSDP has learnt the source {name} of the RP {rp} from the peer {sender}."
    own_rp = router.rp(group)
    if cached and not (own_rp and router.interfaces.owns(own_rp)):
        yield "This router is not the group's RP, so it only passes those SAs on."
    flow = router.tib.find(source, group) if source else None
    if flow and origin.announces(flow):
        yield "This RP announces the source to its MSDP peers."
    elif flow and origin.is_active(flow):
        yield "msdp.originate keeps this RP from announcing the source."
    elif not cached:
        yield f"No MSDP peer has announced {'the source' if source else 'a source of the group'}."
    for peer in peers:
        name = format_address(peer.address)
        if not peer.is_established:
            cause = f" ({peer.last_error})" if peer.last_error else ""
            yield f"There is no connection with the MSDP peer {name}{cause}."
        if limit := cache.limit_reached(peer):
            yield f"New SAs from {name} are refused: raise {limit}."
        for key, rules in ("sa_in", peer.settings.sa_in), ("sa_out", peer.settings.sa_out):
            if source and not permits(rules, source, group):
                yield f"The filter {key} of the MSDP peer {name} denies the source."


def _row(source: Address, group: Address, rp: Address) -> dict[str, Any]:
    addresses = {"source": source, "group": group, "rp": rp}
    return {key: format_address(address) for key, address in addresses.items()}
