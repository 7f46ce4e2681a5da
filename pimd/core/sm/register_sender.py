"""The IP source address of a DR's Registers.

It is the DR's address on the source's link. An RP that has no route back to that link cannot
answer, and its rp_filter may drop the Registers. So when no Register-Stop comes, the DR sends a
Null-Register from its address toward the RP, which the RP is more likely to have a route to:

- If the RP answers that one, it either refuses the address (`register.senders`) or has no
  receivers. The Registers keep their address, and the DR asks again later.
- If the RP does not answer, the Registers go on from the new address.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import TYPE_CHECKING

from pimd.wire.address import ANY, Address, format_address

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow

ANSWER_TIME = 1.0  # seconds to wait for a Register-Stop, at each of the two steps


class State(Enum):
    SOURCE_LINK = "source-link"
    PROBING = "probing"
    TOWARD_RP = "toward-rp"


class RegisterSender:
    __slots__ = ("_flow", "_probe", "_state", "_timer", "_toward_rp")

    def __init__(self, flow: Flow, probe: Callable[[Address], None]) -> None:
        """`probe` sends a Null-Register from an address."""
        self._flow = flow
        self._probe = probe
        self._state = State.SOURCE_LINK
        self._toward_rp = ANY
        self._timer = flow.tib.context.timers.timer(self._on_silence)

    @property
    def address(self) -> Address:
        if self._state is State.TOWARD_RP and self._flow.tib.interfaces.owns(self._toward_rp):
            return self._toward_rp
        interface = self._flow.path.interface
        return interface.address if interface else ANY

    def register_sent(self) -> None:
        if self._state is State.SOURCE_LINK and not self._timer.running:
            self._timer.start(ANSWER_TIME)

    def absorbs_stop(self, destination: Address) -> bool:
        """Whether a Register-Stop only answers the address toward the RP, and so stops nothing."""
        if destination != self._toward_rp:
            return False
        self._state = State.SOURCE_LINK
        self._timer.start(self._flow.tib.context.config.timers.register_probe_time)
        return True

    def reset(self) -> None:
        self._timer.stop()
        self._state, self._toward_rp = State.SOURCE_LINK, ANY

    def _on_silence(self) -> None:
        flow = self._flow
        if self._state is State.PROBING:
            flow.tib.context.warn(
                "register-unanswered",
                "no Register-Stop has come from the RP, so Registers leave from the address toward "
                "it; check that the RP runs, and that it has a route to the source",
                source=format_address(flow.source),
                group=format_address(flow.group),
                rp=format_address(flow.star_g.rp or ANY),
                address=format_address(self._toward_rp),
            )
            self._state = State.TOWARD_RP
        elif (address := self._address_toward_rp()) not in (ANY, self.address):
            self._state, self._toward_rp = State.PROBING, address
            self._probe(address)
            self._timer.start(ANSWER_TIME)

    def _address_toward_rp(self) -> Address:
        star_g, tib = self._flow.star_g, self._flow.tib
        if star_g.path.interface:
            return star_g.path.interface.address
        route = tib.rpf.route(star_g.rp) if star_g.rp else None
        hops = route.next_hops if route else ()
        link = tib.interfaces.links.get(hops[0].interface) if hops else None
        return link.addresses[0].address if link and link.addresses else ANY
