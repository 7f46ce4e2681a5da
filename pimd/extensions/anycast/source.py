"""The state of one source that this router announces to the other Anycast-RP members."""

from collections.abc import Iterable
from typing import NamedTuple

from pimd.core import boundaries
from pimd.core.context import UNICAST_TTL
from pimd.core.io import CONTROL_TOS, Send
from pimd.core.sm.flow import Flow
from pimd.extensions.anycast.settings import AnycastSettings
from pimd.wire import ip, pim
from pimd.wire.address import ANY, Address, format_address

COPY = "anycast-register"  # the counter of Registers between members


class Members(NamedTuple):
    """An Anycast-RP set, as one of its members sees it."""

    rp: Address  # the shared address
    own: Address
    others: tuple[Address, ...]


class Source:
    """A source whose DR registers with this member, or whose DR is this member.

    `waiting_for` has the members that may still need the source's data in Registers. A member is
    removed from `waiting_for` when its Register-Stop arrives, or when `anycast.register_wait` has
    passed.
    """

    def __init__(self, flow: Flow, members: Members) -> None:
        self.flow = flow
        self.members = members
        self.waiting_for: set[Address] = set()
        self._context = flow.tib.context
        self._has_waited = False
        self._dr_to_stop = ANY  # the DR whose Register-Stop is delayed
        self._wait_timer = self._context.timers.timer(self._on_wait_timer)
        self._null_register_timer = self._context.timers.timer(self._send_null_register)

    @property
    def is_own(self) -> bool:
        """Whether this member is the source's DR."""
        return self._null_register_timer.running

    def copy(self, outer: ip.Packet, message: pim.Register, stop: bool) -> bool:
        """Copy a DR's Register to the other members. Return whether to send a Register-Stop now.

        `stop` is the core's decision. The Register-Stop is delayed while other members still need
        the data.
        """
        # The copy keeps the TTL, as a guard against loops (RFC 4610 4).
        self._send(message, self.members.others, outer.ttl, outer.tos)
        if message.null:
            return stop
        self._start_waiting()
        self._dr_to_stop = outer.source if stop and self.waiting_for else ANY
        return stop and not self.waiting_for

    def become_dr(self) -> None:
        """Register the source with the other members: first with data, then with Null-Registers."""
        self._start_waiting()
        if self.waiting_for:
            self._null_register_timer.start(self._null_register_period())
        else:
            self._send_null_register()

    def tunnel(self, packet: bytes) -> None:
        """As the DR, send a data packet to the members that still need it."""
        if inner := ip.forwarded(packet):
            self._send(pim.Register(inner), sorted(self.waiting_for), tos=ip.tos(inner))

    def receive_stop(self, member: Address) -> None:
        if member in self.waiting_for:
            self.waiting_for.remove(member)
            if not self.waiting_for:
                self._stop_waiting()

    def close(self) -> None:
        self._wait_timer.stop()
        self._null_register_timer.stop()

    def _start_waiting(self) -> None:
        """Start to wait for a Register-Stop from each reachable member.

        This happens only once for a source, because afterwards the members know of it.
        """
        if self._has_waited:
            return
        self._has_waited = True
        self.waiting_for = set(filter(self._can_send_to, self.members.others))
        if self.waiting_for:
            self._wait_timer.start(AnycastSettings.of(self._context.config).register_wait)

    def _on_wait_timer(self) -> None:
        silent = [format_address(member) for member in sorted(self.waiting_for)]
        self.flow.emit_event("anycast-no-register-stop", members=silent)
        if self.is_own:  # the source may have sent nothing during the wait
            self._send_null_register()
        self._stop_waiting()

    def _stop_waiting(self) -> None:
        flow = self.flow
        self._wait_timer.stop()
        self.waiting_for.clear()
        flow.mark_changed()
        if self._dr_to_stop and (flow.spt_bit or not flow.inherited_olist()):
            stop = pim.RegisterStop(flow.group, flow.source)
            self._context.unicast(stop, self._dr_to_stop, self.members.rp)
        self._dr_to_stop = ANY

    def _send_null_register(self) -> None:
        dummy = ip.dummy_header(self.flow.source, self.flow.group)
        self._send(pim.Register(dummy, null=True), self.members.others)
        self._null_register_timer.start(self._null_register_period())

    def _null_register_period(self) -> float:
        """Return a random number of seconds until the next Null-Register.

        It is at most Register_Suppression_Time. It is also at most a third of Keepalive_Period, so
        that a member keeps the source even if one Null-Register is lost.
        """
        timers = self._context.config.timers
        longest = min(timers.register_suppression_time, timers.keepalive_period / 3)
        return self._context.rng.uniform(0.5, 1) * longest

    def _can_send_to(self, member: Address) -> bool:
        """Whether a route leads to the member, and crosses no boundary of the group."""
        tib = self.flow.tib
        has_route = tib.rpf.route(member) is not None
        return has_route and not boundaries.crossed_toward(tib, member, self.flow.group)

    def _send(
        self,
        message: pim.Register,
        members: Iterable[Address],
        ttl: int = UNICAST_TTL,
        tos: int = CONTROL_TOS,
    ) -> None:
        own = self.members.own
        for member in members:
            if self._can_send_to(member):
                payload = pim.encode(message, own, member)
                self._context.send(COPY, Send(pim.PROTOCOL, member, payload, 0, own, ttl, tos))
            elif self.flow.tib.rpf.route(member) is None:
                why = "there is no route to this member, so it does not learn of sources"
                self._context.warn("anycast-unreachable", why, member=format_address(member))
