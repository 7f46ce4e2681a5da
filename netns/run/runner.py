"""Runs a lab's steps on a backend, and keeps the records from which results are computed.

Some effects happen later than their step. New routes are installed after the convergence delay, and
a socket is closed after the packets in flight have arrived. Such actions wait in a queue ordered by
time, and `advance` runs them when they are due.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from heapq import heappop, heappush, nlargest
from itertools import count
from typing import TypeVar, assert_never

from msgspec.structs import replace

from netns.errors import LabError
from netns.run.backend import Backend
from netns.run.history import History
from netns.run.join_requirements import JoinRequirements
from netns.run.packet_log import Listener, PacketLog
from netns.run.readiness import Readiness, ready_timeout
from netns.run.traffic import Stream, stream_of
from netns.topology import qos, settings, steps
from netns.topology.plan import Link, Node, Port
from netns.topology.routing import Routing, weight
from pimd.extensions import restart
from pimd.wire.address import Address, format_address

T = TypeVar("T")

POLL_INTERVAL = 0.002  # seconds between checks for packets in flight
DELAY_MARGIN = 0.25  # seconds to wait for a packet, in addition to twice the longest delay seen
SENDER_TIMEOUT = 10.0  # seconds to wait for a late sender to finish its stream
LONGEST_PATH = 255  # the maximum number of links that a packet's TTL lets it cross


@dataclass(order=True, slots=True)
class _PendingAction:
    """An action that is due later. `serial` keeps simultaneous actions in order."""

    time: float
    serial: int
    action: Callable[[], None] = field(compare=False)


class StepRunner:
    """Applies steps to one backend, and moves its time forward."""

    def __init__(self, backend: Backend, first_stream: int = 1) -> None:
        self.backend = backend
        self.plan = backend.plan
        self.packet_log = PacketLog(self.plan)
        self.history = History(self.plan)
        self.origin = backend.now()  # the backend's time at the lab's time 0
        self.groups: dict[Address, None] = {}  # the groups that steps have named, in order
        self._requirements = JoinRequirements(backend)
        self._pending: list[_PendingAction] = []
        self._serials = count()
        self._stream_ids = count(first_stream)
        self._sending: list[Stream] = []
        self._open_sockets: set[int] = set()  # by subscription ID
        self._failed_routers: dict[Node, list[Port]] = {}  # each with the ports to bring up again
        self._past_messages: dict[Node, Counter[str]] = {}  # sent by daemons that have ended

    def advance(self, until: float) -> None:
        """Run the network until this time, and run the pending actions that become due."""
        while self._pending and self._pending[0].time <= until:
            item = heappop(self._pending)
            self.backend.advance(item.time)
            item.action()
        self.backend.advance(until)
        self.collect()

    def finish_pending(self) -> None:
        """Run the network until no action is pending."""
        while self._pending:
            self.advance(self._pending[0].time)

    def collect(self) -> None:
        """Move the backend's records of sent and received packets to the packet log."""
        self.packet_log.record(*self.backend.collect())

    def wait(self, condition: Callable[[], T], timeout: float, interval: float = 0.01) -> T:
        """Run until the condition is true or time is up, and return its last value.

        The condition is checked every `interval` seconds at first. Later, the interval grows to a
        twentieth of the time already spent.
        """
        start = self.backend.now()
        while not (answer := condition()) and (now := self.backend.now()) < start + timeout:
            self.advance(min(now + max(interval, (now - start) / 20), start + timeout))
        return answer

    def wait_until_ready(self) -> None:
        readiness, timeout = Readiness(self.backend), ready_timeout(self.plan)
        if not self.wait(lambda: readiness.missing_condition() is None, timeout, interval=0.05):
            cause = readiness.missing_condition()
            raise LabError(f"{self.plan.name} is not ready after {timeout:g} s: {cause}")

    def finish_sending(self) -> None:
        """Wait until all streams of finite length have ended. A live sender can be late."""
        finite = [stream for stream in self._sending if stream.count is not None]
        self.wait(
            lambda: all(map(self.packet_log.is_complete, finite)), SENDER_TIMEOUT, POLL_INTERVAL
        )

    def wait_for_packets(self, sent_before: float) -> None:
        """Run until each packet that was sent before `sent_before` has arrived or is overdue."""
        self.collect()
        listeners = [
            listener
            for listener in self.packet_log.listeners
            if listener.subscription.id in self._open_sockets
        ]
        longest_delay = max((listener.longest_delay or 0.0 for listener in listeners), default=0.0)
        loss_timeout = max(self._loss_timeout(longest_delay), self._max_path_delay() + DELAY_MARGIN)

        def arrived() -> bool:
            while listeners and not self.packet_log.may_be_in_flight(
                listeners[-1], sent_before, loss_timeout
            ):
                listeners.pop()
            return not listeners

        self.wait(arrived, sent_before + loss_timeout - self.backend.now(), POLL_INTERVAL)
        self.advance(sent_before + 2 * longest_delay)  # wait for duplicates on a longer path

    def messages(self, router: Node) -> Counter[str]:
        """Return the counts of messages that a router has sent, by type and across restarts."""
        total = Counter(self._past_messages.get(router))
        counters = self.backend.show(router, "counters")
        if isinstance(counters, dict):
            total.update(counters["sent"])
        return total

    def apply(self, step: steps.Step) -> None:
        """Run one step now. Its `at` is ignored."""
        self.history.steps.append((self.backend.now(), step))
        match step:
            case steps.Join():
                self._join(step.host, step.group, step.source, step.port)
                self._requirements.joined(step)
            case steps.Leave():
                self._leave(step)
            case steps.Send():
                self._send(step)
            case steps.Stop() if not self.plan.nodes[step.node].is_router:
                self._stop_sending(step)
            case steps.ChangeLink():
                self._change_link(step)
            case steps.Configure():
                router = self.plan.nodes[step.router]
                router.config = settings.changed(self.plan, router, step.config)
                self.backend.reconfigure(router)
                self._requirements.resend(router)
            case steps.Stop():
                self._stop(self.plan.nodes[step.node], kill=False)
            case steps.Kill():
                self._stop(self.plan.nodes[step.router], kill=True)
            case steps.Fail():
                self._fail(self.plan.nodes[step.router])
            case steps.Restart():
                self._restart(self.plan.nodes[step.router])
            case steps.Wait():
                pass
            case _:
                assert_never(step)

    def _schedule(self, delay: float, action: Callable[[], None]) -> None:
        heappush(
            self._pending, _PendingAction(self.backend.now() + delay, next(self._serials), action)
        )

    def _join(self, host: str, group: Address, source: str | None, port: int) -> None:
        address = None if source is None else self.plan.nodes[source].address_for(group)
        listener = self.packet_log.listener(host, group, address, port)
        if listener.subscription.id not in self._open_sockets:
            self.backend.join(listener.subscription)
            self._open_sockets.add(listener.subscription.id)
        if not listener.joined:
            listener.join(self.backend.now())
        if self.plan.node_at(group) is None:  # for unicast traffic, `group` is a host's address
            self.groups[group] = None

    def _leave(self, step: steps.Leave) -> None:
        nodes = self.plan.nodes
        source = None if step.source is None else nodes[step.source].address_for(step.group)
        listeners = [
            listener
            for listener in self.packet_log.listeners_of(step.host, step.group)
            if listener.joined and source in (None, listener.subscription.source)
        ]
        if not listeners:
            raise LabError(
                f"{step.host} cannot leave {format_address(step.group)}: it is not a member"
            )
        now = self.backend.now()
        for listener in listeners:
            listener.leave(now)
            flow = listener.subscription.source, step.group
            self._requirements.left(step.host, flow)
            self._close_when_drained(listener, now)

    def _close_when_drained(self, listener: Listener, leave_time: float) -> None:
        """Close the socket once the packets that were in flight at the leave have arrived."""
        if (
            listener.periods[-1][1] != leave_time
            or listener.subscription.id not in self._open_sockets
        ):
            return  # the host has joined again, or the socket is already closed
        self.collect()
        if listener.longest_delay is not None:
            loss_timeout = self._loss_timeout(listener.longest_delay)
            in_time = self.backend.now() < leave_time + loss_timeout
            if in_time and self.packet_log.may_be_in_flight(listener, leave_time, loss_timeout):
                self._schedule(
                    POLL_INTERVAL, lambda: self._close_when_drained(listener, leave_time)
                )
                return
        self.backend.leave(listener.subscription)
        self._open_sockets.remove(listener.subscription.id)

    def _send(self, step: steps.Send) -> None:
        stream = stream_of(step, self.plan, next(self._stream_ids))
        if step.to is None:
            self.groups[stream.destination] = None
        else:
            self._join(step.to, stream.destination, None, stream.port)
        self.packet_log.add_stream(stream)
        self._sending.append(stream)
        self.backend.send(stream)

    def _stop_sending(self, step: steps.Stop) -> None:
        for stream in list(self._sending):
            if stream.host == step.node and step.group in (None, stream.destination):
                self.backend.stop_stream(stream)
                self._sending.remove(stream)

    def _change_link(self, step: steps.ChangeLink) -> None:
        link, metric = self.plan.links[step.link - 1], self.plan.unicast.metric
        before = [(port.running, weight(port.impairment, metric)) for port in link.ports]
        for position, changes in step.changes.items():
            port = link.ports[position]
            old, port.impairment = port.impairment, replace(port.impairment, **changes)
            if qos.update_link_settings(self.plan, port, old):
                self.backend.reconfigure(port.node)
            if step.state is not None and port.node not in self._failed_routers:
                port.up = step.state == "up"
            elif step.state is not None:  # the router has failed; this applies at its restart
                others = [other for other in self._failed_routers[port.node] if other is not port]
                self._failed_routers[port.node] = [*others, port] if step.state == "up" else others
        after = [(port.running, weight(port.impairment, metric)) for port in link.ports]
        self._links_changed([link], reroute=after != before)

    def _links_changed(self, links: list[Link], reroute: bool = True) -> None:
        """Apply changed links to the backend. With `reroute`, recompute the unicast routes."""
        for link in links:
            self.history.link_changed(link, self.backend.now())
            self.backend.update_link(link)
        if not reroute:
            return
        if delay := self.plan.unicast.convergence:
            routing = Routing(self.plan)  # the routes are computed now, and installed later
            self._schedule(delay, lambda: self.backend.set_routes(routing))
        else:
            self.backend.set_routes(Routing(self.plan))

    def _stop(self, router: Node, *, kill: bool) -> None:
        if self.backend.is_running(router):
            self._past_messages[router] = self.messages(router)
            self.backend.stop_router(router, kill=kill)
            self.history.set_running(router, False, self.backend.now())

    def _fail(self, router: Node) -> None:
        self._stop(router, kill=True)
        ports = [port for port in router.ports if port.up]
        self._failed_routers.setdefault(router, []).extend(ports)
        for port in ports:
            port.up = False
        self._links_changed([port.link for port in ports])

    def _restart(self, router: Node) -> None:
        keeps_entries = router.kind == "pimd" and restart.entry_hold_time(router.config)
        if keeps_entries and self.backend.is_running(router):
            # `start_router` replaces such a daemon without letting it prune its trees.
            self._past_messages[router] = self.messages(router)
            self.history.set_running(router, False, self.backend.now())
        else:
            self._stop(router, kill=False)
        if ports := self._failed_routers.pop(router, []):
            for port in ports:
                port.up = True
            self._links_changed([port.link for port in ports])
        self.history.set_running(router, True, self.backend.now())
        self.backend.start_router(router)
        self._requirements.resend(router)

    def _max_path_delay(self) -> float:
        """Return an approximate upper bound on the delay of any path whose queues are empty."""
        impairments = [[port.impairment for port in link.ports] for link in self.plan.links]
        delays = (
            max(impairment.delay + impairment.jitter for impairment in link) for link in impairments
        )
        serialization_times = (
            end.mtu * 8 / end.rate for link in impairments for end in link if end.rate
        )
        return sum(nlargest(LONGEST_PATH, delays)) + max(serialization_times, default=0.0)

    @staticmethod
    def _loss_timeout(longest_delay: float) -> float:
        """Return how many seconds after its departure a packet is considered lost."""
        return 2 * longest_delay + DELAY_MARGIN
