"""Sends the reservations and quality requirements of `join` steps to the hosts' routers.

A reservation is a step's `reserve`. A requirement is its `max_delay`, `min_rate` and `max_loss`.
If several hosts of one router have requirements for a flow, the strictest value applies.
"""

from contextlib import suppress

from netns.errors import LabError
from netns.run.backend import Backend
from netns.topology.plan import Node
from netns.topology.steps import Join
from pimd.config.families import families
from pimd.extensions.qos.settings import QosSettings
from pimd.extensions.switching.settings import Requirement, SwitchingSettings
from pimd.wire.address import Address, family_of

Flow = tuple[Address | None, Address]  # source and group


class JoinRequirements:
    """The current joins that have a reservation or a requirement."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._nodes = backend.plan.nodes
        self._joins: dict[tuple[str, Flow], Join] = {}  # by the host's name and the flow

    def joined(self, step: Join) -> None:
        source = None if step.source is None else self._nodes[step.source].address_for(step.group)
        flow = source, step.group
        if step.reserve or (step.max_delay, step.min_rate, step.max_loss) != (None, None, None):
            self._joins[step.host, flow] = step
            self._send_to_routers(step.host, flow)
        else:
            self.left(step.host, flow)

    def left(self, host: str, flow: Flow) -> None:
        if self._joins.pop((host, flow), None):
            self._send_to_routers(host, flow)

    def resend(self, router: Node) -> None:
        """Send a router its requirements again, after it has restarted or been reconfigured."""
        for host, flow in self._joins:
            if router in self._routers(host):
                self._send_to(router, flow)

    def _routers(self, host: str) -> list[Node]:
        """Return the pimd routers on the host's link."""
        return [port.node for port in self._nodes[host].ports[0].peers if port.node.kind == "pimd"]

    def _send_to_routers(self, host: str, flow: Flow) -> None:
        for router in self._routers(host):
            self._send_to(router, flow)

    def _send_to(self, router: Node, flow: Flow) -> None:
        """Send a router the strictest values that its hosts currently request for a flow."""
        config, (source, group) = router.config, flow
        if not self._backend.is_running(router) or family_of(group) not in families(config):
            return
        steps = [
            step
            for (host, joined_flow), step in self._joins.items()
            if joined_flow == flow and router in self._routers(host)
        ]

        def values_of(key: str) -> list[float]:
            return [getattr(step, key) for step in steps if getattr(step, key) is not None]

        if QosSettings.of(config).enabled and values_of("reserve"):
            self._backend.reserve(router, source, group, max(values_of("reserve")))
        elif QosSettings.of(config).enabled:
            with suppress(LabError):  # there was no reservation to release
                self._backend.reserve(router, source, group, 0)
        if SwitchingSettings.of(config).policy == "coordinated" and not config.is_ssm(group):
            requirement = Requirement(
                group=group,
                source=source,
                max_delay=min(values_of("max_delay"), default=None),
                min_rate=max(values_of("min_rate"), default=None),
                max_loss=min(values_of("max_loss"), default=None),
            )
            self._backend.require(router, requirement)
