"""The steps of a lab file. In each step, one key names the action and the node or link it acts on.

`read` checks a step against the plan, so that a mistake in the file cannot make it fail later.
"""

from math import ceil
from typing import Annotated, Any, Literal, TypeAlias

from msgspec import Meta, Struct, field

from netns.topology import dual_stack
from netns.topology.plan import Link, Plan, Port
from netns.topology.qos import qos_routers_of
from netns.topology.reader import Reader, Time
from netns.topology.shaping import Shaping
from pimd.config.errors import KeyPath
from pimd.config.model import Bandwidth, Delay, Fraction, Group
from pimd.extensions.qos.settings import why_unreservable
from pimd.wire.address import IPV4, IPV6, Address, family_of, format_address, is_routable_group

DEFAULT_PORT = 5004  # the default UDP port of RTP (RFC 3551 8)
MIN_SIZE = 60  # bytes: the IP, UDP and RTP headers, and the lab's own header after them
MIN_IPV6_SIZE = MIN_SIZE + IPV6.header_size - IPV4.header_size
MAX_SIZE = 65535
DEFAULT_PPS = 100.0  # packets a second
MAX_PPS = 1e6
MAX_COUNT = 100_000_000  # packets in one stream

_UdpPort = Annotated[int, Meta(ge=1, le=65535)]


class _Timed(Struct, frozen=True, kw_only=True):
    """The base of all steps. `at` is the step's time, in seconds from the start of the run."""

    at: Time = 0.0

    @property
    def length(self) -> float:
        """How many seconds the step lasts. The run continues at least until it ends."""
        return 0.0


class Join(_Timed, frozen=True, kw_only=True):
    """A host joins a group. It may ask for a reservation, or state quality requirements."""

    host: str = field(name="join")
    group: Group
    source: str | None = None  # a host's name, for a source-specific join
    port: _UdpPort = DEFAULT_PORT
    reserve: Bandwidth | None = None
    max_delay: Delay | None = None
    min_rate: Bandwidth | None = None
    max_loss: Fraction | None = None


class Leave(_Timed, frozen=True, kw_only=True):
    """A host leaves a group, or one source of it."""

    host: str = field(name="leave")
    group: Group
    source: str | None = None


class Send(_Timed, frozen=True, kw_only=True):
    """A host starts a stream: to a `group`, or as unicast `to` another host."""

    host: str = field(name="send")
    group: Group | None = None
    to: str | None = None
    port: _UdpPort = DEFAULT_PORT
    # The speed is given either in packets a second (`pps`) or in bits a second (`rate`).
    pps: Annotated[float, Meta(ge=0.001, le=MAX_PPS)] | None = None
    rate: Annotated[float, Meta(ge=1, extra={"unit": "rate"})] | None = None
    size: Annotated[int, Meta(ge=MIN_SIZE, le=MAX_SIZE)] = 320  # bytes of the IP packet
    duration: Time | None = field(name="for", default=None)
    count: Annotated[int, Meta(ge=1, le=MAX_COUNT)] | None = None
    rtp: bool = True  # False: plain UDP
    ttl: Annotated[int, Meta(ge=1, le=255)] = 255
    df: bool = False  # Don't Fragment; in IPv6, the sender does not fragment

    @property
    def packet_rate(self) -> float:
        """The rate in packets a second."""
        return self.rate / (8 * self.size) if self.rate else self.pps or DEFAULT_PPS

    @property
    def packets(self) -> int | None:
        """The number of packets in the stream, or None if it runs until it is stopped."""
        if self.duration is None:
            return self.count
        # Round first, so that a floating-point error does not add a packet.
        return ceil(round(self.duration * self.packet_rate, 6))

    @property
    def length(self) -> float:
        return self.duration or (self.count or 0) / self.packet_rate


class ChangeLink(_Timed, frozen=True, kw_only=True):
    """A link goes up or down, or its impairments change."""

    link: int  # the link's number in the plan
    state: Literal["up", "down"] | None
    # The new impairment values of each affected port, by the port's position on the link.
    changes: dict[int, dict[str, Any]]


