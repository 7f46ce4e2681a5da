"""The choice of the IP source address for a DR's Registers.

The DR has two addresses to choose from. One is its address on the source's link. The other is the
"address toward the RP", which is its address on the interface that leads to the RP.

The DR normally uses its address on the source's link. An RP that has no route back to that link
cannot answer, and its rp_filter may drop the Registers. So when no Register-Stop comes, the DR
probes: it sends a Null-Register from its address toward the RP. An RP that needs the Registers
sends no Register-Stop. So if the probe is not answered either, the Registers continue, but from the
address toward the RP.

A Register-Stop to the address toward the RP has two possible meanings: the RP does not need the
Registers, or it refuses that address (`register.senders`). To find out which, the DR tests its
address on the source's link. It sends a Null-Register from there for a group in the SSM range,
which an RP always answers with a Register-Stop (RFC 7761 4.8.1).

- If the test is answered, the RP can reach that address. The DR uses it, and ignores the
  Register-Stop to the other address.
- If the test is not answered, the DR obeys the Register-Stop. It remembers the address toward the
  RP, and uses it for later Null-Registers and for new flows.
"""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING

from pimd.wire.address import ANY, IPV4, IPV6, Address, format_address, parse_address

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow
    from pimd.core.sm.register import Register

ANSWER_TIME = 1.0  # seconds to wait for a Register-Stop, at each step
# These groups are reserved by RFC 4607, so no application uses them.
TEST_GROUPS = {IPV4: parse_address("232.0.0.0"), IPV6: parse_address("ff3e::4000:0")}
MAX_REMEMBERED = 1024  # the limit on entries in `RegisterAddresses.toward_rp`

_Key = tuple[Address, Address]  # the RP, and the DR's address on the source's link


class State(Enum):
    """Which address the Registers use, and which answer the DR waits for."""

    # Registers use the address on the source's link. The RP has not answered yet.
    SOURCE_LINK = "source-link"
    # Registers still use the address on the source's link. The probe, a Null-Register from the
    # address toward the RP, has been sent.
    PROBING = "probing"
    # The RP has answered that probe. The DR waits for the answer to its test.
    TESTING = "testing"
    # The RP has answered the test, so the address on the source's link works.
    CONFIRMED = "confirmed"
    # Registers use the address toward the RP.
    TOWARD_RP = "toward-rp"


class RegisterAddresses:
    """What all flows of a router know about the addresses that each RP can reach."""

    def __init__(self) -> None:
        # The address toward the RP, for each key whose address on the source's link got no answer.
        self.toward_rp: dict[_Key, Address] = {}
        # The `RegisterSender`s that wait for the answer to each test.
        self.tests: dict[_Key, dict[RegisterSender, None]] = {}

    def remember(self, key: _Key, address: Address) -> None:
        """Record that the RP answers this address, and not the one on the source's link."""
        self.toward_rp[key] = address
        if len(self.toward_rp) > MAX_REMEMBERED:
            del self.toward_rp[next(iter(self.toward_rp))]

    def receive_test_answer(self, rp: Address, destination: Address) -> None:
        """Handle a Register-Stop for one of `TEST_GROUPS`."""
        for sender in list(self.tests.get((rp, destination), ())):
            self.toward_rp.pop((rp, destination), None)
            sender.test_answered()


