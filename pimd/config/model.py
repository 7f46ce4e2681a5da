"""Every setting of the core, with its default. A field's name is its key in the file.

A `unit` in a field's metadata says how the value is written in the file, such as "40ms". The field
itself holds seconds, bits per second, a fraction or an address.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from pimd.wire.address import MULTICAST, SSM_GROUPS, Address, Prefix, family_of, is_default_ssm

DURATION = {"unit": "duration"}

# The types of settings, each with its range and unit. The module `schema` applies both.
Delay = Annotated[float, Meta(ge=0, le=3600, extra=DURATION)]
# The maximum ensures that a holdtime of 3.5 periods fits PIM's 16-bit holdtime fields.
Period = Annotated[float, Meta(ge=0.1, le=18000, extra=DURATION)]
Rate = Annotated[float, Meta(ge=0, extra={"unit": "rate"})]
Bandwidth = Annotated[float, Meta(ge=1e3, le=1e13, extra={"unit": "rate"})]
Fraction = Annotated[float, Meta(ge=0, le=1, extra={"unit": "fraction"})]
Unicast = Annotated[Address, Meta(extra={"unit": "unicast"})]
Group = Annotated[Address, Meta(extra={"unit": "group"})]
Network = Annotated[Prefix, Meta(extra={"unit": "prefix"})]
GroupRange = Annotated[Prefix, Meta(extra={"unit": "group-prefix"})]
Byte = Annotated[int, Meta(ge=0, le=255)]
Port = Annotated[int, Meta(ge=1, le=65535)]
Limit = Annotated[int, Meta(ge=1)]


class Section(Struct, frozen=True, kw_only=True):
    """The base class of the configuration's TOML tables."""


class StaticJoin(Section, frozen=True, kw_only=True):
    """An entry of an interface's `joins`: a membership that needs no IGMP host."""

    group: Group
    source: Unicast | None = None


class InterfaceConfig(Section, frozen=True, kw_only=True):
    """`[interfaces.NAME]`: the settings of one interface."""

    igmp: bool = True
    igmp_version: Literal[1, 2, 3] = 3
    # Reports of a lower IGMP version are ignored (RFC 3376 9.2).
    igmp_min_version: Literal[1, 2, 3] = 1
    # The same three settings for IPv6. If `mld` is None, MLD runs if IGMP does.
    mld: bool | None = None
    mld_version: Literal[1, 2] = 2
    mld_min_version: Literal[1, 2] = 1
    # The routers whose IGMP Queries are accepted. With None, the setting `neighbors` decides, and a
    # passive interface accepts no Queries.
    queriers: tuple[Network, ...] | None = None
    max_routes: Limit | None = None  # if None, limits.interface_routes applies
    passive: bool = False  # serve hosts, but send and accept no Hellos, Joins or Asserts
    dr_priority: Annotated[int, Meta(ge=0, le=2**32 - 1)] = 1
    # The addresses that may become PIM neighbours. None allows any address.
    neighbors: tuple[Network, ...] | None = None
    require_hello: bool = True  # false accepts routers that send no Hellos (RFC 7761 4.5)
    subnets: tuple[Network, ...] = ()  # further addresses that count as directly connected
    boundary: tuple[GroupRange, ...] = ()  # groups that do not cross this interface
    # IPv6 groups of this scope or a smaller one do not cross this interface. 5 is site-local.
    boundary_scope: Annotated[int, Meta(ge=3, le=15)] | None = None
    bsr_border: bool = False  # Bootstrap messages do not cross this interface
    unicast_bootstrap: bool = False  # also send and accept them by unicast (RFC 5059 3.5.2)
    joins: tuple[StaticJoin, ...] = ()


class StaticRp(Section, frozen=True, kw_only=True):
    """`[[rp]]`: a static group-to-RP mapping."""

    address: Unicast
    groups: tuple[GroupRange, ...] = (MULTICAST,)  # the default stands for all groups of a family


class CandidateBsr(Section, frozen=True, kw_only=True):
    """`[candidate_bsr]`: makes this router a candidate BSR (RFC 5059 3.1)."""

    address: Unicast
    ipv6_address: Unicast | None = None  # for a candidate in both families; `address` is then IPv4
    priority: Byte = 64  # the highest wins
    hash_mask_length: Annotated[int, Meta(ge=0, le=32)] = 30
    ipv6_hash_mask_length: Annotated[int, Meta(ge=0, le=128)] = 126
    scopes: tuple[GroupRange, ...] = ()  # admin-scope zones in which it is also a candidate
    # The candidate RPs that this router accepts while it is the BSR. None accepts any.
    candidate_rps: tuple[Network, ...] | None = None


class CandidateRp(Section, frozen=True, kw_only=True):
    """`[candidate_rp]`: makes this router a candidate RP (RFC 5059 3.2)."""

    address: Unicast
    ipv6_address: Unicast | None = None  # for a candidate in both families; `address` is then IPv4
    priority: Byte = 192  # the lowest wins
    groups: tuple[GroupRange, ...] = (MULTICAST,)  # the default stands for all groups of a family


class Spt(Section, frozen=True, kw_only=True):
    """`[spt]`: when a last-hop router switches to the shortest-path tree (RFC 7761 4.2.1)."""

    policy: Literal["immediate", "never", "threshold"] = "immediate"
    # With the policy "threshold", the router switches when a flow exceeds `rate`. The rate is
    # measured over each `interval`.
    rate: Rate = 1e6
    interval: Period = 1.0


