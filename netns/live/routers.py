"""Starts and stops the daemons of a lab's routers. This code runs in the supervisor."""

import os
import signal
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from netns.errors import LabError
from netns.live import frr, kernel, ospf
from netns.live.driver import Program
from netns.live.enter import NodeEnvironment
from netns.live.kinds import driver_for
from netns.live.network import Network
from netns.live.processes import Child, Processes
from netns.live.state import Folder
from netns.topology.plan import Node

STOP_GRACE_PERIOD = 5.0  # seconds from SIGTERM to SIGKILL
START_TIMEOUT = 120.0  # seconds; it is long because a large lab starts many programs at once


class Routers:
    """The daemons of all routers: the PIM daemons, and zebra and ospfd where they are needed."""

    def __init__(
        self, network: Network, folder: Folder, processes: Processes, *, record: bool
    ) -> None:
        self._network = network
        self._plan = network.plan
        self._folder = folder
        self._processes = processes
        self._record = record
        self._daemons: dict[Node, list[Child]] = {}

    def start_all(self) -> None:
        """Start zebra, then OSPF, then the PIM daemons. Each stage waits until it is ready."""
        routers = self._plan.routers
        for router in routers:
            directory = self._folder.node(router)
            directory.mkdir(parents=True)
            if self._has_fixed_paths(router):
                frr.create_files(directory)
        # Start zebra first. If another FRR daemon cannot reach zebra, it waits 10 s to try again.
        with_zebra = [router for router in routers if self._has_zebra(router)]
        for router in with_zebra:
            self._spawn(router, frr.zebra(router, self._folder.node(router)))
        self._wait_until_ready(
            with_zebra, "zebra", lambda _, directory: frr.is_listening(directory, "zebra")
        )
        if self._plan.unicast.igp == "ospf":
            for router in routers:
                self._spawn(router, ospf.program(self._plan, router, self._folder.node(router)))
            self._wait_until_ready(
                routers, "ospfd", lambda _, directory: frr.is_listening(directory, "ospfd")
            )
            convergence = ospf.Convergence(self._plan)
            self._wait_until_ready(routers, "OSPF", convergence.has_converged)
        self.start(routers)

    def start(self, routers: list[Node]) -> None:
        for router in routers:
            driver, directory = driver_for(router), self._folder.node(router)
            driver.configure(router, directory)
            programs = driver.programs(router, directory, record=self._record)
            self._daemons[router] = [self._spawn(router, program) for program in programs]
        self._wait_until_ready(
            routers,
            "daemon",
            lambda router, directory: driver_for(router).is_ready(router, directory),
        )

    def stop(self, router: Node, *, kill: bool) -> None:
        for child in self._daemons[router]:
            self._processes.terminate(child, grace=0 if kill else STOP_GRACE_PERIOD)

    def stop_for_restart(self, router: Node) -> None:
        """End a running pimd with SIGUSR1, as `systemctl restart` does."""
        for child in filter(self._processes.is_running, self._daemons.get(router, ())):
            child.exit_expected = True
            pidfd = os.pidfd_open(child.pid)
            signal.pidfd_send_signal(pidfd, signal.SIGUSR1)
            kernel.has_ended(pidfd, STOP_GRACE_PERIOD)
            os.close(pidfd)
            self._processes.terminate(child, grace=0)

    def is_running(self, router: Node) -> bool:
        return any(map(self._processes.is_running, self._daemons.get(router, ())))

    def reconfigure(self, router: Node) -> None:
        driver, directory = driver_for(router), self._folder.node(router)
        driver.configure(router, directory)
        if self.is_running(router) and not driver.reload(router, directory):
            self.stop(router, kill=False)
            self.start([router])

    def environment(self, node: Node) -> NodeEnvironment:
        """Return the environment variables and bind mounts for a node's processes."""
        directory = self._folder.node(node)
        bind_mounts = []
        if node.is_router and self._has_fixed_paths(node):
            bind_mounts = frr.bind_mounts(directory)
            # The mounts above may hide the router's own directory, so mount it again.
            if self._folder.path.is_relative_to("/run") or self._folder.path.is_relative_to("/var"):
                bind_mounts.append((str(directory), str(directory)))
        return NodeEnvironment({"PIMD_SOCKET": str(directory / "pimd.sock")}, bind_mounts)

    def _has_zebra(self, router: Node) -> bool:
        return router.kind == "frr" or self._plan.unicast.igp == "ospf"

    def _has_fixed_paths(self, router: Node) -> bool:
        """Return whether the router runs a third-party daemon, which uses paths such as /run."""
        return router.kind != "pimd" or self._has_zebra(router)

    def _spawn(self, router: Node, program: Program) -> Child:
        namespace, environment = self._network.nodes[router].descriptor, self.environment(router)

        def run() -> object:
            kernel.setns(namespace, kernel.NET)
            environment.apply()
            return program.run()

        log = self._folder.node(router) / f"{program.name}.log"
        return self._processes.fork(f"{program.name} in {router.name}", log, run, keep=[namespace])

    def _wait_until_ready(
        self, routers: Iterable[Node], what: str, ready: Callable[[Node, Path], bool]
    ) -> None:
        """Wait until `ready` is true for each router. Raise LabError on an exit or a timeout."""
        deadline, earlier_exits = time.monotonic() + START_TIMEOUT, len(self._processes.exits)
        for router in routers:
            while not ready(router, self._folder.node(router)):
                self._processes.reap()
                if exits := self._processes.exits[earlier_exits:]:
                    del self._processes.exits[earlier_exits:]  # so that they are not reported twice
                    raise LabError(exits[0])
                if time.monotonic() > deadline:
                    raise LabError(f"{router.name}: {what} is not ready after {START_TIMEOUT:g} s")
                time.sleep(0.02)
