"""Tests Hellos, neighbours, the DR election and the LAN's delays (RFC 7761 4.3)."""

import pytest

from pimd.config.model import InterfaceConfig, Limits
from pimd.wire import pim
from pimd.wire.address import Prefix
from tests.core.bench import STAR, TO_EX, Bench, at, link


def neighbors(bench):
    return [row["address"] for row in bench.show("neighbors")]


def dr(bench):
    return next(row["dr"] for row in bench.show("interfaces") if row["name"] == "lan0")


@pytest.fixture
def alone():
    bench = Bench(neighbors=False)
    bench.run(5)
    return bench


@pytest.mark.parametrize("seed", range(5))
def test_the_first_hello_comes_within_5_seconds_and_then_one_every_30(seed):
    bench = Bench(neighbors=False, seed=seed)
    bench.run(95)
    times = [when for when, _, _ in bench.hellos("lan0")]
    assert 0 < times[0] <= 5
    assert times == pytest.approx([times[0] + 30 * n for n in range(4)])


def test_the_content_of_a_hello(alone):
    ((_, source, hello),) = alone.hellos("lan0")
    assert source == at("lan0", 5)
    assert hello == pim.Hello(105, pim.LanPruneDelay(False, 500, 2500), 1, hello.generation_id)
    assert hello.generation_id is not None


@pytest.mark.parametrize("known", [False, True], ids=["new", "restarted"])
def test_a_neighbour_triggers_a_hello_without_moving_the_periodic_hello(alone, known):
    if known:
        alone.hello("lan0", 1)
        alone.run(5)
    before = len(alone.hellos("lan0"))
    alone.hello("lan0", 1, generation_id=2)
    alone.run(5)
    assert len(alone.hellos("lan0")) == before + 1
    alone.hello("lan0", 1, generation_id=2)
    alone.run(25)
    times = [when for when, _, _ in alone.hellos("lan0")]
    assert times[before + 1 :] == pytest.approx([times[0] + 30])


@pytest.mark.parametrize(("holdtime", "lives"), [(10, 10), (None, 105)])
def test_a_neighbour_lives_for_its_holdtime(alone, holdtime, lives):
    alone.hello("lan0", 1, holdtime=holdtime)
    alone.run(5)
    alone.hello("lan0", 1, holdtime=holdtime)
    alone.run(lives - 0.1)
    assert neighbors(alone) == ["10.0.3.1"]
    alone.run(0.2)
    assert neighbors(alone) == []


def test_a_goodbye_removes_a_neighbour_and_makes_none(alone):
    alone.hello("lan0", 1)
    alone.hello("lan0", 1, holdtime=0)
    alone.hello("lan0", 2, holdtime=0)
    assert neighbors(alone) == []


@pytest.mark.parametrize(
    ("priorities", "winner"),
    [
        ({1: 1, 9: 1}, 9),
        ({1: 1, 9: 0}, 5),
        ({1: 2, 9: 1}, 1),
        ({1: 0xFFFFFFFF, 2: None}, 5),
        ({1: 7, 9: None}, 9),
    ],
)
def test_dr_election(alone, priorities, winner):
    for host, priority in priorities.items():
        alone.hello("lan0", host, dr_priority=priority)
    assert dr(alone) == f"10.0.3.{winner}"


def test_only_the_dr_joins_for_hosts_and_it_hands_over_both_ways():
    bench = Bench()
    bench.hello("lan0", 9, dr_priority=2, holdtime=20)
    bench.report(TO_EX, name="lan0")
    assert bench.until_said(30) == (20, ["join(*,G) to rp0.1"])
    bench.hello("lan0", 9, dr_priority=2)
    assert bench.said() == ["prune(*,G) to rp0.1"]


@pytest.mark.parametrize(
    ("first", "second", "wait"),
    [
        ((900, 1000), (100, 4000), 4.9),
        ((100, 100), (100, 100), 3),  # ours are the largest
        ((900, 4000), None, 3),  # the defaults hold
    ],
)
def test_the_lan_agrees_on_how_long_a_prune_waits(first, second, wait):
    bench = Bench()
    for host, delays in ((1, first), (9, second)):
        bench.hello("lan0", host, lan_prune_delay=delays and pim.LanPruneDelay(False, *delays))
    bench.join("lan0", STAR)
    bench.said()
    bench.prune("lan0", STAR)
    assert bench.until_said(10)[0] == pytest.approx(wait)


def test_the_later_hello_with_a_secondary_address_wins():
    bench = Bench()
    bench.hello("rp0", 1, addresses=(at("rp0", 200),))
    bench.route(STAR.address, "rp0", 200)
    bench.report(TO_EX)
    assert bench.said() == ["join(*,G) to rp0.1"]
    bench.hello("rp0", 2, addresses=(at("rp0", 200),))
    assert bench.said() == ["join(*,G) to rp0.2", "prune(*,G) to rp0.1"]
    assert [e.name for e in bench.events if e.level == "warning"] == ["address-conflict"]
    bench.hello("rp0", 2)
    assert bench.said() == ["prune(*,G) to rp0.2"]


def test_a_new_secondary_address_or_priority_is_announced_at_once(alone):
    alone.link(link("lan0", 5, 6))
    alone.configure("lan0", dr_priority=9)
    first, second, third = (hello for _, _, hello in alone.hellos("lan0"))
    assert (second.addresses, third.dr_priority) == ((at("lan0", 6),), 9)
    assert first.generation_id == third.generation_id


def test_renumbering_says_goodbye_from_the_old_address(alone):
    alone.link(link("lan0", 7))
    said = [(source, hello.holdtime) for _, source, hello in alone.hellos("lan0")[1:]]
    assert said == [(at("lan0", 5), 0), (at("lan0", 7), 105)]
    assert dr(alone) == "10.0.3.7"


def test_an_interface_that_comes_back_has_a_new_generation_id(alone):
    alone.link(link("lan0", 5, up=False))
    alone.link(link("lan0", 5))
    alone.run(5)
    first, second = (hello.generation_id for _, _, hello in alone.hellos("lan0"))
    assert first != second


def test_a_passive_interface_serves_hosts_and_sends_no_pim():
    bench = Bench(interfaces={"lan0": InterfaceConfig(passive=True)})
    bench.report(TO_EX, name="lan0")
    bench.run(40)
    assert bench.hellos("lan0") == []
    assert bench.dropped() == {"pim-off": 2}
    assert bench.data("rp0") == ["lan0"]


def test_the_neighbour_filter_also_removes_those_already_known():
    bench = Bench()
    bench.configure("lan0", neighbors=(Prefix.of(at("lan0", 1)),))
    bench.hello("lan0", 9)
    assert "10.0.3.9" not in neighbors(bench)
    assert "10.0.3.1" in neighbors(bench)
    assert bench.dropped() == {"neighbor-filter": 1}


def test_the_limit_refuses_new_neighbours_and_keeps_the_old():
    bench = Bench(neighbors=False, limits=Limits(neighbors=2))
    for host in (1, 2, 3, 1):
        bench.hello("lan0", host)
    assert neighbors(bench) == ["10.0.3.1", "10.0.3.2"]
    assert bench.dropped() == {"neighbor-limit": 1}


def test_routers_that_send_no_hellos_can_be_allowed():
    lax = InterfaceConfig(require_hello=False)
    bench = Bench(neighbors=False, interfaces={"lan0": lax, "rp0": lax})
    bench.join("lan0", STAR)
    assert bench.said() == ["join(*,G) to rp0.1"]
