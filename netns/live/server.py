"""The supervisor's main loop. It builds the lab, and then serves its clients' calls one at a time.

The supervisor holds the current plan, and clients send only their changes, so several clients can
be attached at once. The client that started the supervisor is its owner. The supervisor exits when
the owner disconnects, unless the owner has called `disown`.
"""

import asyncio
import errno
import gc
import os
import resource
import selectors
import signal
import socket
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyroute2 import NetlinkError

from netns.errors import LabError
from netns.live import capture, kernel, mroute, ospf
from netns.live.channel import Channel, Handles
from netns.live.delay import DelayLine
from netns.live.hosts import Host, serve
from netns.live.kinds import driver_for
from netns.live.links import Links
from netns.live.network import Network
from netns.live.processes import Processes, name_process
from netns.live.routers import Routers
from netns.live.routes import Routes
from netns.live.state import Folder
from netns.live.tables import Table, tables
from netns.run.backend import Forwarding, Options, Row
from netns.topology.plan import Impairment, Plan
from netns.topology.routing import Routing
from pimd.config.model import Config
from pimd.extensions import restart
from pimd.wire.address import Address

_MODULES_HINT = (
    "; a lab needs the modules veth, bridge, sch_ingress, cls_u32, act_mirred and sch_tbf"
)
_HINTS: dict[int | None, str] = {
    errno.EOPNOTSUPP: _MODULES_HINT,
    errno.ENOENT: _MODULES_HINT,
    errno.EMFILE: "; raise the hard limit on open files (ulimit -Hn), or add --sim",
    errno.ENOSPC: "; raise user.max_net_namespaces or free some space, or add --sim",
    errno.EPERM: "; run the lab with sudo, or add --sim",
}


