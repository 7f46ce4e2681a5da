"""Every setting of a router, with its default. A field's name is its key in the file.

A `unit` in a field's metadata says how people write the value; the field holds seconds, bits a
second, a fraction or an address.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from pimd.wire.address import MULTICAST, SSM_GROUPS, Address, Prefix

_DURATION = {"unit": "duration"}

Delay = Annotated[float, Meta(ge=0, le=3600, extra=_DURATION)]
# 3.5 periods must fit the 16-bit holdtimes of PIM.
Period = Annotated[float, Meta(ge=0.1, le=18000, extra=_DURATION)]
Rate = Annotated[float, Meta(ge=0, extra={"unit": "rate"})]
Bandwidth = Annotated[float, Meta(ge=1e3, le=1e13, extra={"unit": "rate"})]
Fraction = Annotated[float, Meta(ge=0, le=1, extra={"unit": "fraction"})]
Unicast = Annotated[Address, Meta(extra={"unit": "unicast"})]
Group = Annotated[Address, Meta(extra={"unit": "group"})]
Network = Annotated[Prefix, Meta(extra={"unit": "prefix"})]
GroupRange = Annotated[Prefix, Meta(extra={"unit": "group-prefix"})]
Byte = Annotated[int, Meta(ge=0, le=255)]
Port = Annotated[int, Meta(ge=1, le=65535)]
Domain = Annotated[int, Meta(ge=1, le=2**32 - 2)]
Limit = Annotated[int, Meta(ge=1)]


class Section(Struct, frozen=True, kw_only=True):
    """A table of the file."""


class StaticJoin(Section, frozen=True, kw_only=True):
    group: Group
    source: Unicast | None = None


class InterfaceConfig(Section, frozen=True, kw_only=True):
    igmp: bool = True
    igmp_version: Literal[1, 2, 3] = 3
    igmp_min_version: Literal[1, 2, 3] = 1  # RFC 3376 9.2: older hosts are ignored
    # Whose Queries count. None: those of `neighbors`, or nobody's on a passive interface.
    queriers: tuple[Network, ...] | None = None
    max_routes: Limit | None = None  # None: limits.interface_routes
    passive: bool = False  # serves hosts, but neither sends nor accepts link-local PIM
    dr_priority: Annotated[int, Meta(ge=0, le=2**32 - 1)] = 1
    neighbors: tuple[Network, ...] | None = None  # who may be a neighbour; None: anyone
    require_hello: bool = True  # RFC 7761 4.5: false for routers that send none
    subnets: tuple[Network, ...] = ()  # further addresses that count as directly connected
    boundary: tuple[GroupRange, ...] = ()  # groups that do not cross this interface
    bsr_border: bool = False  # Bootstrap messages do not cross this interface
    unicast_bootstrap: bool = False  # RFC 5059 3.5.2: also unicast them, for old routers
    joins: tuple[StaticJoin, ...] = ()
    reservable: Bandwidth | None = None  # of what leaves here; None: no limit, and no shaping
    capacity: Bandwidth | None = None  # of the link, for an RP to watch its load against
    cost: Annotated[int, Meta(ge=1, le=65535)] = 1  # of sending here, in a reserved path
    delay: Delay | None = None  # to the neighbours, as advertised; None: it is probed


class StaticRp(Section, frozen=True, kw_only=True):
    address: Unicast
    groups: tuple[GroupRange, ...] = (MULTICAST,)


class CandidateBsr(Section, frozen=True, kw_only=True):
    address: Unicast
    priority: Byte = 64
    hash_mask_length: Annotated[int, Meta(ge=0, le=32)] = 30
    scopes: tuple[GroupRange, ...] = ()  # administrative scope zones that it also stands for
    candidate_rps: tuple[Network, ...] | None = None  # the RPs that it accepts; None: any


class CandidateRp(Section, frozen=True, kw_only=True):
    address: Unicast
    priority: Byte = 192
    groups: tuple[GroupRange, ...] = (MULTICAST,)


class Requirement(Section, frozen=True, kw_only=True):
    """What this router's members of a group need. As a command with no bound, it forgets."""

    group: Group
    source: Unicast | None = None  # None: of each source
    max_delay: Delay | None = None
    min_rate: Bandwidth | None = None
    max_loss: Fraction | None = None


