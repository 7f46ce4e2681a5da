"""The Bootstrap Router mechanism (RFC 5059).

There is one `Zone` for the whole domain and one for each admin-scope zone, configured or heard of.
This module checks the messages that arrive and hands each to its zone. `zone` holds the election,
`announced` what a BSR has said, `candidates` what it is told, and `advertiser` does the telling.
"""

from typing import Any

from msgspec.structs import replace

from pimd.core.context import Context
from pimd.core.interfaces import Interface, Interfaces, Peer
from pimd.core.neighbors import Neighbor
from pimd.core.rp import flooding
from pimd.core.rp.advertiser import Advertiser, narrowest
from pimd.core.rp.mapping import RpSet
from pimd.core.rp.timing import Timing
from pimd.core.rp.zone import State, Zone
from pimd.core.rpf import Rpf
from pimd.wire import ip, pim
from pimd.wire.address import (
    ALL_PIM_ROUTERS,
    MULTICAST,
    Address,
    Prefix,
    format_address,
    is_unicast,
    passes,
)

MAX_ZONES = 64
ADDRESS_PATIENCE = 5.0  # how long a candidate's address may be missing before a warning


class Bsr:
    def __init__(self, context: Context, interfaces: Interfaces, rpf: Rpf, rp_set: RpSet) -> None:
        self._context = context
        self._interfaces = interfaces
        self._rpf = rpf
        self._rp_set = rp_set
        self._timing = Timing(context)
        self._started = context.now()
        self._advertiser = Advertiser(context, interfaces, self._take_offer)
        self._address_check = context.timers.timer(self._warn_of_missing_addresses)
        self._zones: dict[Prefix | None, Zone] = {}
        self._zone(None)
        self.reconfigure()

    def receive(self, interface: Interface | None, packet: ip.Packet, message: pim.Message) -> None:
        """A Bootstrap message or a Candidate-RP-Advertisement."""
        name = interface.name if interface else ""
        if interface and interface.config.bsr_border:
            self._ignore("bsr-border")
        elif isinstance(message, pim.Bootstrap):
            if interface and interface.neighbors.get(packet.source):
                self._bootstrap(interface, packet, message)
            else:
                self._context.drop("not-a-neighbor", name, packet.source, message.name)
        elif isinstance(message, pim.CandidateRp) and packet.destination != ALL_PIM_ROUTERS:
            self._candidate_rp(interface, packet.source, message)
        else:
            self._context.drop("wrong-destination", name, packet.source, message.name)

    def neighbor_up(self, neighbor: Neighbor) -> None:
        """It is new, or has restarted."""
        stored = [m for zone in self._zones.values() for m in zone.announced.fragments]
        if stored:
            flooding.prime(neighbor, stored)

    def reconfigure(self) -> None:
        """A router is a candidate only while it has the address that it stands with."""
        own = self._context.config.candidate_bsr
        if own and not self._interfaces.owns(own.address):
            own = None
        standing = [None, *own.scopes] if own else []
        # First, so that a BSR that resigns as an RP too says both in its last message.
        self._review()
        for scope in standing:
            self._zone(scope)
        for scope, zone in self._zones.items():
            zone.stand(own if scope in standing else None)
            zone.candidates.expel(lambda address: not self._may_be_rp(address))
        if self._missing_addresses():
            self._address_check.at_most(ADDRESS_PATIENCE)
        else:
            self._address_check.stop()

    def stop(self) -> None:
        self._address_check.stop()
        self._advertiser.stop()
        for zone in self._zones.values():
            zone.stop()

    def show(self) -> list[dict[str, Any]]:
        zones = sorted(self._zones.values(), key=lambda zone: zone.scope or ())
        return [
            {
                "scope": zone.scope and str(zone.scope),
                "state": zone.state.value,
                "address": zone.bsr and format_address(zone.bsr.address),
                "priority": zone.bsr and zone.bsr.priority,
                "hash_mask_length": zone.announced.hash_mask_length,
                "timer": round(zone.timer.remaining, 1) if zone.timer.running else None,
                "candidate_rps": [format_address(rp) for rp in zone.candidates.addresses()],
            }
            for zone in zones
        ]

    def _bootstrap(self, interface: Interface, packet: ip.Packet, message: pim.Bootstrap) -> None:
        """RFC 5059 3.1.3."""
        scope, unicast = message.scope, packet.destination != ALL_PIM_ROUTERS
        priming = unicast or message.no_forward
        message = replace(message, no_forward=False)
        if not is_unicast(message.bsr) or (scope and not MULTICAST.includes(scope)):
            self._context.drop("bad-address", interface.name, packet.source, message.name)
        elif flooding.bounds(interface, scope):
            self._ignore("bsr-border")
        elif unicast and not interface.config.unicast_bootstrap:
            self._ignore("bsr-unicast")
        elif priming and not self._needs_priming(message):
            self._ignore("bsr-not-starting")
        elif not priming and self._rpf.path(message.bsr).peer != Peer(interface, packet.source):
            self._ignore("bsr-not-rpf")
        elif self._interfaces.owns(message.bsr):
            if zone := self._zones.get(scope):
                zone.recall(message)
        elif scope not in self._zones and len(self._zones) > MAX_ZONES:
            self._context.drop("zone-limit", interface.name, packet.source, f"the zone {scope}")
        elif not self._zone(scope).receive(self._inside(interface, message), interface, priming):
            self._ignore("bsr-not-preferred")

    def _needs_priming(self, message: pim.Bootstrap) -> bool:
        """Only just after a start, and only one message, in however many fragments."""
        if self._context.now() - self._started > self._timing.period:
            return False
        zone = self._zones.get(message.scope)
        return not (zone and zone.has_accepted) or zone.announced.continues(message)

    def _inside(self, interface: Interface, message: pim.Bootstrap) -> pim.Bootstrap:
        """The message with those RPs withdrawn that lie beyond their range's boundary."""

        def checked(rp: pim.BootstrapRp) -> pim.BootstrapRp:
            if not rp.holdtime or self._rpf.path(rp.address).interface is not interface:
                return rp
            self._ignore("bsr-border")
            return replace(rp, holdtime=0)

        groups = tuple(
            replace(group, rps=tuple(map(checked, group.rps)))
            if flooding.bounds(interface, group.range.prefix)
            else group
            for group in message.groups
        )
        return replace(message, groups=groups)

    def _candidate_rp(
        self, interface: Interface | None, sender: Address, message: pim.CandidateRp
    ) -> None:
        """An advertisement from the network. The filter holds for its sender as for its RP."""
        drop, name = self._context.drop, interface.name if interface else ""
        own = self._context.config.candidate_rp
        if not self._may_be_rp(sender):
            why = "the sender is not in candidate_bsr.candidate_rps"
            drop("candidate-rp-filter", name, sender, why)
        elif own and own.address == message.address and self._interfaces.owns(own.address):
            drop("own-address", name, sender, "an advertisement that names this router")
        else:
            self._take_offer(message, interface)

    def _take_offer(self, message: pim.CandidateRp, came_by: Interface | None = None) -> None:
        """RFC 5059 3.3. An advertisement with no range offers all groups."""
        drop, address = self._context.drop, message.address
        if not is_unicast(address):
            drop("bad-address", why=f"{format_address(address)} cannot be an RP")
            return
        if not self._may_be_rp(address):
            drop("candidate-rp-filter", sender=address)
            return
        elected = [zone for zone in self._zones.values() if zone.state is State.ELECTED]
        rp = pim.BootstrapRp(address, message.holdtime, message.priority)
        for each in elected if message.holdtime else ():
            if not (came_by and flooding.bounds(came_by, each.groups)):
                each.candidates.shorten(address, message.holdtime)
        for groups in message.groups or [pim.GroupRange(MULTICAST)]:
            if not MULTICAST.includes(groups.prefix):
                drop("bad-address", sender=address, why=f"{groups.prefix} is no range of groups")
            elif came_by and flooding.bounds(came_by, groups.prefix):
                drop("boundary", came_by.name, address, f"an offer to be the RP of {groups.prefix}")
            elif (zone := narrowest(elected, groups.prefix)) is None:
                self._ignore("not-bsr")
            elif not zone.candidates.offer(groups, rp):
                drop("rp-limit", sender=address, why="raise limits.rp_mappings")

    def _may_be_rp(self, address: Address) -> bool:
        own = self._context.config.candidate_bsr
        return own is None or passes(address, own.candidate_rps)

    def _zone(self, scope: Prefix | None) -> Zone:
        if scope not in self._zones:
            self._zones[scope] = Zone(
                self._context, self._interfaces, self._rp_set, scope, self._review, self._remove
            )
        return self._zones[scope]

    def _remove(self, zone: Zone) -> None:
        del self._zones[zone.scope]
        zone.announced.clear()
        zone.stop()
        self._review()

    def _review(self) -> None:
        self._advertiser.review(self._zones.values())

    def _ignore(self, reason: str) -> None:
        """Flooding and elections bring such messages in a healthy network, so no warning."""
        self._context.dropped[reason] += 1

    def _missing_addresses(self) -> dict[str, Address]:
        config = self._context.config
        roles = {"candidate_bsr": config.candidate_bsr, "candidate_rp": config.candidate_rp}
        owns = self._interfaces.owns
        return {key: own.address for key, own in roles.items() if own and not owns(own.address)}

    def _warn_of_missing_addresses(self) -> None:
        for key, address in self._missing_addresses().items():
            reason = f"no device has {key}.address, so this router does not stand for election"
            self._context.warn("not-a-candidate", reason, address=format_address(address))
