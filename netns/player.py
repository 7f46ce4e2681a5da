"""Carries out steps on a backend, and keeps the records that results are made from.

Some effects come later than their step: new routes after the convergence delay, or the closing of a
socket once the packets on their way have arrived. They wait on an agenda, which `advance` works
through as the network runs.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from heapq import heappop, heappush, nlargest
from itertools import count
from typing import TypeVar, assert_never

from msgspec.structs import replace

from netns import ready
from netns.backend import Backend
from netns.errors import LabError
from netns.history import History
from netns.ledger import Ledger, Listener
from netns.topology import qos, settings, steps
from netns.topology.plan import Link, Node, Port
from netns.topology.routing import Routing, weight
from netns.traffic import Stream
from netns.wishes import Wishes
from pimd.wire.address import Address, format_address

T = TypeVar("T")

GLANCE = 0.002  # seconds between two looks at packets that are on their way
SLACK = 0.25  # seconds by which a packet may be later than the slowest before it, twice over
LONGEST_PATH = 255  # links, as a packet's TTL allows


@dataclass(order=True, slots=True)
class _Item:
    time: float
    serial: int
    action: Callable[[], None] = field(compare=False)


class Player:
    def __init__(self, backend: Backend, first_stream: int = 1) -> None:
        self.backend = backend
        self.plan = backend.plan
        self.ledger = Ledger(self.plan)
        self.history = History(self.plan)
        self.origin = backend.now()  # time 0
        self.groups: dict[Address, None] = {}  # those that steps have named, in order
        self._wishes = Wishes(backend)
        self._agenda: list[_Item] = []
        self._serials = count()
        self._stream_ids = count(first_stream)
        self._sending: list[Stream] = []
        self._open: set[int] = set()  # subscriptions that have a socket
        self._failed: dict[Node, list[Port]] = {}  # and the ports that went down with each
        self._past_messages: dict[Node, Counter[str]] = {}  # sent by daemons that have ended

    def advance(self, until: float) -> None:
        while self._agenda and self._agenda[0].time <= until:
            item = heappop(self._agenda)
            self.backend.advance(item.time)
            item.action()
        self.backend.advance(until)
        self.collect()

    def finish_agenda(self) -> None:
        while self._agenda:
            self.advance(self._agenda[0].time)

    def collect(self) -> None:
        self.ledger.record(*self.backend.collect())

    def wait(self, condition: Callable[[], T], timeout: float, interval: float = 0.01) -> T:
        """The condition's first true answer, or its last. It is asked less often as time passes."""
        start = self.backend.now()
        while not (answer := condition()) and (now := self.backend.now()) < start + timeout:
            self.advance(min(now + max(interval, (now - start) / 20), start + timeout))
        return answer

    def wait_until_ready(self) -> None:
        readiness, timeout = ready.Readiness(self.backend), ready.timeout(self.plan)
        if not self.wait(lambda: readiness.obstacle() is None, timeout, interval=0.05):
            cause = readiness.obstacle()
            raise LabError(f"{self.plan.name} is not ready after {timeout:g} s: {cause}")

    def finish_sending(self) -> None:
        """Wait for the streams that are due to have ended; a live sender can be a little late."""
        finite = [stream for stream in self._sending if stream.count is not None]
        self.wait(lambda: all(map(self.ledger.is_complete, finite)), 10.0, GLANCE)

    def settle(self, cutoff: float) -> None:
        """Run until each packet sent before the cutoff has arrived, or has had the time to."""
        self.collect()
        listeners = [own for own in self.ledger.listeners if own.subscription.id in self._open]
        slowest = max((listener.slowest or 0.0 for listener in listeners), default=0.0)
        lifetime = max(self._lifetime(slowest), self._longest_delay() + SLACK)

        def arrived() -> bool:
            while listeners and not self.ledger.awaits(listeners[-1], cutoff, lifetime):
                listeners.pop()
            return not listeners

        self.wait(arrived, cutoff + lifetime - self.backend.now(), GLANCE)
        self.advance(cutoff + 2 * slowest)  # for a duplicate that takes a longer way

    def messages(self, router: Node) -> Counter[str]:
        """What a router has sent, by name, through all of its restarts."""
        total = Counter(self._past_messages.get(router))
        counters = self.backend.show(router, "counters")
        if isinstance(counters, dict):
            total.update(counters["sent"])
        return total

    def apply(self, step: steps.Step) -> None:
        self.history.steps.append((self.backend.now(), step))
        match step:
            case steps.Join():
                self._join(step.host, step.group, step.source, step.port)
                self._wishes.joined(step)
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
                self._wishes.repeat(router)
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

    def _later(self, delay: float, action: Callable[[], None]) -> None:
        heappush(self._agenda, _Item(self.backend.now() + delay, next(self._serials), action))

    def _join(self, host: str, group: Address, source: str | None, port: int) -> None:
        address = None if source is None else self.plan.nodes[source].address
        listener = self.ledger.listener(host, group, address, port)
        if listener.subscription.id not in self._open:
            self.backend.join(listener.subscription)
            self._open.add(listener.subscription.id)
        if not listener.joined:
            listener.join(self.backend.now())
        if self.plan.node_at(group) is None:
            self.groups[group] = None

    def _leave(self, step: steps.Leave) -> None:
        source = None if step.source is None else self.plan.nodes[step.source].address
        listeners = [
            listener
            for listener in self.ledger.listeners_of(step.host, step.group)
            if listener.joined and source in (None, listener.subscription.source)
        ]
        if not listeners:
            raise LabError(
                f"{step.host} cannot leave {format_address(step.group)}: it is no member"
            )
        now = self.backend.now()
        for listener in listeners:
            listener.leave(now)
            flow = listener.subscription.source, step.group
            self._wishes.left(step.host, flow)
            self._close_when_drained(listener, now)

    def _close_when_drained(self, listener: Listener, left: float) -> None:
        """A packet that is on its way at the leave counts as sent, so the socket waits for it."""
        if listener.periods[-1][1] != left or listener.subscription.id not in self._open:
            return  # it has joined again
        self.collect()
        if listener.slowest is not None:
            lifetime = self._lifetime(listener.slowest)
            in_time = self.backend.now() < left + lifetime
            if in_time and self.ledger.awaits(listener, left, lifetime):
                self._later(GLANCE, lambda: self._close_when_drained(listener, left))
                return
        self.backend.leave(listener.subscription)
        self._open.remove(listener.subscription.id)

    def _send(self, step: steps.Send) -> None:
        stream = step.stream(self.plan, next(self._stream_ids))
        if step.to is None:
            self.groups[stream.destination] = None
        else:
            self._join(step.to, stream.destination, None, stream.port)
        self.ledger.add_stream(stream)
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
            if qos.follow(self.plan, port, old):
                self.backend.reconfigure(port.node)
            if step.state is not None and port.node not in self._failed:
                port.up = step.state == "up"
            elif step.state is not None:  # it takes effect when the router is back
                others = [other for other in self._failed[port.node] if other is not port]
                self._failed[port.node] = [*others, port] if step.state == "up" else others
        after = [(port.running, weight(port.impairment, metric)) for port in link.ports]
        self._links_changed([link], reroute=after != before)

    def _links_changed(self, links: list[Link], reroute: bool = True) -> None:
        for link in links:
            self.history.link_changed(link, self.backend.now())
            self.backend.update_link(link)
        if not reroute:
            return
        if delay := self.plan.unicast.convergence:
            routing = Routing(self.plan)  # what routers believe then is what is true now
            self._later(delay, lambda: self.backend.set_routes(routing))
        else:
            self.backend.set_routes(Routing(self.plan))

    def _stop(self, router: Node, *, kill: bool) -> None:
        if self.backend.is_running(router):
            self._past_messages[router] = self.messages(router)
            self.backend.stop_router(router, kill=kill)
            self.history.note(router, False, self.backend.now())

    def _fail(self, router: Node) -> None:
        self._stop(router, kill=True)
        ports = [port for port in router.ports if port.up]
        self._failed.setdefault(router, []).extend(ports)
        for port in ports:
            port.up = False
        self._links_changed([port.link for port in ports])

    def _restart(self, router: Node) -> None:
        self._stop(router, kill=False)
        if ports := self._failed.pop(router, []):
            for port in ports:
                port.up = True
            self._links_changed([port.link for port in ports])
        self.history.note(router, True, self.backend.now())
        self.backend.start_router(router)
        self._wishes.repeat(router)

    def _longest_delay(self) -> float:
        """No path with empty queues takes much longer than this."""
        shapes = [[port.impairment for port in link.ports] for link in self.plan.links]
        delays = (max(shape.delay + shape.jitter for shape in link) for link in shapes)
        waits = (s.mtu * 8 / s.rate for link in shapes for s in link if s.rate)
        return sum(nlargest(LONGEST_PATH, delays)) + max(waits, default=0.0)

    @staticmethod
    def _lifetime(slowest: float) -> float:
        """How long after it left a packet is given up for lost."""
        return 2 * slowest + SLACK