class Server:
    """The supervisor. A client calls its public methods by name, through a `Channel`."""

    def __init__(self, folder: Folder, owner: Channel, *, unprivileged: bool) -> None:
        self._folder = folder
        self._owner: Channel | None = owner
        self._unprivileged = unprivileged
        self._selector = selectors.DefaultSelector()
        self._processes = Processes()

    def run(self) -> None:
        assert self._owner
        name_process(f"pimlab supervisor {self._folder.path}")
        hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
        os.chdir("/")
        signal_reader, signal_writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(signal_writer, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)  # it only wakes the loop, through the pipe
        signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
        with suppress(ConnectionError):
            _, (plan, options) = self._owner.request()  # the first call is always "build"
            outcome = _result_or_error(lambda: self._build(plan, options))
            self._owner.answer(outcome)
            if outcome is None:
                self._serve(signal_reader)

    def _build(self, plan: Plan, options: Options) -> None:
        _check_kernel(plan)
        self._plan = plan
        self._network = network = Network(plan)
        log = self._folder.path / "delay-line.log"
        self._links = Links(network, DelayLine(self._processes, log, options.seed))
        self._routes = Routes(network)
        self._routers = Routers(network, self._folder, self._processes, record=options.record)
        self._run_async = asyncio.new_event_loop().run_until_complete
        gc.disable()  # garbage collection of pyroute2's messages would take a third of the time
        self._run_async(network.add_nodes())
        self._run_async(self._links.build())
        self.set_routes(tables(plan, Routing(plan)))
        gc.enable()
        gc.collect()

    def _serve(self, signal_reader: int) -> None:
        assert self._owner
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(str(self._folder.socket))
        listener.listen()
        for source in listener, signal_reader, self._owner:
            self._selector.register(source, selectors.EVENT_READ)
        while True:
            for key, _ in self._selector.select():
                if key.fileobj is listener:
                    self._selector.register(Channel(listener.accept()[0]), selectors.EVENT_READ)
                elif isinstance(key.fileobj, Channel):
                    self._answer(key.fileobj)
                else:
                    os.read(signal_reader, 4096)
                    self._processes.reap()

    def _answer(self, client: Channel) -> None:
        try:
            name, arguments = client.request()
            client.answer(_result_or_error(lambda: getattr(self, name)(*arguments)))
        except ConnectionError:
            if client is self._owner:
                raise  # this ends `run`, and with it the lab
            self._selector.unregister(client)
            client.close()

    # The methods that clients call

    def start_routers(self) -> None:
        self._routers.start_all()
        self._folder.record_up()

    def disown(self) -> None:
        """Let the lab keep running after the client that started it disconnects."""
        self._owner = None

    def plan(self) -> Plan:
        return self._plan

    def exits(self, known: int) -> list[str]:
        """Return a message for each unexpected process exit. The first `known` are left out."""
        self._processes.reap()
        return self._processes.exits[known:]

    def update_link(self, number: int, ends: list[tuple[Impairment, bool]]) -> None:
        link = self._plan.links[number - 1]
        old_costs = [ospf.cost(self._plan, port) for port in link.ports]
        for port, (impairment, up) in zip(link.ports, ends, strict=True):
            port.impairment, port.up = impairment, up
        self._run_async(self._links.update(link))
        self._run_async(self._routes.withdraw(link.ports))
        if self._plan.unicast.igp == "ospf":
            for port, old_cost in zip(link.ports, old_costs, strict=True):
                if port.node.is_router and old_cost != ospf.cost(self._plan, port):
                    ospf.update_cost(self._plan, port, self._folder.node(port.node))

    def set_routes(self, tables_by_node: dict[str, Table]) -> None:
        for name, table in tables_by_node.items():
            self._run_async(self._routes.replace(self._plan.nodes[name], table))

    def next_hop(self, node: str, destination: Address) -> Address | None:
        return self._run_async(self._routes.next_hop(self._plan.nodes[node], destination))

    def start_router(self, router: str) -> None:
        node = self._plan.nodes[router]
        if restart.entry_hold_time(node.config):
            self._routers.stop_for_restart(node)
        if not self.is_running(router):
            self._routers.start([node])

    def stop_router(self, router: str, kill: bool) -> None:
        self._routers.stop(self._plan.nodes[router], kill=kill)

    def is_running(self, router: str) -> bool:
        return self._routers.is_running(self._plan.nodes[router])

    def reconfigure(self, router: str, config: Config) -> None:
        self._plan.nodes[router].config = config
        self._routers.reconfigure(self._plan.nodes[router])

    def show_peer(self, name: str, topic: str, group: Address | None) -> list[Row] | Row | None:
        """Run `show` for FRR or troglobit's pimd.

        The supervisor does this, because it may need to signal a PID that only the lab can see.
        """
        router = self._plan.nodes[name]
        if not self._routers.is_running(router):
            return None
        try:
            return driver_for(router).show(router, self._folder.node(router), topic, group)
        except OSError as error:
            raise LabError(f"{name}'s daemon does not answer: {error}") from None

    def kernel_table(self, router: str) -> list[Forwarding]:
        with self._network.nodes[self._plan.nodes[router]].entered():
            return mroute.read()

    def capture_socket(self, link_numbers: list[int]) -> Handles:
        links = [self._plan.links[number - 1] for number in link_numbers]
        return Handles([capture.open_socket(links).detach()])

    def hosts(self) -> Handles:
        """Fork a process for one client's senders and receivers, and return a channel to it."""
        hosts = {
            host.name: Host(self._network.nodes[host].descriptor, host.address)
            for host in self._plan.hosts
        }
        client_end, child_end = socket.socketpair()
        with child_end:
            child = self._processes.fork(
                "the hosts' process",
                self._folder.path / "hosts.log",
                lambda: serve(Channel(child_end), hosts),
                keep=[child_end.fileno(), *(host.namespace for host in hosts.values())],
            )
        # The process exits when its client disconnects. The client itself detects an earlier exit.
        child.exit_expected = True
        return Handles([client_end.detach()])

    def view(self, number: int) -> tuple[Any, ...]:
        """Return the fields of the `NodeEnvironment` of the node at this position in the plan."""
        return tuple(self._routers.environment(list(self._plan.nodes.values())[number]))

    def namespaces(self, number: int) -> Handles:
        """Return a node's network namespace, the PID namespace, and any user namespace."""
        network = os.dup(list(self._network.nodes.values())[number].descriptor)
        others = ["pid", "user"] if self._unprivileged else ["pid"]
        return Handles([network, *map(kernel.open_namespace, others)])


def _check_kernel(plan: Plan) -> None:
    """Raise LabError if the kernel cannot run the lab's third-party daemons, or lacks IPv6."""
    if plan.ipv6 and not kernel.has_ipv6():
        raise LabError("this lab needs IPv6, which this kernel lacks; add --sim")
    has_ipmr = kernel.has_multicast_routing()
    for router in plan.routers:
        if router.kind != "pimd" and not has_ipmr:
            raise LabError(
                f"{router.name}: kind {router.kind} needs a kernel with multicast routing, "
                "which this one lacks; run the lab in a virtual machine (scripts/guest)"
            )
        if router.kind != "pimd" and router.config.ipv6 and not kernel.has_ipv6_multicast_routing():
            raise LabError(
                f"{router.name}: kind {router.kind} needs a kernel with IPv6 multicast routing, "
                "which this one lacks; run the lab in a virtual machine (scripts/guest --qemu)"
            )


def _result_or_error(work: Callable[[], object]) -> object:
    """Return the result of `work`, or its failure as a LabError, so that no call ends the lab."""
    try:
        return work()
    except LabError as error:
        return error
    except (NetlinkError, OSError) as error:
        traceback.print_exc()
        code = error.code if isinstance(error, NetlinkError) else error.errno
        return LabError(f"the kernel refused a change to the lab: {error}{_HINTS.get(code, '')}")
    except Exception as error:
        traceback.print_exc()
        return LabError(f"the lab's supervisor failed, which is a bug: {error!r}")
