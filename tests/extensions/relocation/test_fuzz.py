"""After any series of messages, the router runs, uses a candidate RP, and leaks no timer."""

from hypothesis import given, settings
from hypothesis import strategies as st

from pimd.config.model import StaticRp
from pimd.extensions.relocation import messages as r
from pimd.extensions.relocation.extension import Relocation as Extension
from pimd.extensions.relocation.settings import RelocationSettings
from pimd.wire import ip, pim
from tests.core.bench import LOCAL_S, RP, SSM, TO_EX, A, Bench, G, S, at

CAPABILITIES = ((65100, b"\0\0\0\4"),)
NEIGHBORS = [("lan0", 1), ("src0", 1), ("rp0", 1)]
OTHER = A("10.9.0.1")

groups = st.sampled_from([G] * 6 + [SSM, 5])
rps = st.sampled_from([RP, OTHER] * 4 + [0, S])
small, times = st.sampled_from([0, 1, 2, 2**32 - 1]), st.sampled_from([0, 1, 9000, 2**32 - 1])
lists = st.lists(st.sampled_from([S, LOCAL_S, RP, 0]), max_size=2).map(tuple)
hops = st.lists(st.builds(r.Hop, small, small, small), max_size=2).map(tuple)
flag = st.booleans()
messages = st.one_of(
    *(
        st.builds(kind, groups, rps, rps, small, rps, times, times, times, flag, lists)
        for kind in (r.NewRp, r.NewRp, r.IAmRp, r.RpConfirm, r.RpAsk)
    ),
    st.builds(r.CostQuery, groups, small, flag, flag, lists, lists, lists),
    st.builds(r.CostReply, groups, small, rps, st.none() | small),
    st.builds(r.RpCensus, groups, small, rps),
    st.builds(r.RpReport, groups, small, rps, flag),
    st.builds(r.RpTrace, groups, small, rps, rps, st.just(S) | rps, st.integers(0, 3), hops),
    st.just(pim.Register(ip.dummy_header(S, G), null=True)),
)
senders = st.sampled_from(
    [*((n, at(n, host)) for n, host in NEIGHBORS), ("src0", OTHER), ("rp0", RP)]
)


@settings(max_examples=200)
@given(flag, st.lists(st.tuples(senders, messages, st.sampled_from([0, 0, 1, 4])), max_size=30))
def test_any_series_of_messages(be_rp, script):
    bench = Bench(
        be_rp=be_rp,
        extensions=[Extension()],
        rp=(StaticRp(address=RP), StaticRp(address=OTHER)),
        relocation=RelocationSettings(enabled=True, interval=2),
    )
    for neighbor in NEIGHBORS:
        bench.hello(*neighbor, options=CAPABILITIES)
    bench.report(TO_EX)
    bench.data("host0", LOCAL_S)
    for (name, sender), message, pause in script:
        bench.receive(name, sender, message, RP if be_rp else at(name, 5))
        bench.run(pause)
        bench.show("relocation")
        assert bench.router.rp(G) in (RP, OTHER)
    bench.router.stop()
    bench.drain()
    assert bench.router.deadline() is None
