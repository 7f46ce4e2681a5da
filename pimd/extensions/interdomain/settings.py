"""The settings of routing between domains. Setting `interdomain.domain` turns that routing on."""

from typing import Annotated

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
    Port,
    Section,
    Unicast,
)
from pimd.config.schema import addresses_in
from pimd.core.extension import Platform
from pimd.wire.address import IPV6, family_of, format_address

ONLY_IPV4 = "trees between domains carry only IPv4"

Domain = Annotated[int, Meta(ge=1, le=2**32 - 2)]


class PeerSettings(Section, frozen=True, kw_only=True):
    """One entry of `interdomain.peers`."""

    address: Unicast
    domain: Domain
    interface: str | None = None  # our interface to the peer; only for a peer in another domain
    bgmp: bool = True  # False: the peer has only a BGP session
    bgp_port: Port | None = None  # the peer's BGP port; None: the same as ours


class InterdomainSettings(Table, frozen=True, kw_only=True):
    """The table `interdomain`."""

    table = "interdomain"

    domain: Domain | None = None  # our AS number; None turns the extension off
    # Our BGP Identifier, which is also the address at which the peers in our domain reach us.
    # None means the router's highest address.
    address: Unicast | None = None
    peers: tuple[PeerSettings, ...] = ()
    networks: tuple[Network, ...] = ()  # the prefixes of the domain's sources, which BGP advertises
    groups: tuple[GroupRange, ...] = ()  # the ranges for which this is the root domain
    bgp_port: Port = 179
    bgmp_port: Port = 264
    hold_time: Annotated[float, Meta(ge=3, le=65535, extra=DURATION)] = 90.0
    retry: Period = 5.0  # the seconds between two attempts to connect


class BgpLimits(Table, frozen=True, kw_only=True):
    """The setting that this extension adds to the table `limits`."""

    table = "limits"

    prefixes: Limit = 100_000  # the most prefixes that are accepted from one BGP peer


SETTINGS = (InterdomainSettings, BgpLimits)


def enabled(config: Config, platform: Platform) -> bool:
    return InterdomainSettings.of(config).domain is not None


def check_vrf(config: Config, fail: Fail) -> None:
    """Refuse trees between domains in a VRF, because their TCP sessions use the default VRF."""
    if InterdomainSettings.of(config).domain is not None:
        fail("trees between domains work only in the default VRF", "interdomain", "domain")


def check(config: Config, fail: Fail) -> None:
    """Refuse settings that contradict each other."""
    settings = InterdomainSettings.of(config)
    if settings.domain is None and (settings.peers or settings.networks or settings.groups):
        fail("this has no effect without the router's own interdomain.domain", "interdomain")
    for keys, address in addresses_in(settings):
        if family_of(address) is IPV6:
            fail(f"{format_address(address)} is IPv6, but {ONLY_IPV4}", "interdomain", *keys)
    if settings.bgp_port == settings.bgmp_port:
        fail("BGP has this port; give each its own", "interdomain", "bgmp_port")
    qos = getattr(config, "qos", None)  # that extension may not be installed
    if settings.address and qos and qos.enabled and settings.address != qos.router_id:
        fail(
            "reservations identify a border router by its qos.router_id; set that to this address",
            "interdomain",
            "address",
        )
    for position, peer in enumerate(settings.peers):
        where, earlier = ("interdomain", "peers", position), settings.peers[:position]
        interface = config.interfaces.get(peer.interface or "")
        if any(other.address == peer.address for other in earlier):
            fail("this address was already given; keep one of them", *where)
        if peer.domain == settings.domain:
            if peer.interface:
                fail(
                    "only a peer of another domain has an interface; remove it", *where, "interface"
                )
        elif peer.interface is None:
            fail('a peer of another domain needs its link, such as interface = "eth1"', *where)
        elif not (interface and interface.passive):
            fix = f"give [interfaces.{peer.interface}] passive = true"
            fail(f"PIM must not cross a domain's border; {fix}", *where, "interface")
        elif peer.bgmp and any(o.bgmp and o.interface == peer.interface for o in earlier):
            fail("an interface can have only one BGMP peer", *where, "interface")
