"""`Router`: one complete PIM-SM router, without any I/O.

The caller (the daemon or the simulator) passes in packets, link changes, route changes and upcalls.
After each batch of inputs, it calls `drain` and carries out the returned outputs in order. It calls
`advance` no later than the time that `deadline` returns.
"""

from collections.abc import Callable, Mapping, Sequence
from random import Random

from pimd.config.families import for_family
from pimd.config.model import Config
from pimd.core import intake, shared_links
from pimd.core.context import Context
from pimd.core.extension import Extension
from pimd.core.interfaces import Interface, Interfaces, Peer
from pimd.core.io import Clock, DriverRequest, Link, Meter, Output, Rib, Upcall
from pimd.core.membership import Membership
from pimd.core.neighbors import Neighbor
from pimd.core.rp.bsr import Bsr
from pimd.core.rpf import Rpf
from pimd.core.shared import Shared
from pimd.core.sm import data
from pimd.core.sm.tib import Tib
from pimd.wire.address import IPV4, Address, Family, Prefix
from pimd.wire.pim import CAPABILITIES

# The most timers that one call of `advance` runs. When many are due at once, the caller can still
# read packets between two calls.
MAX_TIMERS_PER_ADVANCE = 2000


class Router:
    """Creates the parts of a router, and passes each input to the part that handles it.

    A router serves one address family. Its inputs must have only addresses of that family.

    `tib` is the Tree Information Base of RFC 7761 4.1, which holds all (*,G) and (S,G) state.
    `clock` returns the time, `rib` looks up a unicast route, and `meter` reads the counters of a
    forwarding entry. `io` defines their types.

    A daemon has one router for each VRF and address family. They all get the same `shared`, which
    holds their common state. Through that state, an input to one router can queue outputs or start
    timers in another router. The other router's `wake` function is then called. Once the input is
    handled, the caller must `drain` that other router too, and read its `deadline` again.
    """

    def __init__(
        self,
        config: Config,
        *,
        clock: Clock,
        rng: Random,
        rib: Rib,
        meter: Meter,
        extensions: Sequence[Extension] = (),
        family: Family = IPV4,
        shared: Shared | None = None,
        wake: Callable[[], object] = lambda: None,
    ) -> None:
        self.family = family
        self.shared = shared or Shared()
        self.wake = wake
        self.context = Context(config, clock, rng, family)
        self.hooks = self.context.hooks
        self.interfaces = Interfaces(self.context, _InterfaceListener(self))
        self.rpf = Rpf(self.interfaces, rib)
        self.context.source_toward = self.rpf.source_toward
        self.tib = Tib(self.context, self.interfaces, self.rpf, meter)
        self.bsr = Bsr(self.context, self.interfaces, self.rpf, self.tib.rp_set)
        self._set_extensions(extensions)

    def link_changed(self, link: Link) -> None:
        """Report that a network device has appeared or changed.

        The device need not be configured for PIM.
        """
        self._update_link(link.index, link)

    def link_removed(self, index: int) -> None:
        self._update_link(index, None)

    def routes_changed(self, prefix: Prefix | None = None) -> None:
        """Report that the unicast routes within `prefix`, or all routes, may have changed."""
        self.rpf.routes_changed(prefix or self.family.everything)

    def local_members_changed(self, index: int, members: Mapping[Address, Membership]) -> None:
        """Set the groups that programs on this machine have joined on an interface."""
        if interface := self.interfaces.get(index):
            interface.members.set_local(members)

    def receive(self, interface: int, packet: bytes) -> None:
        """Process a received PIM, IGMP or MLD packet, which begins with its IP header."""
        self.tib.review()  # the state machines must first react to the earlier inputs
        intake.receive(self, interface, packet)

    def upcall(self, upcall: Upcall) -> None:
        """Process the forwarding plane's report about a data packet."""
        self.tib.settle()
        data.upcall(self.tib, upcall)

    def command(self, command: object) -> bool:
        """Pass a command to the extensions, and return whether one of them handled it.

        An extension that refuses the command raises ValueError.
        """
        return any(extension.command(command) for extension in self.hooks.all)

    def advance(self) -> None:
        """Run the timers that are due."""
        now = self.context.now()
        for _ in range(MAX_TIMERS_PER_ADVANCE):
            self.tib.review()
            if not self.context.timers.fire(now):
                break

    def deadline(self) -> float | None:
        """Return the time at which `advance` must next be called, or None. Call `drain` first."""
        return self.context.timers.deadline()

    def drain(self) -> list[Output]:
        """Finish processing all inputs, and return the queued outputs in order."""
        self.tib.settle()
        self.tib.outbox.flush()
        outputs, self.context.outputs = self.context.outputs, []
        if self.interfaces.has_child_devices:
            return [shared_links.once_per_link(self.interfaces, output) for output in outputs]
        return outputs

    def reconfigure(self, config: Config, extensions: Sequence[Extension] | None = None) -> None:
        """Apply a new configuration and, if given, a new list of extensions.

        State that the change does not affect is kept.
        """
        self.context.config = for_family(config, self.family)
        if extensions is not None:
            self._set_extensions(extensions)
        self.interfaces.reconfigure()
        self.tib.reconfigure()
        self.bsr.reconfigure()
        for extension in self.hooks.all:
            extension.reconfigure()

    def stop(self) -> None:
        """Prune all trees, remove all forwarding entries, and send Hellos with holdtime 0.

        The caller must then call `drain` once more.
        """
        self._set_extensions(())
        self.bsr.stop()
        self.tib.stop()
        self.interfaces.stop()

    def stop_extensions(self) -> list[Output]:
        """Stop only the extensions, and return their last requests to their drivers.

        Call this in place of `stop` if another daemon will take over. The router prunes nothing,
        and must not be used afterwards.
        """
        self._set_extensions(())
        return [output for output in self.context.outputs if isinstance(output, DriverRequest)]

    def rp(self, group: Address) -> Address | None:
        """Return RP(G), or None if the group has no RP."""
        return self.tib.rp(group)

    def _set_extensions(self, extensions: Sequence[Extension]) -> None:
        """Stop the extensions that are not in the list, and start those that are new in it."""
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
        """Store a device's new state (None if it was removed), and handle its changed addresses."""
        if self.interfaces.links.get(index) == link:
            return
        addresses = self.interfaces.update(index, link)
        for address in sorted(addresses):
            self.rpf.routes_changed(Prefix.of(address))
        if addresses:
            self.bsr.reconfigure()


