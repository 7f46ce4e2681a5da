"""The router as a whole: any order of events, reloads, limits, bad input and leaving."""

from itertools import permutations

import pytest

from pimd.config.model import InterfaceConfig, Limits, StaticJoin, StaticRp
from pimd.core import io
from pimd.wire import pim
from pimd.wire.address import ALL_PIM_ROUTERS, Prefix
from tests.core.bench import (
    ALLOW,
    BLOCK,
    RP,
    SG,
    SSM,
    STAR,
    TO_EX,
    A,
    Bench,
    G,
    S,
    at,
    link,
)


def test_the_link_route_neighbour_rp_and_receiver_may_come_in_any_order():
    def hello(bench):
        bench.hello("rp0", 1)

    steps = [
        lambda bench: bench.link(link("rp0", 5)),
        lambda bench: bench.route(RP, "rp0", 1),
        lambda bench: bench.configure(rp=(StaticRp(address=RP),)),
        lambda bench: bench.join("lan0", STAR),
        lambda bench: bench.data("rp0"),
        hello,
    ]
    for order in permutations(steps):
        if order.index(hello) < order.index(steps[0]):
            continue  # nothing is received on a link that is down
        bench = Bench(neighbors=False, rp=())
        bench.link(link("rp0", 5, up=False))
        bench.route(RP, None)
        bench.hello("lan0", 1)
        for step in order:
            step(bench)
        assert bench.said() == ["join(*,G) to rp0.1"]
        assert bench.data("rp0") == ["lan0"]


@pytest.mark.parametrize("name", ["src0", "lan0"])
def test_no_entry_names_an_interface_once_it_is_detached(name):
    bench = Bench()
    bench.join("lan0", SG)
    bench.report(ALLOW, S)
    bench.data("lan0")
    bench.data("src0")
    index, table = link(name).index, {}
    bench.link(link(name, 5, up=False))
    for output in bench.outputs[: bench.outputs.index(io.Detach(index))]:
        if isinstance(output, io.Forward):
            table[output.source, output.group] = output.entry
    assert all(index not in {entry.iif, *entry.oifs} for entry in table.values() if entry)


def test_repeated_flaps_leave_the_same_state_and_no_more_timers():
    bench = Bench()
    bench.configure("host0", joins=(StaticJoin(group=SSM, source=S),))
    seen = []
    for _ in range(20):
        bench.link(link("src0", 5, up=False))
        bench.link(link("src0", 5))
        bench.said()
        bench.hello("src0", 1)
        assert bench.said() == ["join(S,G) to src0.1"]
        seen.append((dict(bench.entries), len(bench.router.context.timers)))
    assert seen == seen[:1] * 20


def test_a_reload_leaves_other_flows_alone():
    bench = Bench()
    bench.join("lan0", SG)
    bench.data("src0")
    before = len(bench.outputs)
    bench.configure("host0", joins=(StaticJoin(group=G + 1),))
    bench.configure("host0")
    changes = [
        o for o in bench.outputs[before:] if isinstance(o, io.Forward | io.Attach | io.Detach)
    ]
    assert changes == []
    assert bench.said()[1:] == ["join(*,G) to rp0.1", "prune(*,G) to rp0.1"]


def test_a_static_join_overrides_what_hosts_exclude():
    bench = Bench(interfaces={"host0": InterfaceConfig(joins=(StaticJoin(group=G),))})
    bench.report(TO_EX, S)
    assert bench.data("rp0") == ["host0"]


class TestBoundary:
    def test_joins_and_members_do_not_cross_it_and_those_there_are_removed(self):
        bench = Bench()
        bench.join("lan0", STAR)
        bench.report(TO_EX, name="lan0")
        bench.configure("lan0", boundary=(Prefix.of(G, 24),))
        bench.join("lan0", STAR)
        bench.report(TO_EX, name="lan0")
        assert bench.said() == ["join(*,G) to rp0.1", "prune(*,G) to rp0.1"]
        assert bench.show("routes") == []
        assert "boundary" in bench.explain()

    def test_data_does_not_cross_it(self):
        bench = Bench()
        bench.report(ALLOW, S)
        bench.configure("src0", boundary=(Prefix.of(G),))
        assert bench.data("src0") == []


