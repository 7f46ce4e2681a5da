"""Starts and stops the programs of a lab's routers, in the keeper."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path

from netns.errors import LabError
from netns.live import frr, kernel, ospf
from netns.live.enter import View
from netns.live.kinds import Program, kind_of
from netns.live.network import Network
from netns.live.processes import Child, Processes
from netns.live.state import Folder
from netns.topology.plan import Node

GRACE = 5.0  # seconds from SIGTERM to SIGKILL
PATIENCE = 120.0  # seconds for a program to start, on a machine that is starting many


class Routers:
    def __init__(
        self, network: Network, folder: Folder, processes: Processes, *, record: bool
    ) -> None:
        self._network = network
        self._plan = network.plan
        self._folder = folder
        self._processes = processes
        self._record = record
        self._daemons: dict[Node, Child] = {}

    def start_all(self) -> None:
        routers = self._plan.routers
        for router in routers:
            home = self._folder.node(router)
            home.mkdir(parents=True)
            if self._has_fixed_paths(router):
                frr.furnish(home)
        # FRR's other daemons would wait ten seconds to try zebra a second time.
        zebras = [router for router in routers if self._has_zebra(router)]
        for router in zebras:
            self._spawn(router, frr.zebra(router, self._folder.node(router)))
        self._await(zebras, "zebra", lambda _, home: frr.is_listening(home, "zebra"))
        if self._plan.unicast.igp == "ospf":
            for router in routers:
                self._spawn(router, ospf.program(self._plan, router, self._folder.node(router)))
            self._await(routers, "ospfd", lambda _, home: frr.is_listening(home, "ospfd"))
            convergence = ospf.Convergence(self._plan)
            self._await(routers, "OSPF", convergence.has_reached)
        self.start(routers)

    def start(self, routers: list[Node]) -> None:
        for router in routers:
            kind, home = kind_of(router), self._folder.node(router)
            kind.configure(router, home)
            self._daemons[router] = self._spawn(router, kind.program(home, record=self._record))
        self._await(routers, "daemon", lambda router, home: kind_of(router).answers(router, home))

    def stop(self, router: Node, *, kill: bool) -> None:
        self._processes.end(self._daemons[router], grace=0 if kill else GRACE)

    def is_running(self, router: Node) -> bool:
        return self._processes.is_running(self._daemons.get(router))

    def reconfigure(self, router: Node) -> None:
        kind, home = kind_of(router), self._folder.node(router)
        kind.configure(router, home)
        if self.is_running(router) and not kind.reload(router, home):
            self.stop(router, kill=False)
            self.start([router])

    def view(self, node: Node) -> View:
        home = self._folder.node(node)
        stand_ins = []
        if node.is_router and self._has_fixed_paths(node):
            stand_ins = frr.stand_ins(home)
            if self._folder.path.is_relative_to("/run") or self._folder.path.is_relative_to("/var"):
                stand_ins.append((str(home), str(home)))
        return View({"PIMD_SOCKET": str(home / "pimd.sock")}, stand_ins)

    def _has_zebra(self, router: Node) -> bool:
        return router.kind == "frr" or self._plan.unicast.igp == "ospf"

    def _has_fixed_paths(self, router: Node) -> bool:
        return router.kind != "pimd" or self._has_zebra(router)

    def _spawn(self, router: Node, program: Program) -> Child:
        namespace, view = self._network.nodes[router].descriptor, self.view(router)

        def run() -> object:
            kernel.setns(namespace, kernel.NET)
            view.adopt()
            return program.run()

        log = self._folder.node(router) / f"{program.name}.log"
        return self._processes.fork(f"{program.name} in {router.name}", log, run, keep=[namespace])

    def _await(
        self, routers: Iterable[Node], what: str, ready: Callable[[Node, Path], bool]
    ) -> None:
        deadline, known = time.monotonic() + PATIENCE, len(self._processes.deaths)
        for router in routers:
            while not ready(router, self._folder.node(router)):
                self._processes.reap()
                if deaths := self._processes.deaths[known:]:
                    del self._processes.deaths[known:]
                    raise LabError(deaths[0])
                if time.monotonic() > deadline:
                    raise LabError(f"{router.name}: {what} is not ready after {PATIENCE:g} s")
                time.sleep(0.02)