class _WrittenLink(Shaping, frozen=True, kw_only=True):
    """A `link` step as the lab file writes it. `read` converts it to a `ChangeLink`."""

    at: Time = 0.0
    link: Any
    state: Literal["up", "down"] | None = None


class Configure(_Timed, frozen=True, kw_only=True):
    """Some of a router's settings change."""

    router: str = field(name="configure")
    config: dict[str, Any]


class Stop(_Timed, frozen=True, kw_only=True):
    """A router's daemon stops cleanly, or a host's streams stop."""

    node: str = field(name="stop")
    group: Group | None = None


class Kill(_Timed, frozen=True, kw_only=True):
    """A router's daemon is killed. Its links stay up."""

    router: str = field(name="kill")


class Fail(_Timed, frozen=True, kw_only=True):
    """A router's daemon is killed, and its links go down."""

    router: str = field(name="fail")


class Restart(_Timed, frozen=True, kw_only=True):
    """A router's daemon starts again. After `Fail`, its links come back up too."""

    router: str = field(name="restart")


class Wait(_Timed, frozen=True, kw_only=True):
    """Nothing happens, but the run lasts at least until this step ends."""

    wait: Time

    @property
    def length(self) -> float:
        return self.wait


Step: TypeAlias = Join | Leave | Send | ChangeLink | Configure | Stop | Kill | Fail | Restart | Wait

_ACTIONS: dict[str, type[Struct]] = {
    "join": Join,
    "leave": Leave,
    "send": Send,
    "link": _WrittenLink,
    "configure": Configure,
    "stop": Stop,
    "kill": Kill,
    "fail": Fail,
    "restart": Restart,
    "wait": Wait,
}


def read(reader: Reader, plan: Plan, data: Any, path: KeyPath) -> Step:
    """Validate one step against the plan, and return it."""
    action = _action(reader, data, path)
    step: Step | _WrittenLink = reader.convert(data, _ACTIONS[action], path)
    action_path = (*path, action)
    if group := getattr(step, "group", None):
        _check_group(reader, plan, group, (*path, "group"))
    match step:
        case _WrittenLink():
            return _link_step(reader, plan, step, path)
        case Join() | Leave():
            reader.host(plan, step.host, action_path)
            if step.source is not None:
                reader.host(plan, step.source, (*path, "source"))
            if isinstance(step, Join) and step.reserve:
                _check_reservation(reader, plan, step, (*path, "reserve"))
        case Send():
            reader.host(plan, step.host, action_path)
            _check_send(reader, plan, step, path)
        case Stop():
            if reader.node(plan, step.node, action_path).is_router and step.group:
                reader.fail((*path, "group"), "only a host's stop takes a group; remove it")
        case Configure() | Kill() | Fail() | Restart():
            reader.router(plan, step.router, action_path)
    return step


def find_ports(reader: Reader, plan: Plan, written: Any, path: KeyPath) -> list[Port]:
    """Find ports by a link's name, by its ends, or by a LAN's name and some of its members."""
    names = reader.names(written, path)
    links = {link.name: link for link in plan.links}
    for position, name in enumerate(names):
        if name not in plan.nodes and name not in links:
            reader.unknown(name, "node or link", [*plan.nodes, *links], (*path, position))
    members = [plan.nodes[name] for name in names if name in plan.nodes]
    named_links = [links[name] for name in names if name not in plan.nodes]
    if not names or len(named_links) > 1:
        reader.fail(path, "name one link, or its ends, such as [r1, r2]")
    found: list[Link] = [
        link
        for link in named_links or [port.link for port in members[0].ports]
        if {port.node for port in link.ports} >= set(members)
    ]
    # Prefer a link that has no other nodes: a direct link, and not a LAN with the same two routers.
    found = [link for link in found if len(link.ports) == len(members)] or found
    if not found:
        reader.fail(path, f"no link joins {' and '.join(names)}; add it under links")
    if len(found) > 1:
        choices = ", ".join(link.name for link in found[:6])
        reader.fail(path, f"{len(found)} links match; add the name of one: {choices}")
    ports = {port.node: port for port in found[0].ports}
    chosen = [ports.pop(member) for member in members]
    # On a LAN, only the named members are affected. On a point-to-point link, both ends are.
    return chosen if chosen and found[0].is_lan else [*chosen, *ports.values()]


