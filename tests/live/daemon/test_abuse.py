"""Damaged packets and floods. `MUTANTS=1000000 pytest -s -k mutated` is the long run."""

import os
import signal
from itertools import islice

import pytest

from pimd.wire import ip, pim
from pimd.wire.address import ALL_PIM_ROUTERS, is_multicast, parse_address
from tests.forwarding.rig import run
from tests.wire.mutator import mutants

pytestmark = [pytest.mark.live, pytest.mark.parametrize("plane", ["ebpf"])]

COUNT = int(os.environ.get("MUTANTS", "20000"))
ROUTER, SENDER = parse_address("10.0.0.1"), parse_address("10.0.0.2")
SMALL = """
rp = [{address = "10.0.0.1"}]
limits = {neighbors = 8, groups = 100, sources = 20, routes = 300, rp_mappings = 100}
"""


@pytest.mark.timeout(300 + COUNT // 1000)
def test_mutated_packets_leave_the_daemon_running_and_its_memory_flat(pimd):
    pimd.start(SMALL)
    own = bytes.fromhex(run("ip -brief link show dev r0").split()[2].replace(":", ""))
    packets = mutants(COUNT, sender=SENDER, router=ROUTER, rp=ROUTER)
    sizes = []
    while batch := list(islice(packets, 500)):
        for packet in batch:
            pimd.rig.send(
                0, ip.encode(packet), mac=None if is_multicast(packet.destination) else own
            )
        pimd.meet(1, "10.0.1.2")
        pimd.tell(1, "10.0.1.2", pim.Hello(holdtime=0))  # it queues behind the batch
        pimd.until(lambda: all(row["interface"] != "r1" for row in pimd.show("neighbors")))
        sizes.append(pimd.resident_kb())
    counters = pimd.show("counters")
    tenths = sizes[len(sizes) // 10 - 1 :: len(sizes) // 10]
    print(f"{COUNT} packets; resident kB at each tenth: {tenths}; {counters}")
    assert pimd.show("status")["socket_overflows"] == 0
    assert sum(counters["dropped"].values()) > COUNT / 4
    assert counters["received"]["join-prune"] > 0
    assert sizes[-1] - sizes[len(sizes) // 2] < 2048
    assert len(pimd.log.read_text().splitlines()) < COUNT / 4


def test_a_hello_is_received_though_a_flood_has_filled_the_socket(pimd):
    pimd.start()
    junk = ip.encode(ip.Packet(SENDER, ALL_PIM_ROUTERS, pim.PROTOCOL, 1, 0, b"\x23" + bytes(1400)))
    pimd.process.send_signal(signal.SIGSTOP)
    pimd.rig.send(0, *[junk] * 10_000)
    pimd.tell(0, "10.0.0.2", pim.Hello(holdtime=600))
    pimd.rig.out()
    pimd.process.send_signal(signal.SIGCONT)
    pimd.until(lambda: pimd.show("neighbors"))
    assert pimd.show("status")["socket_overflows"] > 0
    assert pimd.log.read_text().count("bad-checksum") == 1
