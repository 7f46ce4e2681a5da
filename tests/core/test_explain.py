"""`pimd explain` names the one thing that keeps a flow from being forwarded."""

import re

import pytest

from pimd.config.model import Limits
from pimd.core import io
from pimd.wire import ip
from pimd.wire.address import Prefix
from tests.core.bench import ALLOW, LOCAL_S, RP, SSM, TO_EX, A, Bench, G, S, link


def test_a_flow_that_works():
    bench = Bench()
    bench.report(TO_EX)
    for name in ("rp0", "src0", "src0"):
        bench.data(name)
    assert bench.explain() == (
        "The RP of 239.1.1.1 is 10.255.0.1. "
        "This router has joined the shared tree through 10.0.1.1 on rp0. "
        "Hosts on host0 are members. "
        "This router has joined the tree of 10.9.0.9 through 10.0.2.1 on src0. "
        "Packets from 10.9.0.9 are forwarded from src0 to host0. "
        "2 were accepted, and 1 came by another interface and failed the RPF check."
    )


@pytest.mark.parametrize(
    ("fault", "sentence"),
    [
        (lambda b: b.configure(rp=()), "No RP is known for 239.1.1.1"),
        (lambda b: b.route(RP, None), "There is no unicast route to the RP"),
        (
            lambda b: b.hello("rp0", 1, holdtime=0),
            "by rp0, but its next hop is not a PIM neighbour",
        ),
        (lambda b: b.link(link("rp0")), "leaves by rp0, where this router does not run"),
        (lambda b: b.hello("host0", 9, dr_priority=9), "not the DR there: 10.0.4.9 is"),
        (lambda b: b.data("host0", LOCAL_S), "no Register-Stop has come"),
        (
            lambda b: b.router.upcall(io.Upcall(io.Reason.LOW_TTL, LOCAL_S, G, 4)),
            "10.0.4.9 arrived with TTL 1",
        ),
    ],
)
def test_a_fault(fault, sentence):
    bench = Bench()
    bench.report(TO_EX)
    assert sentence not in bench.explain()
    fault(bench)
    assert sentence in bench.explain()


def test_a_source_without_a_route():
    bench = Bench()
    bench.report(ALLOW, S, group=SSM)
    bench.route(Prefix.of(S, 16), None)
    assert "There is no unicast route to 10.9.0.9" in bench.explain(SSM, S)


def test_groups_that_no_router_forwards():
    assert "link-local" in Bench().explain(A("224.0.0.251"))
    assert "not a multicast group" in Bench().explain(S)


def test_a_source_outside_the_subnets_of_its_link():
    bench = Bench()
    bench.data("host0", S)
    for _ in range(2):  # with (S,G) state, and after that state has expired
        assert "arrived on host0, but that source is not directly connected" in bench.explain()
        assert "add it to subnets under [interfaces.host0]" in bench.explain(G, S)
        bench.run(20)
    bench.route(Prefix.of(S, 16), None)  # the bench reports every route as a /32, which would win
    bench.configure("host0", subnets=(Prefix.of(S, 24),))
    assert "not directly connected" not in bench.explain()


@pytest.mark.parametrize("limit", ["routes", "interface_routes", "sender_routes"])
@pytest.mark.parametrize("registered", [False, True])
def test_a_source_that_a_route_limit_refused(limit, registered):
    bench = Bench(limits=Limits(**{limit: 2}), be_rp=registered)
    for group in G + 1, G + 2, G:
        if registered:
            bench.register(ip.dummy_header(S, group), null=True)
        else:
            bench.data("rp0", S, group)
    refusal = f"a limit prevented its .S,G. state: .*raise limits.{limit}"
    assert re.search(refusal, bench.explain())
    assert re.search(refusal, bench.explain(G, S))
    assert "No source's packets" not in bench.explain()
    bench.run(300)
    assert "refused" not in bench.explain()
