"""The session machine and BGP, with the test as the peers."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pimd.config.extended import interface_type
from pimd.config.file import config_from
from pimd.extensions.interdomain import bgmp, bgp
from pimd.extensions.interdomain.extension import Interdomain as Extension
from pimd.extensions.interdomain.framing import Keepalive, Notification, Open
from pimd.extensions.interdomain.settings import InterdomainSettings, PeerSettings
from pimd.extensions.tcp import Tcp, TcpAction
from pimd.wire.address import Prefix
from tests.core.bench import A, Bench, G, S, at

LEFT, RIGHT = at("src0", 1), at("rp0", 1)
DOMAINS = {LEFT: 4_200_000_000, RIGHT: 3}
NETWORK, GROUPS = Prefix.of(S, 16), Prefix.parse("239.0.0.0/8")
ROUTE = bgp.Attributes(next_hop=LEFT, bandwidth=500).through(DOMAINS[LEFT])


class Border(Bench):
    def __init__(self, **settings):
        peers = (
            PeerSettings(address=LEFT, domain=DOMAINS[LEFT], interface="src0"),
            PeerSettings(address=RIGHT, domain=3, interface="rp0"),
        )
        closed = {name: interface_type()(passive=True, reservable=1000) for name in ("src0", "rp0")}
        own = InterdomainSettings(domain=2, peers=peers)
        super().__init__(
            neighbors=False,
            extensions=[Extension()],
            interfaces=closed,
            interdomain=own,
            **settings,
        )
        self._dialects, self._read = {}, {}

    def tell(self, *fields, **named):
        self.router.command(Tcp(*fields, **named))
        self.run(0)
        self.drain()

    def accept(self, peer, dialect=bgp):
        number = -1 - len(self._dialects)
        self._dialects[number] = dialect
        self.tell(TcpAction.OPEN, number, peer, dialect.PORT)
        return number

    def say(self, number, *messages):
        dialect = self._dialects.setdefault(number, bgp)
        for each in messages:
            self.tell(
                TcpAction.DATA,
                number,
                data=each if isinstance(each, bytes) else dialect.encode(each),
            )

    def heard(self, number):
        """Its messages since the last call, and "closed"."""
        streams = [o for o in self.outputs if isinstance(o, Tcp) and o.number == number]
        fresh, self._read[number] = streams[self._read.get(number, 0) :], len(streams)
        decode = self._dialects.get(number, bgp).decode
        return [
            decode(o.data) if o.action is TcpAction.DATA else "closed"
            for o in fresh
            if o.action is not TcpAction.OPEN
        ]

    def meet(self, peer, dialect=bgp, hold_time=90):
        number = self.accept(peer, dialect)
        self.say(number, Open(hold_time, peer, DOMAINS[peer], True, True), Keepalive())
        self.heard(number)
        return number

    def states(self):
        return [row["state"] for row in self.show("peers")]


def meet_all(border):
    return [border.meet(peer, dialect) for peer in (LEFT, RIGHT) for dialect in (bgp, bgmp)]


@pytest.mark.parametrize("dialect", [bgp, bgmp])
def test_keepalives_go_out_and_silence_ends_the_session(dialect):
    border = Border()
    number = border.meet(LEFT, dialect, hold_time=9)
    border.run(8.9)
    assert border.heard(number) in ([Keepalive()] * 2, [Keepalive()] * 3)
    border.run(0.2)
    assert border.heard(number)[-2:] == [Notification(4), "closed"]


def test_a_stranger_is_shut_out():
    border = Border()
    assert border.heard(border.accept(A("10.0.2.77"))) == ["closed"]
    assert border.dropped() == {"not-a-peer": 1}


@pytest.mark.parametrize(
    ("said", "code", "subcode"),
    [
        (Open(90, LEFT, 7, True, True), 2, 2),
        (Open(2, LEFT, DOMAINS[LEFT], True, True), 2, 6),
        (Open(90, 0, DOMAINS[LEFT], True, True), 2, 3),
        (Keepalive(), 5, 0),
        (bytes(19), 1, 1),
        (b"\xff" * 16 + b"\xff\xff\2", 1, 2),
        (b"\xff" * 16 + b"\0\x13\x09", 1, 3),
    ],
)
def test_a_wrong_beginning_gets_its_notification(said, code, subcode):
    border = Border()
    number = border.accept(LEFT)
    border.say(number, said)
    *_, notification, end = border.heard(number)
    assert (notification.code, notification.subcode, end) == (code, subcode, "closed")


@pytest.mark.parametrize(
    ("identifier", "ours_stays"), [(A("1.1.1.1"), True), (A("99.9.9.9"), False)]
)
def test_of_two_connections_the_higher_identifiers_stays(identifier, ours_stays):
    border = Border()
    border.run(0)
    ours = next(
        o.number
        for o in border.outputs
        if o == Tcp(TcpAction.OPEN, getattr(o, "number", 0), LEFT, 179, at("src0", 5))
    )
    border.tell(TcpAction.OPEN, ours)
    theirs = border.accept(LEFT)
    for number in ours, theirs:
        border.say(number, Open(90, identifier, DOMAINS[LEFT], True, True))
    stays, goes = (ours, theirs) if ours_stays else (theirs, ours)
    assert border.heard(goes)[-2:] == [Notification(6, 7), "closed"]
    border.say(stays, Keepalive())
    assert border.states()[0] == "established"


def test_a_route_goes_on_with_our_number_the_least_bandwidth_and_what_we_do_not_know():
    border = Border()
    left, _, right, _ = meet_all(border)
    for offered, passed in (500, 500), (5000, 1000):
        route = ROUTE._replace(bandwidth=offered, others=((99, b"x"),))
        data = bgp.encode(bgp.Update((NETWORK,), (), route))
        border.say(left, *(data[at : at + 1] for at in range(len(data))))
        border.run(1)
        expected = route.through(2)._replace(next_hop=at("rp0", 5), bandwidth=passed)
        assert (border.heard(right), border.heard(left)) == (
            [bgp.Update((NETWORK,), (), expected)],
            [],
        )
    border.say(
        left,
        bgp.Update((NETWORK,), (), bgp.Attributes(next_hop=LEFT).through(2).through(DOMAINS[LEFT])),
    )
    border.run(1)
    assert border.heard(right) == [bgp.Update((), (NETWORK,))]  # a loop


def test_a_peer_cannot_fill_the_table():
    border = Border(limits=config_from({"limits": {"prefixes": 2}}).limits)
    prefixes = tuple(Prefix.of(S + (n << 8), 24) for n in range(5))
    border.say(meet_all(border)[0], bgp.Update(prefixes, (), ROUTE))
    assert (len(border.show("bgp")), border.dropped()) == (2, {"prefix-limit": 3})


def test_bgmp_goes_on_after_an_error_that_is_not_fatal():
    border = Border()
    number = border.meet(LEFT, bgmp)
    border.say(number, b"\0\x08\2\0\0\4\x09\0")
    assert border.heard(number) == [Notification(3, 2, b"\0\4\x09\0", fatal=False)]
    assert border.states()[1] == "established"


fields = st.sampled_from(bgmp.AttributeType), st.just(G), st.sampled_from([0, S]), st.integers(0, 1)
entries = st.tuples(*fields).map(lambda each: bgmp.Entry(*each))
updates = {
    bgp: st.builds(
        bgp.Update,
        *[st.lists(st.sampled_from([NETWORK, GROUPS]), max_size=2).map(tuple)] * 2,
        st.just(ROUTE),
    ),
    bgmp: st.builds(bgmp.Update, st.lists(entries, min_size=1, max_size=3).map(tuple)),
}
damaged = st.one_of(
    st.tuples(
        st.just(n),
        updates[dialect].map(dialect.encode),
        st.integers(0, 90),
        st.binary(max_size=2) | st.just(b""),
    )
    for n, dialect in enumerate((bgp, bgmp))
)


@settings(max_examples=300)
@given(st.lists(damaged, max_size=12))
def test_whatever_one_peer_sends_the_other_keeps_its_sessions(script):
    border = Border(be_rp=True)
    numbers = meet_all(border)
    border.say(numbers[3], bgmp.Update((bgmp.Entry(bgmp.AttributeType.JOIN, G),)))
    for which, data, at_byte, junk in script:
        border.say(numbers[which], data[:at_byte] + junk + data[at_byte + len(junk) :])
        border.data("src0")
        border.run(0.1)
        if "closed" in (heard := border.heard(numbers[which])):
            assert isinstance(heard[-2], Notification) or junk
    assert border.states()[2:] == ["established"] * 2
    border.router.stop()
    border.drain()
    assert border.router.deadline() is None