class RegisterSender:
    """The source address of one flow's Registers to one RP."""

    __slots__ = (
        "_flow",
        "_learned",
        "_pending_test",
        "_register",
        "_state",
        "_timer",
        "_toward_rp",
    )

    def __init__(self, flow: Flow, register: Register) -> None:
        self._flow = flow
        self._register = register
        self._learned = flow.tib.register_addresses
        self._pending_test: _Key | None = None  # set while a test waits for its answer
        self._timer = flow.tib.context.timers.timer(self._on_timeout)
        self._toward_rp = self._learned.toward_rp.get(self._key(), ANY)
        self._state = State.TOWARD_RP if self._toward_rp else State.SOURCE_LINK

    @property
    def address(self) -> Address:
        """The source address for the next Register."""
        if self._state is State.TOWARD_RP and self._flow.tib.interfaces.owns(self._toward_rp):
            return self._toward_rp
        return self._address_on_source_link()

    def register_sent(self) -> None:
        """Start to wait for the RP's answer to a Register that carried data."""
        if self._timer.running:
            return
        if self._state is State.SOURCE_LINK:
            self._timer.start(ANSWER_TIME)
        elif self._state is State.TOWARD_RP and self._key() in self._learned.toward_rp:
            self._start_test()  # routes may have changed since the address was remembered

    def receive_stop(self, destination: Address) -> None:
        """Handle a Register-Stop that was sent to `destination`, an address of this router.

        If the Register-Stop must be obeyed, pass it to the Register state machine.
        """
        if destination != self._toward_rp:  # the RP can reach our address on the source's link
            rp, _ = self._key()
            self._learned.toward_rp.pop((rp, destination), None)
            self.stop()
            self._state = State.SOURCE_LINK
            self._register.obey_stop()
        elif self._state is State.PROBING:
            self._state = State.TESTING
            self._start_test()
        elif self._state is State.TOWARD_RP:
            self._learned.remember(self._key(), destination)
            self._register.obey_stop()
            if not self._pending_test:
                self._start_test()

    def test_answered(self) -> None:
        """Return to the address on the source's link, which the RP has just answered."""
        self.stop()
        before, self._state = self._state, State.CONFIRMED
        if before is State.TOWARD_RP:
            self._register.restart()

    def stop(self) -> None:
        """Stop waiting for any answer."""
        self._timer.stop()
        if self._pending_test:
            waiting = self._learned.tests[self._pending_test]
            del waiting[self]
            if not waiting:
                del self._learned.tests[self._pending_test]
            self._pending_test = None

    def _start_test(self) -> None:
        """Test whether the RP can answer our address on the source's link."""
        self._pending_test = self._key()
        self._learned.tests.setdefault(self._pending_test, {})[self] = None
        test_group = TEST_GROUPS[self._flow.tib.context.family]
        self._register.send_null_register(self._address_on_source_link(), test_group)
        self._timer.start(ANSWER_TIME)

    def _on_timeout(self) -> None:
        """Take the next step, because the RP has not answered within ANSWER_TIME."""
        self.stop()
        match self._state:
            case State.SOURCE_LINK:
                if (address := self._address_toward_rp()) not in (ANY, self.address):
                    self._state, self._toward_rp = State.PROBING, address
                    self._register.send_null_register(address, self._flow.group)
                    self._timer.start(ANSWER_TIME)
            case State.PROBING:
                self._use_address_toward_rp()
            case State.TESTING:
                self._use_address_toward_rp()
                self._learned.remember(self._key(), self._toward_rp)
                self._register.obey_stop()

    def _use_address_toward_rp(self) -> None:
        flow = self._flow
        self._state = State.TOWARD_RP
        flow.tib.context.warn(
            "register-unanswered",
            "no Register-Stop has come from the RP, so Registers leave from the address toward "
            "it; check that the RP runs, and that it has a route to the source",
            source=format_address(flow.source),
            group=format_address(flow.group),
            rp=format_address(flow.star_g.rp or ANY),
            address=format_address(self._toward_rp),
        )

    def _key(self) -> _Key:
        return self._flow.star_g.rp or ANY, self._address_on_source_link()

    def _address_on_source_link(self) -> Address:
        interface = self._flow.rpf_interface
        return self._flow.tib.interfaces.routable_address(interface.index) if interface else ANY

    def _address_toward_rp(self) -> Address:
        """Return our address on the device that leads to the RP, or ANY if there is none."""
        star_g, tib = self._flow.star_g, self._flow.tib
        if tib.context.family is IPV6:  # the addresses that neighbours know are link-local
            return tib.rpf.source_toward(star_g.rp) if star_g.rp else ANY
        if interface := star_g.rpf_interface:
            peer = star_g.path.peer
            return interface.address_for(peer.address) if peer else interface.address
        route = tib.rpf.route(star_g.rp) if star_g.rp else None
        hops = route.next_hops if route else ()
        link = tib.interfaces.links.get(hops[0].interface) if hops else None
        return link.addresses[0].address if link and link.addresses else ANY
