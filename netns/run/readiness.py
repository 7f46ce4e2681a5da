"""Decides when a network is ready: its routers are neighbours, and they know the RPs.

The plan determines what to wait for, and the routers report whether it has happened. Some
third-party daemons cannot report this. For them, the lab relies on what their neighbours report.
"""

from collections.abc import Iterator
from functools import cached_property

from netns.run.backend import Backend, Row
from netns.topology.plan import Node, Plan, Port
from netns.topology.routing import INTERDOMAIN_WEIGHT, Routing
from pimd.config.families import families, for_family
from pimd.config.model import InterfaceConfig
from pimd.extensions.interdomain.settings import InterdomainSettings, PeerSettings
from pimd.extensions.linkstate.settings import runs_alone
from pimd.extensions.msdp.settings import MsdpSettings
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import (
    IPV4,
    Address,
    Family,
    family_of,
    format_address,
    parse_address,
    passes,
)

EXTRA_TIMEOUT = 60.0  # seconds to wait in addition to what the routers' own timers need


def ready_timeout(plan: Plan) -> float:
    """Return how many seconds the lab waits for the network to become ready."""

    def time_needed(router: Node) -> float:
        timers = router.config.timers
        # A BSR election and the distribution of the RP-Set may take three Bootstrap periods.
        election = 3 * timers.bootstrap_period if router.config.candidate_bsr else 0
        return timers.triggered_hello_delay + election

    return EXTRA_TIMEOUT + max(map(time_needed, plan.routers), default=0)


class Readiness:
    """Polls the running routers for their neighbours, RPs, link state, BGP and MSDP state."""

    def __init__(self, backend: Backend) -> None:
        self._families = [_FamilyReadiness(backend, family) for family in backend.plan.families]

    def missing_condition(self) -> str | None:
        """Describe one thing that is still missing, or return None if the network is ready."""
        for each in self._families:
            if missing := each.missing_condition():
                return missing if each.family is IPV4 else f"in {each.family.title}, {missing}"
        return None