class Spt(Section, frozen=True, kw_only=True):
    policy: Literal["immediate", "never", "threshold", "coordinated"] = "immediate"
    rate: Rate = 1e6
    interval: Period = 1.0
    # The rest is for `coordinated`.
    requirements: tuple[Requirement, ...] = ()
    rule: Literal["unanimous", "majority"] = "unanimous"
    epsilon: Delay = 0.0  # by which others' delay bounds may be passed
    violation: Delay = 2.0  # how long one must last
    trial: Delay = 1.0  # of the other tree; 0: only its delay is probed
    coordination: Period = 2.0  # how long a switching point waits for answers
    retry: Period = 10.0
    tries: Annotated[int, Meta(ge=1, le=100)] = 3
    rest: Period = 120.0  # after that many requests in vain
    hold_down: Delay = 60.0  # after a switch, at its switching point
    rp_share: Fraction = 0.8  # of an interface's capacity, past which an RP starts switches


Scheme = Literal["standard", "first-on-new", "timer", "complete"]


class Recovery(Section, frozen=True, kw_only=True):
    """What becomes of the old incoming interface when a flow gets a new one."""

    scheme: Literal["auto", Scheme] = "auto"  # the best that the forwarding plane can run
    timer: Delay | None = None  # None: 100 ms, or in a lab five times its mean link delay
    hold: Delay = 0.5  # `complete`: how far the old path may lag behind the new


class QosRequest(Section, frozen=True, kw_only=True):
    group: Group
    source: Unicast | None = None  # None: each source that the members get
    rate: Bandwidth


class Qos(Section, frozen=True, kw_only=True):
    enabled: bool = False
    requests: tuple[QosRequest, ...] = ()
    carrier: Literal["builtin", "ospf"] = "builtin"  # of the link state
    ospf_port: Port = 2607
    domain: Annotated[int, Meta(ge=0, le=2**32 - 1)] = 0
    router_id: Unicast | None = None  # None: the machine's highest address
    tries: Annotated[int, Meta(ge=1, le=32)] = 4  # paths, in one round
    retry: Period = 30.0  # between two rounds
    refresh: Period = 10.0


class Relocation(Section, frozen=True, kw_only=True):
    enabled: bool = False
    interval: Period = 150.0  # the paper's t_r
    threshold: Fraction = 0.1  # its q: by how much a move must lower the cost
    cost: Literal["tree", "paper"] = "tree"
    metric: Literal["hops", "route"] = "hops"
    refresh: Annotated[float, Meta(ge=0.2, le=1000, extra=_DURATION)] = 5.0


class Linkcast(Section, frozen=True, kw_only=True):
    groups: tuple[GroupRange, ...] = ()  # any turn it on
    coding: Literal["auto", "sbm", "dbm", "preorder"] = "auto"
    refresh: Annotated[float, Meta(ge=0.1, le=3600, extra=_DURATION)] = 2.0

    def covers(self, group: Address) -> bool:
        return any(prefix.covers(group) for prefix in self.groups)


class Peering(Section, frozen=True, kw_only=True):
    address: Unicast
    domain: Domain
    interface: str | None = None  # toward a peer of another domain
    bgmp: bool = True
    bgp_port: Port | None = None  # None: the same as ours


class Interdomain(Section, frozen=True, kw_only=True):
    domain: Domain | None = None  # the AS number, which turns this on
    address: Unicast | None = None  # for the peers in our domain; None: the machine's highest
    peers: tuple[Peering, ...] = ()
    networks: tuple[Network, ...] = ()  # where the domain's sources are
    groups: tuple[GroupRange, ...] = ()  # whose root the domain is
    bgp_port: Port = 179
    bgmp_port: Port = 264
    hold_time: Annotated[float, Meta(ge=3, le=65535, extra=_DURATION)] = 90.0
    retry: Period = 5.0  # between two tries to connect


