"""The settings of Anycast-RP, which an entry in `anycast.sets` turns on."""

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import Config, Delay, Section, Unicast
from pimd.core.extension import Platform
from pimd.wire.address import family_of, format_address, passes

MAX_MEMBERS = 32  # a set is limited because each Register is copied to every member


class AnycastSet(Section, frozen=True, kw_only=True):
    """One entry of `anycast.sets`. It is the same in all members."""

    address: Unicast  # the RP's address, which every member has
    # For each member, including this router, an address that no other member has.
    members: tuple[Unicast, ...]


class AnycastSettings(Table, frozen=True, kw_only=True):
    """The table `anycast`."""

    table = "anycast"

    enabled: bool = True  # false turns it off although `sets` has entries
    sets: tuple[AnycastSet, ...] = ()
    # How long a new source's data is copied to a member that sends no Register-Stop.
    register_wait: Delay = 1.0


SETTINGS = (AnycastSettings,)


def enabled(config: Config, platform: Platform) -> bool:
    return _is_on(config)


def check_vrf(config: Config, fail: Fail) -> None:
    if _is_on(config):
        fail("Anycast-RP works only in the default VRF", "anycast", "sets")


def check(config: Config, fail: Fail) -> None:
    """Refuse a set that cannot work. Also refuse mechanisms that need the RP to be one router."""
    if not _is_on(config):
        return
    sets = AnycastSettings.of(config).sets
    for position, each in enumerate(sets):
        if any(other.address == each.address for other in sets[:position]):
            fail("this address has a set already; keep one of them", "anycast", "sets", position)
        _check_set(config, each, position, fail)
    # These extensions may not be installed.
    relocation, domains = getattr(config, "relocation", None), getattr(config, "interdomain", None)
    for is_on, setting in (
        (relocation and relocation.enabled, "relocation.enabled"),
        (domains and domains.domain, "interdomain.domain"),
        (str(config.spt.policy) == "coordinated", 'spt.policy = "coordinated"'),
    ):
        if is_on:
            fail(f"{setting} needs an RP that is one router; turn one of them off", "anycast")


def _check_set(config: Config, each: AnycastSet, position: int, fail: Fail) -> None:
    where, address = ("anycast", "sets", position, "members"), format_address(each.address)
    if not 2 <= len(each.members) <= MAX_MEMBERS:
        fail(f"a set has 2 to {MAX_MEMBERS} members, and this router is one of them", *where)
    for number, member in enumerate(each.members):
        name = format_address(member)
        if member == each.address:
            fail("this is the shared address; give an address of one member alone", *where, number)
        if member in each.members[:number]:
            fail("this address was already given; keep one of them", *where, number)
        if family_of(member) is not family_of(each.address):
            fail(f"{name} and {address} must be of one address family", *where, number)
        if not passes(member, config.register.senders):
            cause = f"it would refuse the Registers of the Anycast-RP member {name}; add that"
            fail(cause, "register", "senders")
    if (bsr := config.candidate_bsr) and each.address in (bsr.address, bsr.ipv6_address):
        cause = f"other routers have {address} too; give the BSR an address of this router alone"
        fail(cause, "candidate_bsr")


def _is_on(config: Config) -> bool:
    settings = AnycastSettings.of(config)
    return settings.enabled and bool(settings.sets)
