"""One interface or sender cannot take all of a router's memory, routes or time."""

import time
from itertools import count, islice

import pytest

from pimd.wire import igmp, ip, pim
from pimd.wire.address import ALL_PIM_ROUTERS
from tests.forwarding.rig import G, run, udp
from tests.live.daemon.hosts import A, handled, packet, report

pytestmark = pytest.mark.live

SOURCE, SSM, FAR = A("10.0.0.9"), A("232.1.1.1"), A("10.64.0.1")
RP = 'rp = [{address = "10.0.0.1"}]\n'
SMALL = RP + "limits = {routes = 2000}"  # 1,500 for an interface, and 1,000 for a sender

on_the_host = pytest.mark.parametrize("plane", ["ebpf"])


def routes(pimd):
    return pimd.show("status")["routes"]


def dropped(pimd, reason):
    return pimd.show("counters")["dropped"].get(reason, 0)


def from_neighbor(message, sender="10.0.1.2", to=ALL_PIM_ROUTERS):
    return ip.encode(ip.Packet(A(sender), to, pim.PROTOCOL, 1, 0, pim.encode(message)))


def read(pimd, name, wire, packets, mac=None):
    """Send PIM messages of one type, and wait until the daemon has read them."""

    def received():
        return pimd.show("counters")["received"].get(name, 0)

    expected = received() + len(packets)
    pimd.rig.send(wire, *packets, mac=mac)
    pimd.until(lambda: received() >= expected)


def joins(group, first, many, sender="10.0.1.2"):
    sets = [
        pim.GroupSet(group, tuple(pim.Source(first + n) for n in range(start, start + 100)))
        for start in range(0, many, 100)
    ]
    return [from_neighbor(pim.JoinPrune(A("10.0.1.1"), 600, (s,)), sender) for s in sets]


def serves_another_interface(pimd):
    handled(pimd, 2, packet(report(SSM - 1, SOURCE), "10.0.2.9"))
    pimd.rig.send(0, udp(1, source=SOURCE, group=SSM - 1))
    out = udp(1, source=SOURCE, group=SSM - 1, ttl=7)
    return pimd.until(lambda: out in pimd.rig.out().get(2, ()))


def names_the_limit(pimd, key):
    told = pimd.command("explain", "232.9.9.9").stdout
    return key in " ".join(told.split()) and key in pimd.log.read_text()


@on_the_host
def test_a_flood_of_sources_costs_under_100_mb_with_default_settings(pimd):
    run("ip route add 10.64.0.0/10 via 10.0.0.2")
    pimd.start()
    pimd.meet(0, "10.0.0.2")
    before = pimd.resident_kb()
    flood = [
        packet(report(SSM + n, *range(FAR + 360 * n, FAR + 360 * (n + 1)))) for n in range(1500)
    ]
    for start in range(0, len(flood), 50):
        handled(pimd, 1, *flood[start : start + 50])
        assert pimd.resident_kb() - before < 100_000
    print(f"The flood cost {pimd.resident_kb() - before} kB.")
    assert pimd.show("status")["socket_overflows"] == 0
    assert serves_another_interface(pimd)
    assert names_the_limit(pimd, "limits.interface_sources")


def test_the_members_on_one_interface_leave_routes_for_the_others(pimd):
    pimd.start(SMALL)
    handled(pimd, 1, *(packet(report(SSM + n, *range(FAR, FAR + 300))) for n in range(7)))
    assert routes(pimd) == 1000
    assert serves_another_interface(pimd)
    assert names_the_limit(pimd, "limits.sender_routes")


@on_the_host
def test_each_neighbour_and_all_of_an_interfaces_neighbours_have_a_share(pimd):
    pimd.start(SMALL)
    for number, total in (2, 1000), (3, 1500):
        sender = f"10.0.1.{number}"
        pimd.meet(1, sender)
        read(pimd, "join-prune", 1, joins(SSM + number, FAR, 2000, sender))
        assert routes(pimd) == total
    assert serves_another_interface(pimd)
    assert names_the_limit(pimd, "limits.interface_routes")