class Timers(Section, frozen=True, kw_only=True):
    """`[timers]`: the timer values of RFC 7761 4.11 and RFC 5059 5."""

    hello_period: Period = 30.0
    triggered_hello_delay: Delay = 5.0
    # The maximums of the next two are the most that the LAN Prune Delay option can carry.
    propagation_delay: Annotated[float, Meta(ge=0.01, le=32.767, extra=DURATION)] = 0.5
    override_interval: Annotated[float, Meta(ge=0, le=65.535, extra=DURATION)] = 2.5
    join_prune_period: Period = 60.0
    assert_time: Period = 180.0
    assert_override_interval: Delay = 3.0
    keepalive_period: Period = 210.0
    register_suppression_time: Period = 60.0
    register_probe_time: Period = 5.0
    bootstrap_period: Period = 60.0
    candidate_rp_period: Period = 60.0


class Igmp(Section, frozen=True, kw_only=True):
    """`[igmp]`: the variables of RFC 3376 8. MLD uses them too."""

    # The maximums are the largest values that an IGMPv3 Query can carry (RFC 3376 4.1).
    robustness: Annotated[int, Meta(ge=1, le=7)] = 2
    query_interval: Annotated[float, Meta(ge=1, le=31744, extra=DURATION)] = 125.0
    query_response_interval: Annotated[float, Meta(ge=0.1, le=3174, extra=DURATION)] = 10.0
    last_member_query_interval: Annotated[float, Meta(ge=0.1, le=3174, extra=DURATION)] = 1.0


class Register(Section, frozen=True, kw_only=True):
    """`[register]`: which Registers an RP accepts (RFC 7761 6.2). None allows any address."""

    senders: tuple[Network, ...] | None = None  # the addresses of the DRs
    sources: tuple[Network, ...] | None = None  # the encapsulated packets' sources


MIN_DERIVED_LIMIT = 1000  # no limit that is derived from `routes` is smaller than this
INTERFACE_SOURCES = 25_000  # the default of `interface_sources`, unless `sources` is larger


class Limits(Section, frozen=True, kw_only=True):
    """`[limits]`: bounds on the router's state.

    A limit that is None gets a default that depends on the other limits. The properties return the
    values that apply. The default fractions of `routes` leave room for other interfaces and
    senders when one of them has reached its limit.
    """

    neighbors: Limit = 256  # on one interface
    secondary_addresses: Limit = 512  # of one neighbour
    groups: Limit = 65536  # IGMP groups on one interface
    sources: Limit = 16384  # IGMP sources of one group on one interface
    interface_sources: Limit | None = None  # IGMP sources of all groups on one interface
    memberships: Limit | None = None  # IGMP groups and sources on all interfaces
    routes: Limit = 250_000  # (*,G) and (S,G) together
    interface_routes: Limit | None = None  # routes created by input on one interface
    sender_routes: Limit | None = None  # routes created by messages of one neighbour or DR
    joins: Limit | None = None  # downstream Join and (S,G,rpt) Prune states on all interfaces
    rp_mappings: Limit = 4096  # group-to-RP mappings, learnt from a BSR or collected as the BSR

    @property
    def sources_per_interface(self) -> int:
        return self.interface_sources or max(INTERFACE_SOURCES, self.sources)

    @property
    def total_memberships(self) -> int:
        return self.memberships or 4 * (self.groups + self.sources_per_interface)

    @property
    def routes_per_interface(self) -> int:
        return self.interface_routes or max(self.routes * 3 // 4, MIN_DERIVED_LIMIT)

    @property
    def routes_per_sender(self) -> int:
        return self.sender_routes or max(self.routes // 2, MIN_DERIVED_LIMIT)

    @property
    def total_joins(self) -> int:
        return self.joins or max(4 * self.routes, MIN_DERIVED_LIMIT)


class VrfConfig(Section, frozen=True, kw_only=True):
    """`[vrfs.NAME]`: the settings that each VRF has for itself. `Config` has the default VRF's.

    The module `extended` builds a subclass that also has the extensions' own tables.
    """

    embedded_rp: bool = True
    rp: tuple[StaticRp, ...] = ()
    candidate_bsr: CandidateBsr | None = None
    candidate_rp: CandidateRp | None = None
    ssm_groups: tuple[GroupRange, ...] = (SSM_GROUPS,)
    spt: Spt = Spt()
    register: Register = Register()


class Config(Section, frozen=True, kw_only=True):
    """The whole configuration of the core.

    The module `extended` builds a subclass that also has the extensions' settings.
    """

    forwarding: Literal["auto", "ipmr", "ebpf"] = "auto"
    extensions: tuple[str, ...] = ()  # Python modules to import; see `extended`
    ipv6: bool = False  # route IPv6 as well as IPv4
    embedded_rp: bool = True  # use the RP that an IPv6 group in ff70::/12 names (RFC 3956)
    interfaces: dict[str, InterfaceConfig] = {}
    rp: tuple[StaticRp, ...] = ()
    candidate_bsr: CandidateBsr | None = None
    candidate_rp: CandidateRp | None = None
    ssm_groups: tuple[GroupRange, ...] = (SSM_GROUPS,)
    spt: Spt = Spt()
    timers: Timers = Timers()
    igmp: Igmp = Igmp()
    register: Register = Register()
    limits: Limits = Limits()
    vrfs: dict[str, VrfConfig] = {}  # if it is empty, one router serves all interfaces

    def is_ssm(self, group: Address) -> bool:
        """Whether a group is in the SSM range.

        If `ssm_groups` has ranges of only one family, the other family keeps its default range.
        """
        # This runs for every Join, and a loop is twice as fast as any().
        for prefix in self.ssm_groups:
            if prefix.covers(group):
                return True
        if not (self.ssm_groups and is_default_ssm(group)):
            return False
        return all(prefix.family is not family_of(group) for prefix in self.ssm_groups)
