"""The settings of MSDP. MSDP runs if `msdp.peers` has at least one entry."""

from typing import Annotated, Literal

from msgspec import Meta

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import (
    DURATION,
    Config,
    GroupRange,
    Limit,
    Network,
    Period,
    Section,
    Unicast,
)
from pimd.config.schema import addresses_in
from pimd.config.units import format_duration
from pimd.core.extension import Platform
from pimd.wire.address import ANY, IPV6, Address, family_of, format_address, passes

PORT = 639


class Rule(Section, frozen=True, kw_only=True):
    """One rule of an SA filter. A list that is None matches every address."""

    action: Literal["permit", "deny"]
    groups: tuple[GroupRange, ...] | None = None
    sources: tuple[Network, ...] | None = None


class PeerSettings(Section, frozen=True, kw_only=True):
    """One entry of `msdp.peers`."""

    address: Unicast
    local: Unicast | None = None  # our end of the connection; None: `msdp.address`
    mesh_group: str | None = None
    rpf_for: tuple[Network, ...] = ()  # the RPs for which it is the static RPF peer
    sa_in: tuple[Rule, ...] = ()
    sa_out: tuple[Rule, ...] = ()
    sa_limit: Limit = 25_000  # the most cache entries from this peer


class MsdpSettings(Table, frozen=True, kw_only=True):
    """The table `msdp`. The timers are those of RFC 3618 5."""

    table = "msdp"

    enabled: bool = True  # false turns MSDP off even if `peers` has entries
    address: Unicast | None = None  # the RP Address in our SAs; no other router may have it
    peers: tuple[PeerSettings, ...] = ()
    originate: tuple[Rule, ...] = ()  # which of this RP's sources it announces
    encapsulate: bool = False  # the first SA of a source carries its first packet
    keepalive_period: Annotated[float, Meta(ge=1, le=18000, extra=DURATION)] = 60.0
    hold_time: Annotated[float, Meta(ge=3, le=65535, extra=DURATION)] = 75.0
    connect_retry: Period = 30.0
    sa_advertisement_period: Annotated[float, Meta(ge=1, le=60, extra=DURATION)] = 60.0
    sa_state_period: Period = 150.0  # the seconds for which an SA stays in the cache

    @property
    def active_peers(self) -> tuple[PeerSettings, ...]:
        return self.peers if self.enabled else ()

    def local_address(self, peer: PeerSettings) -> Address:
        return peer.local or self.address or ANY


class MsdpLimits(Table, frozen=True, kw_only=True):
    """The setting that this extension adds to the table `limits`."""

    table = "limits"

    sa_cache: Limit = 100_000  # the most cache entries from all MSDP peers


SETTINGS = (MsdpSettings, MsdpLimits)


def permits(rules: tuple[Rule, ...], source: Address, group: Address) -> bool:
    """Apply a filter. The first rule that matches decides. If none matches, the SA is permitted."""
    for rule in rules:
        if passes(group, rule.groups) and passes(source, rule.sources):
            return rule.action == "permit"
    return True


def enabled(config: Config, platform: Platform) -> bool:
    return bool(MsdpSettings.of(config).active_peers)


def check_vrf(config: Config, fail: Fail) -> None:
    """Refuse MSDP in a VRF, because its TCP connections use the default VRF."""
    if MsdpSettings.of(config).active_peers:
        fail("MSDP works only in the default VRF", "msdp", "peers")


def check(config: Config, fail: Fail) -> None:
    """Refuse settings that contradict each other."""
    settings = MsdpSettings.of(config)
    if not settings.active_peers:
        return
    if settings.address is None:
        fail('MSDP needs an address of this router alone, such as address = "10.0.0.1"', "msdp")
    for keys, address in addresses_in(settings):
        # In a lab, a host's name in `sources` stands for its addresses in both families.
        if family_of(address) is IPV6 and "sources" not in keys:
            fail(f"{format_address(address)} is IPv6, but MSDP carries only IPv4", "msdp", *keys)
    for key, longer in (
        ("keepalive_period", "hold_time"),
        (
            "sa_advertisement_period",
            "sa_state_period",
        ),
    ):
        if getattr(settings, key) >= getattr(settings, longer):
            value, limit = (format_duration(getattr(settings, name)) for name in (key, longer))
            fail(f"{value} must be less than {longer}, which is {limit}", "msdp", key)
    for position, peer in enumerate(settings.peers):
        if any(other.address == peer.address for other in settings.peers[:position]):
            fail("this address was already given; keep one of them", "msdp", "peers", position)
        if peer.address in (settings.address, peer.local):
            fail(
                "this is the router's own address; list only the others", "msdp", "peers", position
            )
    _check_other_extensions(config, settings, fail)


def _check_other_extensions(config: Config, settings: MsdpSettings, fail: Fail) -> None:
    """Check the settings of other extensions, which may not be installed."""
    relocation, domains = getattr(config, "relocation", None), getattr(config, "interdomain", None)
    if relocation and relocation.enabled:
        cause = "relocation.enabled moves the RP away from its MSDP peers; turn one of them off"
        fail(cause, "msdp")
    for key in "bgp_port", "bgmp_port":
        if domains and getattr(domains, key) == PORT:
            fail("MSDP has this port; choose another", "interdomain", key)
    anycast = getattr(config, "anycast", None)
    for each in anycast.sets if anycast and anycast.enabled else ():
        if each.address == settings.address:
            fail("other routers have this address too; give one of its own", "msdp", "address")
        for position, peer in enumerate(settings.peers):
            if peer.address in each.members:  # RFC 4610 5.2
                cause = "it is in anycast.sets too; between two routers, use only one of them"
                fail(cause, "msdp", "peers", position)
