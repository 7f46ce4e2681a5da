"""The host's side of IGMP, against RFC 3376 5 and 7.2."""

from random import Random

import pytest

from netns.sim.clock import Clock
from netns.sim.igmp import NOT_A_MEMBER, HostIgmp
from pimd.wire import igmp
from pimd.wire.address import ALL_IGMPV3_ROUTERS, ALL_ROUTERS, parse_address
from pimd.wire.igmp import Leave, OldReport, Query, Record, RecordType, Report
from tests.netns.sim.labs import GROUP, pair

G, H, A, B = map(parse_address, ["239.1.1.1", "239.1.1.2", "10.0.1.1", "10.0.1.2"])
EVERYONE = None


class Host:
    def __init__(self):
        self.clock, self.sent = Clock(), []
        self.igmp = HostIgmp(self.clock, Random(0), lambda *m: self.sent.append(m), lambda: 576)

    def within(self, seconds):
        self.clock.run(self.clock.now() + seconds)
        sent, self.sent = self.sent, []
        return sent

    def has(self, group, sources):
        self.igmp.set_source_filter(group, sources and frozenset(sources))
        self.within(20)


def report(kind, *sources, group=G):
    return Report((Record(kind, group, sources),)), ALL_IGMPV3_ROUTERS


@pytest.fixture
def host():
    return Host()


@pytest.mark.parametrize(
    ("before", "after", "sent"),
    [
        (NOT_A_MEMBER, EVERYONE, report(RecordType.TO_EX)),
        (EVERYONE, NOT_A_MEMBER, report(RecordType.TO_IN)),
        (EVERYONE, frozenset({A}), report(RecordType.TO_IN, A)),
        ({A}, frozenset({A, B}), report(RecordType.ALLOW, B)),
        ({A, B}, frozenset({B}), report(RecordType.BLOCK, A)),
    ],
)
def test_a_change_is_reported_at_once_and_again_within_a_second(host, before, after, sent):
    host.has(G, before)
    host.igmp.set_source_filter(G, after)
    assert (host.within(0), host.within(1), host.within(100)) == ([sent], [sent], [])


def test_a_second_change_is_merged_with_the_one_still_to_be_repeated(host):
    host.igmp.set_source_filter(G, frozenset({A}))
    host.igmp.set_source_filter(G, frozenset({A, B}))
    allow = RecordType.ALLOW
    assert host.within(5) == [report(allow, A), report(allow, A, B), report(allow, B)]


def test_the_querier_sets_how_often_a_change_is_repeated(host):
    host.igmp.receive(Query(robustness=4))
    host.within(20)
    host.igmp.set_source_filter(G, EVERYONE)
    assert host.within(20) == 4 * [report(RecordType.TO_EX)]


def test_a_general_query_gets_one_answer_after_a_while(host):
    host.has(G, EVERYONE)
    host.has(H, {A})
    host.igmp.receive(Query(max_response=5))
    records = Record(RecordType.IS_EX, G), Record(RecordType.IS_IN, H, (A,))
    assert (host.within(0), host.within(5)) == ([], [(Report(records), ALL_IGMPV3_ROUTERS)])


@pytest.mark.parametrize(
    ("joined", "queries", "answer"),
    [
        (EVERYONE, [()], [report(RecordType.IS_EX)]),
        (EVERYONE, [(A,), (B,)], [report(RecordType.IS_IN, A, B)]),
        (EVERYONE, [(), (B,)], [report(RecordType.IS_EX)]),
        ({A}, [(A, B)], [report(RecordType.IS_IN, A)]),
        ({A}, [(B,)], []),
        (NOT_A_MEMBER, [()], []),
    ],
)
def test_queries_about_a_group_or_its_sources(host, joined, queries, answer):
    host.has(G, joined)
    for sources in queries:
        host.igmp.receive(Query(G, 1, sources))
    assert host.within(1) == answer


def test_a_long_answer_is_split_at_the_mtu(host):
    sources = range(A, A + 300)
    host.has(G, sources)
    host.igmp.receive(Query())
    reports = [message for message, _ in host.within(10)]
    assert max(len(igmp.encode(message)) for message in reports) + 24 == 576
    assert [s for message in reports for r in message.records for s in r.sources] == list(sources)


def test_an_old_querier_is_answered_in_its_version_until_it_times_out(host):
    host.has(G, EVERYONE)
    host.igmp.receive(Query(version=2))
    assert host.within(10) == [(OldReport(G), G)]
    host.igmp.set_source_filter(G, NOT_A_MEMBER)
    assert host.within(260) == [(Leave(G), ALL_ROUTERS)]
    host.igmp.set_source_filter(G, EVERYONE)
    assert host.within(0) == [report(RecordType.TO_EX)]


def test_in_version_2_another_member_can_answer_for_us(host):
    host.has(G, EVERYONE)
    host.igmp.receive(Query(version=2))
    host.igmp.receive(OldReport(G))
    assert host.within(10) == []


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_member_stays_served_for_many_query_intervals(sim, version):
    net = sim(pair() | {"config": {"interfaces": {"rcv": {"igmp_version": version}}}})
    net.join("rcv", GROUP)
    net.run("1s")
    net.send("src", GROUP, pps=0.1, count=100)
    net.run("1000s")
    assert net.flow("rcv").received == 100


def test_a_join_survives_the_loss_of_its_first_report(sim):
    net = sim(pair())
    lost = net.backend.drop("igmp-report", node="rcv", count=1)
    net.join("rcv", GROUP)
    net.run(0)
    assert (len(lost.seen), net.show("r2", "groups")) == (1, [])
    net.run("1s")
    assert [row["group"] for row in net.show("r2", "groups")] == [GROUP]
