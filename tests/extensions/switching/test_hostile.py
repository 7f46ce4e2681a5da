"""No series of messages from neighbours crashes the router, or leaves a timer after it stops."""

from math import inf

from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from pimd.config.extended import config_type
from pimd.extensions import catalog
from pimd.extensions.switching import messages as s
from pimd.extensions.switching.extension import Switching
from pimd.extensions.switching.settings import Requirement
from pimd.wire import pim
from tests.core.bench import LOCAL_S, NAME, SSM, TO_EX, Bench, G, S, at

HELLO_OPTIONS = ((65100, b"\0\0\0\2"),)
NEIGHBORS = [("lan0", 1), ("lan0", 9), ("src0", 1), ("rp0", 1)]

flows = st.sampled_from([G, G, G, SSM, 5]), st.sampled_from([S, S, S, LOCAL_S, 0])
small, large = st.integers(0, 2), st.sampled_from([0, 1, 1000, 2**64 - 1])
qualities = st.builds(s.Quality, st.sampled_from([0, 0.01, inf]), st.sampled_from([0, 1]), large)
figures = st.integers(0, 127), st.integers(0, 12), small, small, large, large, qualities, qualities
routes = st.lists(small, max_size=2).map(tuple) | st.just((S,) * 255)
messages = st.one_of(
    *(st.builds(kind, small, small, *flows, *figures) for kind in s.MESSAGES[:6]),
    st.builds(s.PathProbe, small, *flows, st.booleans(), st.sampled_from([0, 255]), st.booleans()),
    *[
        st.builds(
            s.PathEcho,
            small,
            *flows,
            large,
            large,
            large,
            st.booleans(),
            routes,
            st.booleans(),
            st.sampled_from([0, 2**31 - 1, -(2**31)]),
        )
    ]
    * 4,
)


def router_with_a_requirement():
    spt = replace(
        config_type()().spt,
        policy="coordinated",
        requirements=(Requirement(group=G, max_delay=0.001),),
    )
    bench = Bench(extensions=[Switching()], spt=spt)
    for neighbor in NEIGHBORS:
        bench.hello(*neighbor, options=HELLO_OPTIONS)
    bench.report(TO_EX)
    bench.data("rp0")
    return bench


def latest_probe(bench):
    sent = (
        (o, catalog.load().decode(m)) for _, o, m in bench.sent[::-1] if isinstance(m, pim.Unknown)
    )
    return next(((NAME[o.interface], m) for o, m in sent if isinstance(m, s.PathProbe)), None)


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.sampled_from(NEIGHBORS), messages, st.sampled_from([0, 0.5, 3])), max_size=30
    )
)
def test_any_series_of_messages(script):
    bench = router_with_a_requirement()
    for (name, host), message, pause in script:
        if isinstance(message, s.PathEcho) and (asked := latest_probe(bench)):
            (name, probe), host = asked, 1
            message = replace(
                message, token=probe.token, group=G, source=S, periodic=probe.periodic
            )
        bench.receive(name, at(name, host), message)
        bench.run(pause)
        bench.show("switching")
    bench.router.stop()
    bench.drain()
    assert bench.router.deadline() is None


def test_an_unsolicited_ack_is_dropped():
    bench = router_with_a_requirement()
    bench.said()
    bench.receive("rp0", at("rp0", 1), s.Ack(at("rp0", 5), 1, G, S))
    assert (bench.said(), bench.dropped()) == ([], {"switch-unsolicited": 1})