class Timers(Section, frozen=True, kw_only=True):
    """RFC 7761 4.11 and RFC 5059 5."""

    hello_period: Period = 30.0
    triggered_hello_delay: Delay = 5.0
    propagation_delay: Annotated[float, Meta(ge=0.01, le=32.767, extra=_DURATION)] = 0.5
    override_interval: Annotated[float, Meta(ge=0, le=65.535, extra=_DURATION)] = 2.5
    join_prune_period: Period = 60.0
    assert_time: Period = 180.0
    assert_override_interval: Delay = 3.0
    keepalive_period: Period = 210.0
    register_suppression_time: Period = 60.0
    register_probe_time: Period = 5.0
    bootstrap_period: Period = 60.0
    candidate_rp_period: Period = 60.0


class Igmp(Section, frozen=True, kw_only=True):
    """RFC 3376 8."""

    robustness: Annotated[int, Meta(ge=1, le=7)] = 2
    query_interval: Annotated[float, Meta(ge=1, le=31744, extra=_DURATION)] = 125.0
    query_response_interval: Annotated[float, Meta(ge=0.1, le=3174, extra=_DURATION)] = 10.0
    last_member_query_interval: Annotated[float, Meta(ge=0.1, le=3174, extra=_DURATION)] = 1.0


class Register(Section, frozen=True, kw_only=True):
    """What an RP accepts; None is everything (RFC 7761 6.2)."""

    senders: tuple[Network, ...] | None = None  # the DRs
    sources: tuple[Network, ...] | None = None  # the encapsulated packets' sources


SMALL_TABLE = 1000  # no default share of a table is smaller than this
INTERFACE_SOURCES = 25_000


class Limits(Section, frozen=True, kw_only=True):
    """A limit that is None follows from the others, as the properties say."""

    neighbors: Limit = 256  # on one interface
    secondary_addresses: Limit = 512  # of one neighbour
    groups: Limit = 65536  # IGMP groups on one interface
    sources: Limit = 16384  # IGMP sources of one group on one interface
    interface_sources: Limit | None = None  # IGMP sources of all groups on one interface
    memberships: Limit | None = None  # IGMP groups and sources on all interfaces
    routes: Limit = 250_000  # (*,G) and (S,G) together
    interface_routes: Limit | None = None  # routes that one interface has caused
    sender_routes: Limit | None = None  # routes that one neighbour or DR has caused
    joins: Limit | None = None  # downstream Join and (S,G,rpt) Prune states on all interfaces
    link_states: Limit = 16384  # interfaces of the domain's routers
    prefixes: Limit = 100_000  # from one BGP peer
    rp_mappings: Limit = 4096  # learnt from BSRs, and from candidate RPs at a BSR

    @property
    def sources_per_interface(self) -> int:
        return self.interface_sources or max(INTERFACE_SOURCES, self.sources)

    @property
    def total_memberships(self) -> int:
        return self.memberships or 4 * (self.groups + self.sources_per_interface)

    @property
    def routes_per_interface(self) -> int:
        return self.interface_routes or max(self.routes * 3 // 4, SMALL_TABLE)

    @property
    def routes_per_sender(self) -> int:
        return self.sender_routes or max(self.routes // 2, SMALL_TABLE)

    @property
    def total_joins(self) -> int:
        return self.joins or max(4 * self.routes, SMALL_TABLE)


class Config(Section, frozen=True, kw_only=True):
    forwarding: Literal["auto", "ipmr", "ebpf"] = "auto"
    interfaces: dict[str, InterfaceConfig] = {}
    rp: tuple[StaticRp, ...] = ()
    candidate_bsr: CandidateBsr | None = None
    candidate_rp: CandidateRp | None = None
    ssm_groups: tuple[GroupRange, ...] = (SSM_GROUPS,)
    spt: Spt = Spt()
    recovery: Recovery = Recovery()
    qos: Qos = Qos()
    relocation: Relocation = Relocation()
    interdomain: Interdomain = Interdomain()
    linkcast: Linkcast = Linkcast()
    timers: Timers = Timers()
    igmp: Igmp = Igmp()
    register: Register = Register()
    limits: Limits = Limits()

    def is_ssm(self, group: Address) -> bool:
        for prefix in self.ssm_groups:  # noqa: SIM110 - twice as fast, and asked for every Join
            if prefix.covers(group):
                return True
        return False
