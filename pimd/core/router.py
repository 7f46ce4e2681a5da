"""A whole router, with no I/O.

Its owner feeds it packets, devices, route changes, upcalls and time. After any batch of those, the
owner carries out what `drain` returns, in order, and calls `advance` again by `deadline`.
"""

from collections.abc import Mapping, Sequence
from random import Random

from pimd.config.model import Config
from pimd.core import intake, shared_links
from pimd.core.context import Context
from pimd.core.extension import Extension
from pimd.core.interfaces import Interface, Interfaces, Peer
from pimd.core.io import Clock, Link, Meter, Output, Rib, Upcall
from pimd.core.membership import Membership
from pimd.core.neighbors import Neighbor
from pimd.core.rp.bsr import Bsr
from pimd.core.rpf import Rpf
from pimd.core.sm import data
from pimd.core.sm.tib import Tib
from pimd.wire.address import EVERYTHING, Address, Prefix
from pimd.wire.pim import CAPABILITIES

TIMERS_PER_TURN = 2000  # so that a mass refresh lets packets in between


class Router:
    def __init__(
        self,
        config: Config,
        *,
        clock: Clock,
        rng: Random,
        rib: Rib,
        meter: Meter,
        extensions: Sequence[Extension] = (),
    ) -> None:
        self.context = Context(config, clock, rng)
        self.hooks = self.context.hooks
        self.interfaces = Interfaces(self.context, _Wiring(self))
        self.rpf = Rpf(self.interfaces, rib)
        self.tib = Tib(self.context, self.interfaces, self.rpf, meter)
        self.bsr = Bsr(self.context, self.interfaces, self.rpf, self.tib.rp_set)
        self._use(extensions)

    def link_changed(self, link: Link) -> None:
        """A device, configured or not, has appeared or changed."""
        self._update_link(link.index, link)

    def link_removed(self, index: int) -> None:
        self._update_link(index, None)

    def routes_changed(self, prefix: Prefix = EVERYTHING) -> None:
        """The RIB's answers for addresses in the prefix may differ now."""
        self.rpf.routes_changed(prefix)

    def local_members_changed(self, index: int, members: Mapping[Address, Membership]) -> None:
        """These are the groups that programs on this machine have joined on an interface."""
        if interface := self.interfaces.get(index):
            interface.members.set_local(members)

    def receive(self, interface: int, packet: bytes) -> None:
        """A whole IP packet that carries PIM or IGMP."""
        self.tib.review()
        intake.receive(self, interface, packet)

    def upcall(self, upcall: Upcall) -> None:
        self.tib.settle()
        data.upcall(self.tib, upcall)

    def command(self, command: object) -> bool:
        """Offer it to the extensions: False if none takes it, ValueError if one refuses."""
        return any(extension.command(command) for extension in self.hooks.all)

    def advance(self) -> None:
        """Run the timers that are due."""
        now = self.context.now()
        for _ in range(TIMERS_PER_TURN):
            self.tib.review()
            if not self.context.timers.fire(now):
                break

    def deadline(self) -> float | None:
        """When `advance` is next due. Ask after `drain`."""
        return self.context.timers.deadline()

    def drain(self) -> list[Output]:
        self.tib.settle()
        self.tib.outbox.flush()
        outputs, self.context.outputs = self.context.outputs, []
        if self.interfaces.shared_links:
            return [shared_links.once_per_link(self.interfaces, output) for output in outputs]
        return outputs

    def reconfigure(self, config: Config, extensions: Sequence[Extension] | None = None) -> None:
        """Take new settings, and perhaps other extensions. Other state is left as it is."""
        self.context.config = config
        if extensions is not None:
            self._use(extensions)
        self.interfaces.reconfigure()
        self.tib.reconfigure()
        self.bsr.reconfigure()
        for extension in self.hooks.all:
            extension.reconfigure()

    def stop(self) -> None:
        """Leave the trees, say goodbye and empty the plane. One last `drain` follows."""
        self._use(())
        self.bsr.stop()
        self.tib.stop()
        self.interfaces.stop()

    def rp(self, group: Address) -> Address | None:
        return self.tib.rp(group)

    def _use(self, extensions: Sequence[Extension]) -> None:
        before = self.hooks.all
        for extension in reversed(before):
            if extension not in extensions:
                extension.stop()
        self.hooks.use(extensions)
        for extension in extensions:
            extension.router = self
        for extension in extensions:
            if extension not in before:
                extension.start(self)

    def _update_link(self, index: int, link: Link | None) -> None:
        if self.interfaces.links.get(index) == link:
            return
        addresses = self.interfaces.update(index, link)
        for address in sorted(addresses):
            self.rpf.routes_changed(Prefix.of(address))
        if addresses:
            self.bsr.reconfigure()


class _Wiring:
    """Carries what happens on the interfaces to the parts that depend on it."""

    def __init__(self, router: Router) -> None:
        self._router = router

    def interface_changed(self, interface: Interface) -> None:
        self._router.rpf.interface_changed(interface)
        for extension in self._router.hooks.all:
            extension.interface_changed(interface)

    def interface_stopped(self, interface: Interface) -> None:
        self.interface_changed(interface)
        self._router.tib.interface_stopped(interface)

    def neighbor_up(self, neighbor: Neighbor, restarted: bool) -> None:
        self.neighbor_changed(neighbor, fresh=True)
        if restarted:
            self._router.tib.neighbor_lost_state(Peer(neighbor.interface, neighbor.address))
        self._router.bsr.neighbor_up(neighbor)

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool = False) -> None:
        if neighbor.interface.neighbors.get(neighbor.address):
            self._router.interfaces.neighbor_changed(neighbor)
        self._router.rpf.interface_changed(neighbor.interface)
        for extension in self._router.hooks.all:
            extension.neighbor_changed(neighbor, fresh)

    def neighbor_down(self, neighbor: Neighbor) -> None:
        self.neighbor_changed(neighbor)
        self._router.tib.neighbor_lost_state(Peer(neighbor.interface, neighbor.address))

    def dr_changed(self, interface: Interface) -> None:
        self._router.tib.dr_changed(interface)

    def members_changed(self, interface: Interface, group: Address, now: Membership) -> None:
        for extension in self._router.hooks.local_members:
            now = extension.local_members(interface, group, now)
        self._router.tib.set_members(interface, group, now)

    def hello_options(self, interface: Interface) -> tuple[tuple[int, bytes], ...]:
        hooks = self._router.hooks
        bits = sum(extension.capability for extension in hooks.all)
        own = (option for e in hooks.hello_options for option in e.hello_options(interface))
        return (*([(CAPABILITIES, bits.to_bytes(4))] if bits else ()), *own)