class _InterfaceListener:
    """Passes changes of interfaces, neighbours and members to the TIB, RPF, BSR and extensions."""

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
        if neighbor.interface.neighbors.get(neighbor.address):  # it has not been removed
            self._router.interfaces.neighbor_changed(neighbor)
        self._router.rpf.interface_changed(neighbor.interface)
        for extension in self._router.hooks.all:
            extension.neighbor_changed(neighbor, fresh)

    def neighbor_down(self, neighbor: Neighbor) -> None:
        self.neighbor_changed(neighbor)
        self._router.tib.neighbor_lost_state(Peer(neighbor.interface, neighbor.address))

    def dr_changed(self, interface: Interface) -> None:
        self._router.tib.dr_changed(interface)

    def members_changed(self, interface: Interface, group: Address, membership: Membership) -> None:
        for extension in self._router.hooks.local_members:
            membership = extension.local_members(interface, group, membership)
        self._router.tib.set_members(interface, group, membership)

    def hello_options(self, interface: Interface) -> tuple[tuple[int, bytes], ...]:
        """Return the Hello options of the extensions, beginning with the Capabilities option."""
        hooks = self._router.hooks
        capabilities = sum(extension.capability for extension in hooks.all)
        options = [(CAPABILITIES, capabilities.to_bytes(4))] if capabilities else []
        for extension in hooks.hello_options:
            options += extension.hello_options(interface)
        return tuple(options)