def test_data_to_ever_new_groups_leaves_routes_for_the_others(pimd):
    pimd.start(SMALL)
    numbers = count()

    def refused():
        """A plane reports only so many new flows at a time, so they come in small batches."""
        pimd.rig.send(1, *(udp(source=A("10.0.1.9"), group=G + n) for n in islice(numbers, 10)))
        return dropped(pimd, "sender-route-limit") or dropped(pimd, "route-limit")

    pimd.until(refused)
    assert routes(pimd) == 1000
    assert serves_another_interface(pimd)
    assert names_the_limit(pimd, "limits.sender_routes")


@on_the_host
def test_one_drs_registers_leave_routes_for_the_others(pimd):
    pimd.start(SMALL)
    pimd.meet(1, "10.0.1.2")
    own = bytes.fromhex(run("ip -brief link show dev r1").split()[2].replace(":", ""))
    for start in range(0, 2000, 200):
        headers = (ip.dummy_header(FAR + n, G) for n in range(start, start + 200))
        batch = [from_neighbor(pim.Register(h, null=True), to=A("10.0.0.1")) for h in headers]
        read(pimd, "register", 1, batch, own)
    assert routes(pimd) == 1000
    assert serves_another_interface(pimd)
    assert names_the_limit(pimd, "limits.sender_routes")


@on_the_host
def test_a_neighbours_secondary_addresses_are_limited(pimd):
    run("ip -batch -", "link set dev r1 mtu 9000\nlink set dev w1 mtu 9000\n")
    pimd.start()
    pimd.meet(1, "10.0.1.2", addresses=tuple(range(FAR, FAR + 1000)))
    assert dropped(pimd, "address-limit")
    assert names_the_limit(pimd, "limits.secondary_addresses")


def cpu_seconds(pimd, act):
    clock = ~pimd.process.pid << 3 | 2  # as clock_getcpuclockid(3) gives it
    before = time.clock_gettime(clock)
    act()
    return time.clock_gettime(clock) - before


STAR = pim.Source(A("10.0.0.1"), wildcard=True, rpt=True)
REPEATS = {
    "joins": lambda n: ("10.0.1.1", (pim.GroupSet(G, (STAR,) * n),)),
    "group sets": lambda n: ("10.0.1.1", (pim.GroupSet(G, (STAR,)),) * min(n, 255)),
    "overheard prunes": lambda n: ("10.0.1.3", (pim.GroupSet(G, (), (STAR,) * n),)),
}


@on_the_host
def test_repeating_an_entry_does_not_multiply_a_messages_cost_by_the_flows(pimd):
    run("ip -batch -", "link set dev r1 mtu 9000\nlink set dev w1 mtu 9000\n")
    pimd.start(RP)
    pimd.meet(1, "10.0.1.2")
    read(pimd, "join-prune", 1, joins(G, FAR, 10_000))
    handled(
        pimd,
        2,
        *(
            packet(report(G, *range(FAR + n, FAR + n + 250)), "10.0.2.9")
            for n in range(0, 10_000, 250)
        ),
    )

    def join_prunes(shape, repeats):
        upstream, sets = shape(repeats)
        message = from_neighbor(pim.JoinPrune(A(upstream), 600, sets))
        return cpu_seconds(pimd, lambda: read(pimd, "join-prune", 1, [message] * 10))

    def reports(repeats):
        message = packet(
            igmp.Report((igmp.Record(igmp.RecordType.TO_IN, G),) * repeats), "10.0.2.9"
        )
        return cpu_seconds(pimd, lambda: handled(pimd, 2, *[message] * 10))

    join_prunes(REPEATS["joins"], 1)  # the first makes (*,G) state, which touches every flow
    ratios = {name: join_prunes(s, 1000) / join_prunes(s, 1) for name, s in REPEATS.items()}
    ratios["records"] = reports(180) / reports(1)
    print(ratios)
    assert max(ratios.values()) < 15, ratios