def _action(reader: Reader, data: Any, path: KeyPath) -> str:
    if not isinstance(data, dict):
        reader.fail(path, "a step is a mapping, such as {at: 0s, join: rcv, group: 239.1.1.1}")
    actions = [key for key in data if key in _ACTIONS]
    if len(actions) > 1:
        reader.fail(
            path, f"a step does one thing; put {actions[0]} and {actions[1]} in separate steps"
        )
    if not actions:
        known = {name for kind in _ACTIONS.values() for name in kind.__struct_encode_fields__}
        for key in data:
            if key not in known:
                reader.unknown(key, "step", _ACTIONS, (*path, key))
        reader.fail(path, f"this step does nothing; give it one of {', '.join(_ACTIONS)}")
    return str(actions[0])


def _check_group(reader: Reader, plan: Plan, group: Address, path: KeyPath) -> None:
    family = family_of(group)
    if not is_routable_group(group):
        example = "239.1.1.1" if family is IPV4 else "ff0e::1"
        cause = f"routers never forward {family.unrouted_groups}; use a group such as {example}"
        reader.fail(path, cause)
    dual_stack.check_address(reader, plan, group, path)
    if family is IPV6 and not any(router.config.ipv6 for router in plan.routers):
        reader.fail(path, f"{format_address(group)} is IPv6, but every router has ipv6: false")


def _check_reservation(reader: Reader, plan: Plan, step: Join, path: KeyPath) -> None:
    routers = qos_routers_of(plan.nodes[step.host])
    if not routers:
        fix = "add config: {qos: {enabled: true}}"
        reader.fail(path, f"{step.host}'s router cannot reserve; {fix}")
    for router in routers:
        if why := why_unreservable(router.config, step.group):
            reader.fail(path, why)


def _check_send(reader: Reader, plan: Plan, step: Send, path: KeyPath) -> None:
    if (step.group is None) == (step.to is None):
        reader.fail(path, "give either a group, or `to` and a host for unicast")
    if step.to is not None:
        reader.host(plan, step.to, (*path, "to"))
    if step.group and family_of(step.group) is IPV6 and step.size < MIN_IPV6_SIZE:
        reader.fail((*path, "size"), f"an IPv6 test packet has at least {MIN_IPV6_SIZE} bytes")
    if step.pps and step.rate:
        reader.fail((*path, "rate"), "pps and rate both set the speed; keep one of the two")
    if step.count and step.duration is not None:
        reader.fail((*path, "count"), "`for` and count both set the length; keep one of the two")
    if step.packet_rate > MAX_PPS:
        reader.fail((*path, "rate"), f"more than {MAX_PPS:,.0f} packets a second; raise the size")
    if step.packets is not None and not 0 < step.packets <= MAX_COUNT:
        reader.fail((*path, "for"), f"{step.packets:,} packets; a stream has 1 to {MAX_COUNT:,}")


def _link_step(reader: Reader, plan: Plan, step: _WrittenLink, path: KeyPath) -> ChangeLink:
    ports = find_ports(reader, plan, step.link, (*path, "link"))
    link, changes = ports[0].link, step.read(reader, len(ports), path)
    if step.state is None and not any(changes):
        reader.fail(path, "nothing changes; give a state, or an impairment such as delay")
    for change in changes:
        if "mtu" in change:
            dual_stack.check_mtu(reader, plan, change["mtu"], (*path, "mtu"))
    positions = map(link.ports.index, ports)
    return ChangeLink(
        at=step.at,
        link=link.number,
        state=step.state,
        changes=dict(zip(positions, changes, strict=True)),
    )
