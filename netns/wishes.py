"""What `join` steps ask for beyond membership, as commands to the hosts' routers.

Where several hosts of one router ask, the strictest holds.
"""

from contextlib import suppress

from netns.backend import Backend
from netns.errors import LabError
from netns.topology.plan import Node
from netns.topology.steps import Join
from pimd.config.model import Requirement
from pimd.wire.address import Address

Flow = tuple[Address | None, Address]  # source and group


class Wishes:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._nodes = backend.plan.nodes
        self._joins: dict[tuple[str, Flow], Join] = {}

    def joined(self, step: Join) -> None:
        flow = None if step.source is None else self._nodes[step.source].address, step.group
        if step.reserve or (step.max_delay, step.min_rate, step.max_loss) != (None, None, None):
            self._joins[step.host, flow] = step
            self._tell_routers(step.host, flow)
        else:
            self.left(step.host, flow)

    def left(self, host: str, flow: Flow) -> None:
        if self._joins.pop((host, flow), None):
            self._tell_routers(host, flow)

    def repeat(self, router: Node) -> None:
        """A daemon that has just started, or turned an extension on, knows of none."""
        for host, flow in self._joins:
            if router in self._routers(host):
                self._tell(router, flow)

    def _routers(self, host: str) -> list[Node]:
        return [port.node for port in self._nodes[host].ports[0].peers if port.node.kind == "pimd"]

    def _tell_routers(self, host: str, flow: Flow) -> None:
        for router in self._routers(host):
            self._tell(router, flow)

    def _tell(self, router: Node, flow: Flow) -> None:
        if not self._backend.is_running(router):
            return
        steps = [s for (h, f), s in self._joins.items() if f == flow and router in self._routers(h)]

        def given(key: str) -> list[float]:
            return [getattr(step, key) for step in steps if getattr(step, key) is not None]

        config, (source, group) = router.config, flow
        if config.qos.enabled and given("reserve"):
            self._backend.reserve(router, source, group, max(given("reserve")))
        elif config.qos.enabled:
            with suppress(LabError):  # nothing was requested
                self._backend.reserve(router, source, group, 0)
        if config.spt.policy == "coordinated" and not config.is_ssm(group):
            requirement = Requirement(
                group=group,
                source=source,
                max_delay=min(given("max_delay"), default=None),
                min_rate=max(given("min_rate"), default=None),
                max_loss=min(given("max_loss"), default=None),
            )
            self._backend.require(router, requirement)