class _FamilyReadiness:
    """Checks readiness in one address family, for the routers on which that family is on."""

    def __init__(self, backend: Backend, family: Family) -> None:
        self._backend = backend
        self.family = family
        # The running routers, each with its settings for this family.
        self._running = {
            router: for_family(router.config, family)
            for router in backend.plan.routers
            if family in families(router.config) and backend.is_running(router)
        }
        self._not_yet_ready = list(self._running)
        self._flooding_links: dict[Node, list[tuple[Port, Port]]] = {}
        self._rps_to_learn = self._candidate_rps()

    def missing_condition(self) -> str | None:
        """Like `Readiness.missing_condition`. A router that is ready is not asked again."""
        while self._not_yet_ready:
            router = self._not_yet_ready[-1]
            if (
                missing := self._missing_neighbor(router)
                or self._missing_rp(router)
                or self._missing_link_state(router)
                or self._missing_bgp_state(router)
                or self._missing_msdp_session(router)
            ):
                return missing
            self._not_yet_ready.pop()
        return None

    def _missing_neighbor(self, router: Node) -> str | None:
        rows = self._rows(router, "neighbors")
        if rows is None:
            return None
        known = {(row["interface"], row["address"]) for row in rows}
        for port in router.ports:
            for peer in self._expected_neighbors(port):
                if (port.name, format_address(peer.neighbor_address(self.family))) not in known:
                    return f"{router.name} has not heard a Hello from {peer.node.name}"
        return None

    def _missing_rp(self, router: Node) -> str | None:
        static = {rp.address for rp in self._running[router].rp}
        wanted = self._rps_to_learn.get(router, set()) | static
        rows = self._rows(router, "rp") if wanted else None
        if rows is None:
            return None
        known = {parse_address(row["address"]) for row in rows}
        # FRR and troglobit may list only the RPs that they selected, so any RP is enough.
        if router.kind != "pimd" and self.family in map(family_of, known):
            return None
        for address in sorted(wanted):
            if address not in known:
                owner = self._backend.plan.node_at(address)
                rp = owner.name if owner else format_address(address)
                return f"{router.name} has not learnt that {rp} is an RP"
        return None

    def _missing_link_state(self, router: Node) -> str | None:
        links = self._flooding_domain_links(router)
        rows = self._rows(router, "link-state") if links else None
        # A row describes one interface. The keys of its `delay_ms` are its neighbours' addresses.
        known = {(row["address"], neighbor) for row in rows or () for neighbor in row["delay_ms"]}
        if self.family is not IPV4:
            # IPv6 link state names an interface by an ID and not by its address. So only the
            # number of links is compared.
            count = sum(family_of(parse_address(address)) is self.family for address, _ in known)
            return f"{router.name} lacks some link state" if count < len(links) else None
        for port, peer in links:
            if (format_address(port.address), format_address(peer.address)) not in known:
                return f"{router.name} has no link state for {port.link.name}"
        return None

    def _missing_bgp_state(self, router: Node) -> str | None:
        """Check that a BGP speaker has its sessions, and the prefixes of all reachable speakers."""
        if self.family is not IPV4 or not InterdomainSettings.of(router.config).peers:
            return None
        established = {
            (r["address"], r["protocol"])
            for r in self._rows(router, "peers") or ()
            if r["state"] == "established"
        }
        for peering, other in self._peers(router):
            for protocol in ("bgp", "bgmp") if peering.bgmp else ("bgp",):
                if (format_address(peering.address), protocol) not in established:
                    return f"{router.name} has no {protocol.upper()} session with {other.name}"
        known = {row["prefix"] for row in self._rows(router, "bgp") or ()}
        speakers = [router]  # the loop adds every router that a chain of BGP sessions reaches
        for node in speakers:
            for prefix in (
                *InterdomainSettings.of(node.config).networks,
                *InterdomainSettings.of(node.config).groups,
            ):
                if str(prefix) not in known:
                    return f"{router.name} has no BGP route to {prefix}"
            speakers += [other for _, other in self._peers(node) if other not in speakers]
        return None

    def _missing_msdp_session(self, router: Node) -> str | None:
        """Check the sessions with the running, reachable peers that list this router too."""
        settings = MsdpSettings.of(router.config)
        is_on = self.family is IPV4 and settings.active_peers
        rows = self._rows(router, "msdp") if is_on else None
        if rows is None:
            return None
        established = {row["peer"] for row in rows if row["state"] == "established"}
        for peer in settings.active_peers:
            other = self._backend.plan.node_at(peer.address)
            if not other or other not in self._running:
                continue
            theirs = MsdpSettings.of(other.config)
            ends = settings.local_address(peer), peer.address
            if (
                any((p.address, theirs.local_address(p)) == ends for p in theirs.active_peers)
                and self._routing.lookup(router, peer.address)
                and format_address(peer.address) not in established
            ):
                return f"{router.name} has no MSDP session with {other.name}"
        return None

    def _peers(self, router: Node) -> Iterator[tuple[PeerSettings, Node]]:
        """Yield the router's BGP peers that are running and reachable, each with its settings."""
        for peering in InterdomainSettings.of(router.config).peers:
            other = self._backend.plan.node_at(peering.address)
            port = router.port(peering.interface)  # only a peer in another domain has one
            reachable = port.running if port else self._is_in_same_domain(router, peering.address)
            if (
                other in self._running
                and other
                and InterdomainSettings.of(other.config).peers
                and reachable
            ):
                yield peering, other

    def _is_in_same_domain(self, router: Node, address: Address) -> bool:
        route = self._routing.lookup(router, address)
        return route is not None and route.metric < INTERDOMAIN_WEIGHT

    @cached_property
    def _routing(self) -> Routing:
        return Routing(self._backend.plan)

    def _flooding_domain_links(self, router: Node) -> list[tuple[Port, Port]]:
        """Return both directions of every link in the router's link-state flooding domain.

        That domain is a connected set of pimd routers that flood link state for the same reason.
        Either they all run QoS with the same `qos.domain`, or they all need link state only for
        protected flows. In the second case link state runs without QoS, which `runs_alone` tests.
        """

        def in_domain(node: Node) -> bool:
            if runs_alone(router.config):
                return node.kind == "pimd" and runs_alone(node.config)
            qos = QosSettings.of(node.config)
            return (
                node.kind == "pimd"
                and qos.enabled
                and qos.domain == QosSettings.of(router.config).domain
            )

        if in_domain(router) and router not in self._flooding_links:
            links = self._flooding_links[router] = []
            # Search breadth first. All routers that are found share the one list of links.
            region = [router]
            for port in (port for node in region for port in node.ports):
                for peer in self._expected_neighbors(port):
                    if in_domain(peer.node) and port in self._expected_neighbors(peer):
                        links.append((port, peer))
                        if peer.node not in self._flooding_links:
                            self._flooding_links[peer.node] = links
                            region.append(peer.node)
        return self._flooding_links.get(router, [])

    def _rows(self, router: Node, topic: str) -> list[Row] | None:
        rows = self._backend.show(router, topic)
        return rows if isinstance(rows, list) else None

    def _expected_neighbors(self, port: Port) -> Iterator[Port]:
        """Yield the ports whose Hellos this port should accept."""
        if self._runs_pim(port):
            for peer in filter(self._runs_pim, port.peers):
                if passes(peer.neighbor_address(self.family), _settings(port).neighbors):
                    yield peer

    def _runs_pim(self, port: Port) -> bool:
        return port.node in self._running and port.running and not _settings(port).passive

    def _candidate_rps(self) -> dict[Node, set[Address]]:
        """Return, for each router, the addresses of the candidate RPs that it should learn.

        Those are the candidates in its region: the routers that one BSR's messages can reach.
        """
        candidates: dict[Node, set[Address]] = {}
        for bsr in self._not_yet_ready:
            if self._running[bsr].candidate_bsr is None or bsr in candidates:
                continue
            addresses = candidates[bsr] = set()
            # Search breadth first. All routers that are found share the one set of addresses.
            region = [bsr]
            for router in region:
                if candidate := self._running[router].candidate_rp:
                    addresses.add(candidate.address)
                for port in router.ports:
                    for peer in self._expected_neighbors(port):
                        border = _settings(port).bsr_border or _settings(peer).bsr_border
                        if border or peer.node in candidates:
                            continue
                        if port in self._expected_neighbors(peer):
                            candidates[peer.node] = addresses
                            region.append(peer.node)
        return candidates


def _settings(port: Port) -> InterfaceConfig:
    return port.node.config.interfaces[port.name]
