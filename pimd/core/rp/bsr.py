"""Receives the messages of the Bootstrap Router mechanism (RFC 5059), and manages its scope zones.

There is one `Zone` for the global scope, and one for each admin-scope zone that is configured here
or learnt from a Bootstrap message. This module checks each received message and passes it to its
zone.
"""

from typing import Any

from msgspec.structs import replace

from pimd.core.context import Context
from pimd.core.interfaces import Interface, Interfaces, Peer
from pimd.core.neighbors import Neighbor
from pimd.core.rp import flooding
from pimd.core.rp.advertiser import Advertiser, smallest_zone
from pimd.core.rp.mapping import RpSet
from pimd.core.rp.timing import Timing
from pimd.core.rp.zone import State, Zone
from pimd.core.rpf import Rpf
from pimd.wire import ip, pim
from pimd.wire.address import (
    IPV4,
    LINK_LOCAL_SCOPE,
    Address,
    Prefix,
    format_address,
    is_multicast,
    is_unicast,
    passes,
)

MAX_ZONES = 64  # the limit on admin-scope zones that Bootstrap messages can create
# A warning is logged when a candidate's configured address is missing for this many seconds.
MISSING_ADDRESS_DELAY = 5.0


class Bsr:
    """The BSR mechanism of one router. Every router runs it, whether or not it is a candidate."""

    def __init__(self, context: Context, interfaces: Interfaces, rpf: Rpf, rp_set: RpSet) -> None:
        self._context = context
        self._interfaces = interfaces
        self._rpf = rpf
        self._rp_set = rp_set
        self._timing = Timing(context)
        self._started = context.now()
        self._advertiser = Advertiser(context, interfaces, self._store_advertisement)
        self._address_check = context.timers.timer(self._warn_of_missing_addresses)
        self._zones: dict[Prefix | None, Zone] = {}
        self._zone(None)  # the global zone always exists
        self.reconfigure()

    def receive(self, interface: Interface | None, packet: ip.Packet, message: pim.Message) -> None:
        """Process a Bootstrap message or a Candidate-RP-Advertisement."""
        name = interface.name if interface else ""
        if interface and interface.config.bsr_border:
            self._count_drop("bsr-border")
        elif isinstance(message, pim.Bootstrap):
            if interface and interface.neighbors.get(packet.source):
                self._receive_bootstrap(interface, packet, message)
            else:
                self._context.drop("not-a-neighbor", name, packet.source, message.name)
        elif isinstance(message, pim.CandidateRp) and not is_multicast(packet.destination):
            self._receive_advertisement(interface, packet.source, message)
        else:
            self._context.drop("wrong-destination", name, packet.source, message.name)

    def neighbor_up(self, neighbor: Neighbor) -> None:
        """Send the stored Bootstrap messages to a neighbour that is new or has restarted."""
        stored = [m for zone in self._zones.values() for m in zone.bsm_store.fragments]
        if stored:
            flooding.send_stored_bsms(neighbor, stored)

    def reconfigure(self) -> None:
        """Apply changed settings or addresses.

        A router is a candidate only while one of its devices has the configured candidate address.
        """
        candidacy = self._context.config.candidate_bsr
        if candidacy and not self._interfaces.owns(candidacy.address):
            candidacy = None
        # A candidate BSR is always a candidate in the global scope, which is None.
        candidate_scopes = [None, *candidacy.scopes] if candidacy else []
        # Update the advertisements first. If this router stops being both BSR and RP, its last
        # Bootstrap message then withdraws the RP too.
        self._update_advertisements()
        for scope in candidate_scopes:
            self._zone(scope)
        for scope, zone in self._zones.items():
            zone.set_candidacy(candidacy if scope in candidate_scopes else None)
            zone.candidates.withdraw_matching(lambda address: not self._may_be_rp(address))
        if self._missing_addresses():
            self._address_check.at_most(MISSING_ADDRESS_DELAY)
        else:
            self._address_check.stop()

    def stop(self) -> None:
        self._address_check.stop()
        self._advertiser.stop()
        for zone in self._zones.values():
            zone.stop()

    def show(self) -> list[dict[str, Any]]:
        """Return the rows of `pimd show bsr`, one for each zone."""
        zones = sorted(self._zones.values(), key=lambda zone: zone.scope or ())
        return [
            {
                "scope": zone.scope and str(zone.scope),
                "state": zone.state.value,
                "address": zone.bsr and format_address(zone.bsr.address),
                "priority": zone.bsr and zone.bsr.priority,
                "hash_mask_length": zone.bsm_store.hash_mask_length,
                "timer": round(zone.timer.remaining, 1) if zone.timer.running else None,
                "candidate_rps": [format_address(rp) for rp in zone.candidates.addresses()],
            }
            for zone in zones
        ]

    def _receive_bootstrap(
        self, interface: Interface, packet: ip.Packet, message: pim.Bootstrap
    ) -> None:
        """Apply the checks of RFC 5059 3.1.3 to a Bootstrap message, and pass it to its zone."""
        scope, unicast = message.scope, not is_multicast(packet.destination)
        # A neighbour sends a unicast or No-Forward Bootstrap message only to a router that has just
        # started.
        startup_bsm = unicast or message.no_forward
        message = replace(message, no_forward=False)
        if not is_unicast(message.bsr) or (scope and not _is_valid_zone(scope)):
            self._context.drop("bad-address", interface.name, packet.source, message.name)
        elif flooding.is_zone_boundary(interface, scope):
            self._count_drop("bsr-border")
        elif unicast and not interface.config.unicast_bootstrap:
            self._count_drop("bsr-unicast")
        elif startup_bsm and not self._accepts_startup_bsm(message):
            self._count_drop("bsr-not-starting")
        elif not startup_bsm and self._rpf.path(message.bsr).peer != Peer(interface, packet.source):
            self._count_drop("bsr-not-rpf")
        elif self._interfaces.owns(message.bsr):  # our own message has come back
            if zone := self._zones.get(scope):
                zone.restore_candidate_rps(message)
        elif scope not in self._zones and len(self._zones) > MAX_ZONES:
            self._context.drop("zone-limit", interface.name, packet.source, f"the zone {scope}")
        elif not self._zone(scope).receive(
            self._without_outside_rps(interface, message), interface, startup_bsm
        ):
            self._count_drop("bsr-not-preferred")

    def _accepts_startup_bsm(self, message: pim.Bootstrap) -> bool:
        """Whether a unicast or No-Forward Bootstrap message may be accepted.

        Neighbours send these to a router that has just started. They are accepted only during the
        first BS_Period, and only for one message in each zone, which may have several fragments.
        """
        if self._context.now() - self._started > self._timing.period:
            return False
        zone = self._zones.get(message.scope)
        if zone is None or not zone.has_accepted:
            return True
        return zone.bsm_store.is_same_bsm(message)

    def _without_outside_rps(self, interface: Interface, message: pim.Bootstrap) -> pim.Bootstrap:
        """Return a copy of the message in which the RPs beyond a boundary are withdrawn.

        If the incoming interface is a boundary for a group range, each RP of that range that is
        reached through this interface gets holdtime 0.
        """

        def checked(rp: pim.BootstrapRp) -> pim.BootstrapRp:
            if not rp.holdtime or self._rpf.path(rp.address).interface is not interface:
                return rp
            self._count_drop("bsr-border")
            return replace(rp, holdtime=0)

        groups = tuple(
            replace(group, rps=tuple(map(checked, group.rps)))
            if flooding.is_zone_boundary(interface, group.range.prefix)
            else group
            for group in message.groups
        )
        return replace(message, groups=groups)

    def _receive_advertisement(
        self, interface: Interface | None, sender: Address, message: pim.CandidateRp
    ) -> None:
        """Check a received Candidate-RP-Advertisement, and store it if it passes.

        The setting `candidate_bsr.candidate_rps` must allow both the sender and the advertised RP.
        """
        drop = self._context.drop
        name = interface.name if interface else ""
        settings = self._context.config.candidate_rp
        if not self._may_be_rp(sender):
            why = "the sender is not in candidate_bsr.candidate_rps"
            drop("candidate-rp-filter", name, sender, why)
        elif (
            settings
            and settings.address == message.address
            and self._interfaces.owns(settings.address)
        ):
            drop("own-address", name, sender, "an advertisement that names this router")
        else:
            self._store_advertisement(message, interface)

    def _store_advertisement(
        self, message: pim.CandidateRp, incoming: Interface | None = None
    ) -> None:
        """Add an advertisement to the C-RP-Set (RFC 5059 3.3).

        An advertisement without group ranges applies to all groups.
        """
        drop, address = self._context.drop, message.address
        if not is_unicast(address):
            drop("bad-address", why=f"{format_address(address)} cannot be an RP")
            return
        if not self._may_be_rp(address):
            drop("candidate-rp-filter", sender=address)
            return
        elected = [zone for zone in self._zones.values() if zone.state is State.ELECTED]
        rp = pim.BootstrapRp(address, message.holdtime, message.priority)
        for each in elected:
            from_outside = incoming and flooding.is_zone_boundary(incoming, each.groups)
            if message.holdtime and not from_outside:
                each.candidates.limit_holdtime(address, message.holdtime)
        for groups in message.groups or [pim.GroupRange(self._context.family.multicast)]:
            if not self._context.family.multicast.includes(groups.prefix):
                drop("bad-address", sender=address, why=f"{groups.prefix} is not multicast")
            elif incoming and flooding.is_zone_boundary(incoming, groups.prefix):
                drop(
                    "boundary", incoming.name, address, f"an offer to be the RP of {groups.prefix}"
                )
            elif (zone := smallest_zone(elected, groups.prefix)) is None:
                self._count_drop("not-bsr")
            elif not zone.candidates.update(groups, rp):
                drop("rp-limit", sender=address, why="raise limits.rp_mappings")

    def _may_be_rp(self, address: Address) -> bool:
        """Whether the setting `candidate_bsr.candidate_rps` allows this address."""
        settings = self._context.config.candidate_bsr
        return settings is None or passes(address, settings.candidate_rps)

    def _zone(self, scope: Prefix | None) -> Zone:
        """Return the zone of a scope, and create it if needed. None is the global scope."""
        if scope not in self._zones:
            self._zones[scope] = Zone(
                self._context,
                self._interfaces,
                self._rp_set,
                scope,
                self._update_advertisements,
                self._remove,
            )
        return self._zones[scope]

    def _remove(self, zone: Zone) -> None:
        del self._zones[zone.scope]
        zone.bsm_store.clear()
        zone.stop()
        self._update_advertisements()

    def _update_advertisements(self) -> None:
        self._advertiser.update(self._zones.values())

    def _count_drop(self, reason: str) -> None:
        """Count a dropped message without a warning.

        Such drops are a normal result of flooding and of elections.
        """
        self._context.dropped[reason] += 1

    def _missing_addresses(self) -> dict[str, Address]:
        """Return the configured candidate addresses that no device has, by the setting's name."""
        config = self._context.config
        roles = {"candidate_bsr": config.candidate_bsr, "candidate_rp": config.candidate_rp}
        owns = self._interfaces.owns
        return {
            key: settings.address
            for key, settings in roles.items()
            if settings and not owns(settings.address)
        }

    def _warn_of_missing_addresses(self) -> None:
        for key, address in self._missing_addresses().items():
            reason = f"no device has {key}.address, so this router is not a candidate"
            self._context.warn("not-a-candidate", reason, address=format_address(address))


def _is_valid_zone(groups: Prefix) -> bool:
    """Whether a Bootstrap message may name this admin-scope zone (RFC 5059 3.1).

    All groups of an IPv6 zone must have the same scope, which must be larger than link-local.
    """
    return IPV4.multicast.includes(groups) or (groups.scope or 0) > LINK_LOCAL_SCOPE
