"""The session state machine and BGP in one router. The tests act as its peers."""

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
    """A border router of domain 2, with two external peers."""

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
        self._codecs, self._read = {}, {}

    def tcp_event(self, *fields, **named):
        self.router.command(Tcp(*fields, **named))
        self.run(0)
        self.drain()

    def accept(self, peer, codec=bgp):
        number = -1 - len(self._codecs)
        self._codecs[number] = codec
        self.tcp_event(TcpAction.OPEN, number, peer, codec.PORT)
        return number

    def peer_sends(self, number, *messages):
        codec = self._codecs.setdefault(number, bgp)
        for each in messages:
            self.tcp_event(
                TcpAction.DATA,
                number,
                data=each if isinstance(each, bytes) else codec.encode(each),
            )

    def replies(self, number):
        """The messages that the router has sent since the last call, and "closed" if it closed."""
        streams = [o for o in self.outputs if isinstance(o, Tcp) and o.number == number]
        fresh, self._read[number] = streams[self._read.get(number, 0) :], len(streams)
        decode = self._codecs.get(number, bgp).decode
        return [
            decode(o.data) if o.action is TcpAction.DATA else "closed"
            for o in fresh
            if o.action is not TcpAction.OPEN
        ]

    def establish(self, peer, codec=bgp, hold_time=90):
        number = self.accept(peer, codec)
        self.peer_sends(number, Open(hold_time, peer, DOMAINS[peer], True, True), Keepalive())
        self.replies(number)
        return number

    def states(self):
        return [row["state"] for row in self.show("peers")]


def establish_all(border):
    return [border.establish(peer, codec) for peer in (LEFT, RIGHT) for codec in (bgp, bgmp)]


@pytest.mark.parametrize("codec", [bgp, bgmp])
def test_keepalives_go_out_and_silence_ends_the_session(codec):
    border = Border()
    number = border.establish(LEFT, codec, hold_time=9)
    border.run(8.9)
    assert border.replies(number) in ([Keepalive()] * 2, [Keepalive()] * 3)
    border.run(0.2)
    assert border.replies(number)[-2:] == [Notification(4), "closed"]


def test_a_connection_from_an_unknown_address_is_closed():
    border = Border()
    assert border.replies(border.accept(A("10.0.2.77"))) == ["closed"]
    assert border.dropped() == {"not-a-peer": 1}


@pytest.mark.parametrize(
    ("first_message", "code", "subcode"),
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
def test_an_invalid_first_message_gets_a_notification(first_message, code, subcode):
    border = Border()
    number = border.accept(LEFT)
    border.peer_sends(number, first_message)
    *_, notification, end = border.replies(number)
    assert (notification.code, notification.subcode, end) == (code, subcode, "closed")


@pytest.mark.parametrize(
    ("identifier", "ours_stays"), [(A("1.1.1.1"), True), (A("99.9.9.9"), False)]
)
def test_a_collision_keeps_the_connection_of_the_higher_identifier(identifier, ours_stays):
    border = Border()
    border.run(0)
    ours = next(
        o.number
        for o in border.outputs
        if o == Tcp(TcpAction.OPEN, getattr(o, "number", 0), LEFT, 179, at("src0", 5))
    )
    border.tcp_event(TcpAction.OPEN, ours)
    theirs = border.accept(LEFT)
    for number in ours, theirs:
        border.peer_sends(number, Open(90, identifier, DOMAINS[LEFT], True, True))
    stays, goes = (ours, theirs) if ours_stays else (theirs, ours)
    assert border.replies(goes)[-2:] == [Notification(6, 7), "closed"]
    border.peer_sends(stays, Keepalive())
    assert border.states()[0] == "established"


def test_a_route_is_passed_on_with_our_as_the_least_bandwidth_and_unknown_attributes():
    border = Border()
    left, _, right, _ = establish_all(border)
    for offered, passed in (500, 500), (5000, 1000):
        route = ROUTE._replace(bandwidth=offered, others=((99, b"x"),))
        data = bgp.encode(bgp.Update((NETWORK,), (), route))
        border.peer_sends(left, *(data[at : at + 1] for at in range(len(data))))
        border.run(1)
        expected = route.through(2)._replace(next_hop=at("rp0", 5), bandwidth=passed)
        assert (border.replies(right), border.replies(left)) == (
            [bgp.Update((NETWORK,), (), expected)],
            [],
        )
    border.peer_sends(
        left,
        bgp.Update((NETWORK,), (), bgp.Attributes(next_hop=LEFT).through(2).through(DOMAINS[LEFT])),
    )
    border.run(1)
    assert border.replies(right) == [bgp.Update((), (NETWORK,))]  # a loop


def test_a_peer_cannot_fill_the_table():
    border = Border(limits=config_from({"limits": {"prefixes": 2}}).limits)
    prefixes = tuple(Prefix.of(S + (n << 8), 24) for n in range(5))
    border.peer_sends(establish_all(border)[0], bgp.Update(prefixes, (), ROUTE))
    assert (len(border.show("bgp")), border.dropped()) == (2, {"prefix-limit": 3})


def test_bgmp_goes_on_after_an_error_that_is_not_fatal():
    border = Border()
    number = border.establish(LEFT, bgmp)
    border.peer_sends(number, b"\0\x08\2\0\0\4\x09\0")
    assert border.replies(number) == [Notification(3, 2, b"\0\4\x09\0", fatal=False)]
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
        updates[codec].map(codec.encode),
        st.integers(0, 90),
        st.binary(max_size=2) | st.just(b""),
    )
    for n, codec in enumerate((bgp, bgmp))
)


@settings(max_examples=300)
@given(st.lists(damaged, max_size=12))
def test_whatever_one_peer_sends_the_other_keeps_its_sessions(script):
    border = Border(be_rp=True)
    numbers = establish_all(border)
    border.peer_sends(numbers[3], bgmp.Update((bgmp.Entry(bgmp.AttributeType.JOIN, G),)))
    for which, data, at_byte, junk in script:
        border.peer_sends(numbers[which], data[:at_byte] + junk + data[at_byte + len(junk) :])
        border.data("src0")
        border.run(0.1)
        if "closed" in (replies := border.replies(numbers[which])):
            assert isinstance(replies[-2], Notification) or junk
    assert border.states()[2:] == ["established"] * 2
    border.router.stop()
    border.drain()
    assert border.router.deadline() is None