def test_the_route_limit_keeps_old_state_and_admits_members_when_there_is_room():
    bench = Bench(limits=Limits(routes=2))
    bench.report(ALLOW, S, S + 1, group=SSM)
    bench.report(ALLOW, S + 2, group=SSM)
    bench.join("lan0", SG)
    assert set(bench.entries) == {(S, SSM), (S + 1, SSM)}
    assert bench.dropped() == {"route-limit": 2}
    assert "limits.routes" in bench.explain()
    bench.report(BLOCK, S, group=SSM)
    bench.run(3)
    assert set(bench.entries) == {(S + 1, SSM), (S + 2, SSM)}


JOIN = pim.JoinPrune(at("lan0", 5), 210, (pim.GroupSet(G, (SG,)),))


@pytest.mark.parametrize(
    ("sender", "message", "destination", "reason"),
    [
        (at("lan0", 66), JOIN, ALL_PIM_ROUTERS, "not-a-neighbor"),
        (at("lan0", 66), pim.Assert(G, S, False, 0, 0), ALL_PIM_ROUTERS, "not-a-neighbor"),
        (at("lan0", 1), JOIN, at("lan0", 5), "wrong-destination"),
        (at("lan0", 1), pim.RegisterStop(G, S), ALL_PIM_ROUTERS, "wrong-destination"),
        (at("rp0", 5), pim.Hello(), ALL_PIM_ROUTERS, "own-address"),
        (0, pim.Hello(), ALL_PIM_ROUTERS, "bad-address"),
        (at("lan0", 1), pim.Unknown(14, 0, b""), ALL_PIM_ROUTERS, "unknown-type"),
        (at("lan0", 1), pim.encode(JOIN)[:-1] + b"\x77", ALL_PIM_ROUTERS, "bad-checksum"),
        (at("lan0", 1), b"\x23", ALL_PIM_ROUTERS, "truncated"),
    ],
)
def test_bad_input_is_counted_each_time_and_logged_once(sender, message, destination, reason):
    bench = Bench()
    for _ in range(50):
        bench.receive("lan0", sender, message, destination)
    assert (bench.said(), bench.show("routes"), bench.dropped()) == ([], [], {reason: 50})
    assert [e.fields["reason"] for e in bench.events if e.level == "warning"] == [reason]


def test_joins_for_impossible_trees_make_no_state():
    bench = Bench()
    bench.join("lan0", SG, group=A("224.0.0.5"))
    bench.join("lan0", pim.Source(G), pim.Source(0))
    assert (bench.show("routes"), bench.dropped()) == ([], {"bad-address": 3})


def test_stop_cancels_asserts_prunes_sends_last_hellos_and_leaves_no_state():
    bench = Bench()
    bench.join("lan0", STAR, SG)
    bench.report(TO_EX)
    bench.data("src0")
    bench.data("lan0")
    bench.data("host0", at("host0", 9))
    bench.run(5)
    bench.said()
    bench.router.stop()
    bench.drain()
    assert bench.said() == [
        "assert-cancel(S,G) on lan0",
        "prune(*,G) to rp0.1",
        "prune(S,G) to src0.1",
    ]
    assert bench.hellos("lan0")[-1][2].holdtime == 0
    assert (bench.entries, bench.router.deadline()) == ({}, None)


def test_a_route_change_consults_the_rib_only_for_its_own_sources():
    bench = Bench()
    bench.join("lan0", *(pim.Source(S + n) for n in range(100)), group=SSM)
    asked, rib = [], bench.router.rpf.route
    bench.router.rpf.route = lambda address: asked.append(address) or rib(address)
    bench.route(S + 7, "rp0", 1)
    assert asked == [S + 7]
