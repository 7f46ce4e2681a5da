"""Announces the sources that are active at this RP (RFC 3618 5.1, 5.2 and 8).

A source is announced at once when it is new, and then once in each SA-Advertisement-Period. To
spread those messages over time, the period is divided into `PARTS` equal parts, and each source is
announced in one of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from pimd.core.sm import rendezvous
from pimd.core.sm.flow import Flow
from pimd.core.sm.tib import Tib
from pimd.extensions.msdp import codec
from pimd.extensions.msdp.codec import SourceGroup
from pimd.extensions.msdp.flooding import Flooding
from pimd.extensions.msdp.settings import MsdpSettings, permits
from pimd.wire.address import ANY, Address, passes

PARTS = 10


@dataclass(slots=True)
class _Source:
    """One source that we announce."""

    part: int
    # The time until which the last Register keeps the source active. The flow's Keepalive Timer
    # cannot be used for this, because received SAs also extend that timer.
    registered_until: float = 0.0
    announced: bool = False


class Origin:
    """This RP's sources: those that have registered with it, and those whose DR it is."""

    def __init__(self, tib: Tib, flooding: Flooding) -> None:
        self._context = tib.context
        self._flooding = flooding
        self._sources: dict[Flow, _Source] = {}
        self._parts: list[dict[Flow, None]] = [{} for _ in range(PARTS)]
        self._added = self._next_part = 0
        self._timer = self._context.timers.timer(self._advertise)  # the SA-Advertisement-Timer

    @property
    def _settings(self) -> MsdpSettings:
        return MsdpSettings.of(self._context.config)

    @property
    def address(self) -> Address:
        """The RP Address in our SAs.

        It must not be an anycast address. With one, our SAs would fail the peer-RPF check at the
        other members of the Anycast-RP set.
        """
        return self._settings.address or ANY

    def __iter__(self) -> Iterator[SourceGroup]:
        return (SourceGroup(f.source, f.group) for f in self._sources if self.announces(f))

    def announces(self, flow: Flow) -> bool:
        """Whether the source is active at this RP, and passes `msdp.originate`."""
        return self.is_active(flow) and permits(self._settings.originate, flow.source, flow.group)

    def is_active(self, flow: Flow) -> bool:
        source = self._sources.get(flow)
        if source is None or not flow.star_g.i_am_rp or self._is_in_other_domain(flow.source):
            return False
        return source.registered_until > self._context.now() or rendezvous.is_own_source(flow)

    def register_received(self, flow: Flow, packet: bytes) -> None:
        """Record a Register. `packet` is the data that a first SA may carry, and can be empty."""
        source = self._add(flow)
        period = rendezvous.rp_keepalive_period(self._context.config.timers)
        source.registered_until = self._context.now() + period
        self.announce(flow, packet)

    def add_own_source(self, flow: Flow) -> bool:
        """Record a source whose DR we are. Return whether its first SA waits for a packet."""
        source = self._add(flow)
        if not self._settings.encapsulate:
            self.announce(flow, b"")
        return not source.announced

    def announce(self, flow: Flow, packet: bytes) -> None:
        """Send a source's first SA, unless that has been done."""
        source = self._sources.get(flow)
        if source and not source.announced:
            source.announced = True
            if self._settings.encapsulate:
                flow.mark_changed()  # the plane need not pass us further packets
            if self.announces(flow):
                entries = [SourceGroup(flow.source, flow.group)]
                data = packet if self._settings.encapsulate else b""
                self._flooding.flood(self.address, entries, packet=data)

    def remove(self, flow: Flow) -> None:
        if source := self._sources.pop(flow, None):
            del self._parts[source.part][flow]

    def close(self) -> None:
        self._timer.stop()

    def _is_in_other_domain(self, source: Address) -> bool:
        """Whether the source is outside `interdomain.networks`, so that its packets came by BGMP.

        A border router sends Registers for such sources too, but we do not announce them (RFC 3618
        6). The result is False if `interdomain.networks` is empty.
        """
        domains = getattr(self._context.config, "interdomain", None)  # it may not be installed
        return not passes(source, (domains and domains.networks) or None)

    def _add(self, flow: Flow) -> _Source:
        if flow not in self._sources:
            # New sources go into the same part until they fill one message, and then into the next.
            part = self._added // codec.MAX_ENTRIES % PARTS
            self._added += 1
            self._sources[flow], self._parts[part][flow] = _Source(part), None
            self._timer.at_most(self._settings.sa_advertisement_period / PARTS)
        return self._sources[flow]

    def _advertise(self) -> None:
        """Send the periodic SAs of one part, and forget its sources that have ended."""
        flows = self._parts[self._next_part]
        self._next_part = (self._next_part + 1) % PARTS
        for flow in [flow for flow in flows if not self.is_active(flow)]:
            self.remove(flow)
        entries = [SourceGroup(flow.source, flow.group) for flow in flows if self.announces(flow)]
        self._flooding.flood(self.address, entries)
        if self._sources:
            self._timer.start(self._settings.sa_advertisement_period / PARTS)
