"""The simulator's implementation of `Backend`, with extra methods to watch and drop packets."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from netns.errors import LabError
from netns.run import pcapng
from netns.run.backend import Forwarding, Options, Row
from netns.run.traffic import Arrival, Departure, Stream, Subscription
from netns.sim.context import SimContext
from netns.sim.device import Device
from netns.sim.host import Host
from netns.sim.router import Router
from netns.sim.taps import Control, Point, Tap
from netns.topology.plan import Link, Node, Plan, Port
from netns.topology.routing import Routing
from pimd.config.file import dump_config
from pimd.core.explain import explain
from pimd.core.io import Event
from pimd.extensions import catalog
from pimd.extensions.qos.commands import RateRequest
from pimd.extensions.switching.settings import Requirement
from pimd.wire import igmp, mld, pim
from pimd.wire.address import ANY, Address, format_address


def start(plan: Plan, options: Options, /) -> "Simulator":
    for router in plan.routers:
        if router.kind != "pimd":
            raise LabError(
                f"{router.name} is of kind {router.kind}, and the simulator runs only pimd; "
                "run the lab live, or remove the kind"
            )
    return Simulator(plan, options)


class Simulator:
    """A simulated network."""

    def __init__(self, plan: Plan, options: Options) -> None:
        self.plan = plan
        self._context = context = SimContext(plan, options)
        self._routers = {node: Router(context, node) for node in plan.routers}
        self._hosts = {node: Host(context, node) for node in plan.hosts}
        self._captures: list[BinaryIO] = []
        self._options_capture: BinaryIO | None = None  # the only file that this class must close
        for link in plan.links:
            devices = [self.device(port) for port in link.ports]
            for device in devices:
                device.peers = {peer.port.address: peer for peer in devices if peer is not device}
        for router in self._routers.values():
            # The capture starts below, but misses nothing: it records packets when they arrive.
            router.start()
        if options.capture:
            try:
                self._options_capture = options.capture.open("wb")
            except OSError as error:
                raise LabError(f"cannot write {options.capture}: {error.strerror}") from None
            self.capture(plan.links, self._options_capture)

    # Methods that only the simulator has

    def tap(
        self,
        *messages: str,
        node: str | None = None,
        on: Point = "send",
        when: Callable[[Control], object] | None = None,
        count: int | None = None,
    ) -> Tap:
        """Return a tap that collects control messages in its `.seen`.

        `messages` are the message names to match, and `node` is the node to watch. Without them,
        all match. `on` is "send" or "receive". `when` is a further condition, and `count` is the
        largest number of messages to collect.
        """
        return self._install_tap(Tap(messages, node, on, when, count, drops=False))

    def drop(self, *messages: str, **selection: Any) -> Tap:
        """Drop the messages that `tap` would collect, until `count` of them or `.close()`."""
        tap = self.tap(*messages, **selection)
        tap.drops = True
        return tap

    def lost(self, node: str) -> Counter[str]:
        """Count the packets that a node and its outgoing links have dropped, by reason."""
        return Counter(self._stack(self._node_named(node)).lost)

    def device(self, port: Port) -> Device:
        """Return a port's device. A test can replace its `queue`, or `send` any IP packet on it."""
        return self._stack(port.node).devices[port.index]

    def router(self, name: str) -> Router:
        """Return a simulated router, for access to its `instances`."""
        return self._routers[self._node_named(name)]

    # The methods of `Backend`

    def now(self) -> float:
        return self._context.clock.time

    def advance(self, until: float) -> None:
        self._context.clock.run(until)

    def update_link(self, link: Link) -> None:
        devices = [self.device(port) for port in link.ports]
        for device in devices:
            device.update()
        for device in devices:
            device.node.device_changed(device)

    def set_routes(self, routing: Routing) -> None:
        self._context.routing = routing
        for stack in (*self._hosts.values(), *self._routers.values()):
            stack.routes_replaced()

    def stop_router(self, router: Node, *, kill: bool) -> None:
        self._routers[router].stop(kill)

    def start_router(self, router: Node) -> None:
        if self._routers[router].instances:
            self._routers[router].stop(kill=False, for_restart=True)
        self._routers[router].start()

    def reconfigure(self, router: Node) -> None:
        self._routers[router].reconfigure()

    def reserve(self, router: Node, source: Address | None, group: Address, rate: float) -> None:
        self._send_command(router, group, RateRequest(source or ANY, group, int(rate)))

    def require(self, router: Node, requirement: Requirement) -> None:
        self._send_command(router, requirement.group, requirement)

    def _send_command(self, router: Node, group: Address, command: object) -> None:
        stack = self._routers[router]
        try:
            stack.cores.of(group).command(command)
        except ValueError as error:
            raise LabError(f"{router.name}: {error}") from None
        stack.serve()

    def join(self, subscription: Subscription) -> None:
        self._host(subscription.host).join(subscription)

    def leave(self, subscription: Subscription) -> None:
        self._host(subscription.host).leave(subscription)

    def send(self, stream: Stream) -> None:
        self._host(stream.host).send(stream)

    def stop_stream(self, stream: Stream) -> None:
        self._host(stream.host).stop_stream(stream)

    def collect(self) -> tuple[list[Departure], list[Arrival]]:
        context = self._context
        records = context.departures, context.arrivals
        context.departures, context.arrivals = [], []
        return records

    def is_running(self, router: Node) -> bool:
        return self._routers[router].core is not None

    def show(
        self, router: Node, topic: str, group: Address | None = None
    ) -> list[Row] | Row | None:
        stack = self._routers[router]
        if stack.core is None:
            return None
        if topic == "forwarding":
            return _forwarding_rows(stack, group)
        try:
            answer = stack.cores.show(topic, group)
        except ValueError as error:
            raise LabError(f"{router.name}: {error}") from None
        return answer if isinstance(answer, dict) else list(answer)

    def explain(self, router: Node, group: Address, source: Address | None) -> list[str] | None:
        stack = self._routers[router]
        if stack.core is None:
            return None
        try:
            core = stack.cores.of(group, source)
        except ValueError as error:
            raise LabError(f"{router.name}: {error}") from None
        return explain(core, group, source)

    def forwarding(self, router: Node) -> list[Forwarding]:
        return self._routers[router].entries()

    def next_hop(self, node: Node, destination: Address) -> Address | None:
        route = self._stack(node).route(destination)
        return (route.gateway or destination) if route else None

    def events(self, router: Node) -> list[Event]:
        return list(self._routers[router].events)

    def capture(self, links: Sequence[Link], file: BinaryIO) -> None:
        writer = pcapng.Writer(file, [link.name for link in links])
        self._captures.append(file)
        for number, link in enumerate(links):
            for port in link.ports:
                self.device(port).captures.append((writer, number))

    def command(self, node: Node, argv: Sequence[str]) -> list[str]:
        raise LabError(f"no program can run in {node.name}, which is simulated; run the lab live")

    def save(self, directory: Path) -> None:
        logs, configs = directory / "logs", directory / "configs"
        logs.mkdir(exist_ok=True)
        configs.mkdir(exist_ok=True)
        for node, router in self._routers.items():
            (logs / f"{node.slug}.log").write_text("".join(map(_log_line, router.events)), "utf-8")
            (configs / f"{node.slug}.toml").write_text(dump_config(node.config), "utf-8")

    def detach(self) -> None:
        self.close()

    def close(self) -> None:
        self._context.clock.clear()
        while self._captures:
            if not (file := self._captures.pop()).closed:
                file.flush()
        if self._options_capture:
            self._options_capture.close()

    def _stack(self, node: Node) -> Router | Host:
        """Return the simulated IP stack of a node."""
        return self._routers[node] if node.is_router else self._hosts[node]

    def _host(self, name: str) -> Host:
        return self._hosts[self.plan.nodes[name]]

    def _node_named(self, name: str) -> Node:
        if name not in self.plan.nodes:
            raise LabError(f"{self.plan.name} has no node named {name!r}")
        return self.plan.nodes[name]

    def _install_tap(self, tap: Tap) -> Tap:
        """Validate and install a tap.

        A misspelt name is an error, because the tap would match nothing and a test could pass
        wrongly.
        """
        if tap.node is not None:
            self._node_named(tap.node)
        formats = catalog.load(*self.plan.extensions)
        known = (*pim.NAMES, *igmp.NAMES, *mld.NAMES, *formats.by_name, pim.Unknown.name)
        for name in tap.names:
            if name not in known:
                raise LabError(f"no message is named {name!r}; there are {', '.join(known)}")
        if tap.point not in ("send", "receive"):
            raise LabError(f'a tap is on "send" or on "receive", not on {tap.point!r}')
        return self._context.taps.add(tap)


def _forwarding_rows(router: Router, group: Address | None) -> list[Row]:
    return [
        {
            "source": format_address(entry.source),
            "group": format_address(entry.group),
            "iif": entry.iif,
            "oifs": list(entry.oifs),
            # `punt` says that the plane also passes the flow's packets to the daemon.
            "punt": not entry.is_linkcast
            and router.plane_for(entry.group).table[entry.source, entry.group].entry.punt,
            "packets": entry.packets,
        }
        for entry in sorted(router.entries(), key=lambda entry: (entry.source, entry.group))
        if group in (None, entry.group)
    ]


def _log_line(event: Event) -> str:
    fields = "".join(f" {key}={_log_value(value)}" for key, value in event.fields.items())
    return f"{event.time:.6f} {event.level} {event.name}{fields}\n"


def _log_value(value: object) -> str:
    plain = isinstance(value, str) and value.isprintable() and " " not in value
    return str(value) if plain else msgspec.json.encode(value).decode()
