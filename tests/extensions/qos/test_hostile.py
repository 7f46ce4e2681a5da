"""No series of messages from neighbours overbooks a link, or leaves state after a stop."""

from hypothesis import given, settings
from hypothesis import strategies as st

from pimd.config.extended import interface_type
from pimd.extensions import catalog
from pimd.extensions.advert import UNLIMITED, Advert
from pimd.extensions.linkstate.messages import (
    LinkEcho,
    LinkState,
    LinkStateUpdate,
)
from pimd.extensions.qos import messages as e
from pimd.extensions.qos.extension import Qos as Extension
from pimd.extensions.qos.messages import DOMAIN
from pimd.extensions.qos.requests import Shape
from pimd.extensions.qos.settings import QosRequest, QosSettings
from pimd.wire import pim
from pimd.wire.address import Prefix
from tests.core.bench import ALLOW, LOCAL_S, SSM, Bench, S, at

LIMIT = 5000
HELLO_OPTIONS = ((65100, b"\0\0\0\1"), (DOMAIN, bytes(4)))
NEIGHBORS = [("lan0", 1), ("lan0", 9), ("src0", 1), ("rp0", 1)]

addresses = st.sampled_from([0, S, at("host0", 5), at("src0", 5), *(at(*n) for n in NEIGHBORS)])
lists = st.lists(addresses, max_size=3).map(tuple) | st.just((S,) * 255)
rates = st.sampled_from([0, 1, 2000, 3000, LIMIT, UNLIMITED])
flows = st.sampled_from([SSM, SSM + 1, 5]), st.sampled_from([S, LOCAL_S, 0])
numbers = st.integers(0, 2)  # 0 is replaced by the number of the router's last QoS Join.
adverts = st.builds(
    Advert,
    addresses,
    addresses,
    st.integers(0, 2),
    subnets=st.sampled_from([(), (Prefix.of(S, 16),)]),
    neighbors=st.lists(st.tuples(addresses, st.just(0)), max_size=3).map(tuple),
)
states = st.builds(LinkState, st.sampled_from([0, 5, 2**32 - 1]), st.integers(0, 2000), adverts)
messages = st.one_of(
    st.builds(e.QosJoin, numbers, *flows, rates, st.integers(0, 60), lists, lists),
    st.builds(e.QosJoin, numbers, *flows, rates, st.just(40), st.just((at("src0", 1),))),
    st.builds(e.QosConfirm, numbers, *flows, rates, lists),
    st.builds(e.JoinNack, numbers, *flows, st.integers(0, 9), addresses, rates),
    st.builds(LinkStateUpdate, st.lists(states, max_size=3).map(tuple)),
    st.builds(LinkEcho, numbers),
    st.builds(
        pim.Hello, st.sampled_from([0, 99]), generation_id=numbers, options=st.just(HELLO_OPTIONS)
    ),
)


def latest_request(bench):
    sent = (
        catalog.load().decode(m) for _, _, m in reversed(bench.sent) if isinstance(m, pim.Unknown)
    )
    return next((m for m in sent if isinstance(m, e.QosJoin) and m.rate), None)


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.sampled_from(NEIGHBORS), messages, st.sampled_from([0, 0, 1, 7])), max_size=25
    )
)
def test_any_series_of_messages(script):
    limited = {name: interface_type()(reservable=LIMIT) for name in ("lan0", "host0")}
    qos = QosSettings(enabled=True, requests=(QosRequest(group=SSM, rate=2000),))
    bench = Bench(extensions=[Extension()], interfaces=limited, qos=qos)
    for neighbor in NEIGHBORS:
        bench.hello(*neighbor, options=HELLO_OPTIONS)
    bench.report(ALLOW, S, group=SSM)
    for (name, host), message, pause in script:
        latest = latest_request(bench)
        if latest and isinstance(message, e.QosConfirm) and not message.number:
            name, host = "src0", 1
            message = e.QosConfirm(
                latest.number, latest.group, latest.source, latest.rate, message.path
            )
        bench.receive(name, at(name, host), message)
        bench.run(pause)
        bench.show("reservations")
    bench.router.stop()
    bench.drain()
    shapes = [output for output in bench.outputs if isinstance(output, Shape)]
    assert all(sum(rate for _, _, rate in shape.flows) <= LIMIT for shape in shapes)
    assert set({shape.interface: shape.rate for shape in shapes}.values()) == {None}
    assert bench.router.deadline() is None


def test_a_join_from_a_router_without_the_extension_is_dropped():
    bench = Bench(extensions=[Extension()], qos=QosSettings(enabled=True))
    bench.receive("lan0", at("lan0", 1), e.QosJoin(1, SSM, LOCAL_S, 1000, 40))
    bench.run(20)
    assert (bench.said(), bench.dropped()) == ([], {"extension-not-offered": 1})
