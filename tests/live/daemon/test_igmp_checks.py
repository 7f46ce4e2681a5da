"""What a host on a member LAN cannot do with IGMP. The router is 10.0.1.1 there."""

import pytest

from pimd.wire import igmp
from tests.forwarding.rig import G, run, udp
from tests.live.daemon.hosts import A, handled, packet, report

pytestmark = pytest.mark.live

RP = 'rp = [{address = "10.0.0.1"}]\n'
SOURCE = A("10.0.0.9")
LOWER = "10.0.1.2"  # than the router's address, in the tests that move that

# The election and the timers do not involve the forwarding plane.
on_the_host = pytest.mark.parametrize("plane", ["ebpf"])


def groups(pimd):
    return {A(row["group"]): row for row in pimd.show("groups")}


def querier(pimd):
    return next(row["querier"] for row in pimd.show("interfaces") if row["name"] == "r1")


def start_at_a_high_address(pimd, text="", lan=""):
    run("ip -batch -", "address flush dev r1\naddress add 10.0.1.100/24 dev r1\n")
    pimd.start(f"{RP}{text}\n[interfaces.r1]\n{lan}", interfaces=1)


def test_only_reports_that_are_meant_for_the_links_routers_make_members(pimd):
    pimd.start(RP)
    own = bytes.fromhex(run("ip -brief link show dev r1").split()[2].replace(":", ""))
    in_transit = (
        packet(report(G + 1), to="10.0.2.9", ttl=64),
        packet(report(G + 2), to="10.0.2.9"),
        packet(igmp.OldReport(G + 3), "0.0.0.0", to="10.0.2.9"),
    )
    handled(pimd, 1, *in_transit, packet(igmp.OldReport(G + 6), to="10.0.1.1"), mac=own)
    handled(pimd, 1, packet(report(G + 4), ttl=64), packet(igmp.OldReport(G + 5), to="239.9.9.9"))
    handled(pimd, 1, packet(report(G), "0.0.0.0"))
    assert set(groups(pimd)) == {G, G + 6}
    dropped = pimd.show("counters")["dropped"]
    assert (dropped["wrong-destination"], dropped["bad-ttl"]) == (4, 1)
    assert "TTL other than 1" in pimd.command("explain", "239.1.1.5").stdout
    pimd.rig.send(0, udp(1, source=SOURCE))
    pimd.until(lambda: udp(1, source=SOURCE, ttl=7) in pimd.rig.out().get(1, ()))


@on_the_host
def test_the_querier_returns_soon_after_a_query_that_states_the_longest_intervals(pimd):
    start_at_a_high_address(
        pimd, 'igmp = {query_interval = "1s", query_response_interval = "0.2s"}'
    )
    handled(pimd, 1, packet(igmp.Query(robustness=7, interval=31744), LOWER, "224.0.0.1"))
    assert querier(pimd) == LOWER
    pimd.until(lambda: querier(pimd) == "10.0.1.100", 20)


@on_the_host
@pytest.mark.parametrize(
    ("lan", "sender", "to"),
    [
        ("", "10.0.1.200", "239.1.1.1"),
        ("", "0.0.0.0", "239.1.1.1"),
        ("", LOWER, "10.0.1.100"),
        ("passive = true", LOWER, "239.1.1.1"),
        ('neighbors = ["10.0.1.3/32"]', LOWER, "239.1.1.1"),
    ],
    ids=["higher", "no address", "unicast", "passive", "not a neighbour"],
)
def test_a_hosts_query_neither_wins_the_election_nor_ends_a_membership(pimd, lan, sender, to):
    start_at_a_high_address(pimd, lan=lan)
    query = packet(igmp.Query(G, 0.1, robustness=1, interval=1), sender, to)
    handled(pimd, 1, packet(report(G)), query, mac=b"\xff" * 6)
    assert querier(pimd) == "10.0.1.100"
    assert groups(pimd)[G]["expires"] > 100


@on_the_host
def test_an_old_report_does_not_downgrade_a_group_below_igmp_min_version(pimd):
    pimd.start(f"{RP}[interfaces.r1]\nigmp_min_version = 3", interfaces=1)
    excluding = report(G, SOURCE, kind=igmp.RecordType.TO_EX)
    handled(pimd, 1, packet(excluding), packet(igmp.OldReport(G, 1), to="239.1.1.1"))
    assert (groups(pimd)[G]["version"], groups(pimd)[G]["excluded"]) == (3, ["10.0.0.9"])
