"""BFD of one real daemon, with the test as the peer."""

import os
import signal
from pathlib import Path

import pytest

from pimd.extensions import udp
from pimd.extensions.bfd import packet
from pimd.extensions.bfd.packet import Control, State
from pimd.wire import ip
from tests.forwarding.rig import run
from tests.live.daemon.dual_stack import PEER_MAC, A, Wire, show
from tests.live.daemon.test_vrfs import add_vrf, enslave
from tests.waiting import until

SETTINGS = 'ipv6 = true\nbfd = {enabled = true, transmit_interval = "20ms"}\n'
ENDS = ("10.0.0.2", "10.0.0.1"), ("fe80::2", "fe80::1")


def controls(wire):
    found = (ip.decode(each) for each in wire.packets() if ip.header(each).protocol == 17)
    return [packet.decode(each.payload[8:]) for each in found]


def say(wire, state, your_discriminator, ends, ttl=255):
    """Send a packet. It allows a Detection Time of an hour."""
    data = packet.encode(Control(state, 0, 3, 7, your_discriminator, 1_200_000_000, 20_000))
    wire.send(udp.Datagram(0, A(ends[0]), 50000, A(ends[1]), packet.PORT, data, ttl).packet())


def bring_up(pimd, wire, **vrf):
    def is_up(ends):
        wire.hello(ends[0])
        rows = show(pimd, "bfd", "neighbor", "state", "discriminator", **vrf)
        ours = {each.my_discriminator for each in controls(wire)}
        for neighbor, _, discriminator in rows:
            if neighbor == ends[0] and discriminator in ours:
                say(wire, State.INIT, discriminator, ends)
        return (ends[0], "up") in [row[:2] for row in rows]

    for ends in ENDS:
        run(f"ip neighbor replace {ends[0]} lladdr {PEER_MAC} dev {wire.name}")
        pimd.until(lambda ends=ends: is_up(ends))


def senders(pimd):
    """Return the ids of the daemon's processes that send UDP."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            parent = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
            if parent == pimd.process.pid and b"udp_sender" in (folder / "cmdline").read_bytes():
                found.append(int(folder.name))
        except OSError:
            continue
    return found


@pytest.mark.live
@pytest.mark.parametrize("plane", ["ebpf"])
def test_packets_leave_while_the_daemon_cannot_run_and_stop_when_it_dies(pimd):
    wire = Wire(pimd.rig, 0)
    pimd.start(SETTINGS)
    bring_up(pimd, wire)
    for ends in ENDS:
        say(wire, State.DOWN, 0, ends, ttl=254)
    pimd.until(lambda: pimd.show("counters")["dropped"].get("bfd-ttl") == 2)

    for sender in (first := senders(pimd)):
        os.kill(sender, signal.SIGKILL)
    pimd.until(lambda: len(set(senders(pimd)) - set(first)) == 2)
    pimd.process.send_signal(signal.SIGSTOP)
    before = len(controls(wire))
    until(lambda: len(controls(wire)) > before + 10)
    assert controls(wire)[-1].state is State.UP

    remaining = senders(pimd)
    pimd.process.kill()
    pimd.process.wait()

    def has_ended(sender):
        try:
            return not Path(f"/proc/{sender}/cmdline").read_bytes()
        except OSError:
            return True

    until(lambda: all(map(has_ended, remaining)))


@pytest.mark.ipmr
@pytest.mark.parametrize("plane", ["ebpf"])
def test_a_vrf_has_its_own_sessions_with_the_same_addresses(pimd):
    default, red = Wire(pimd.rig, 0), Wire(pimd.rig, 1)
    add_vrf("red", 10)
    enslave("r1", "red", 0)
    pimd.start(f"{SETTINGS}vrfs.red.bfd.enabled = true", interfaces=2)
    bring_up(pimd, default)
    bring_up(pimd, red, vrf="red")
    for ends in ENDS:
        say(red, State.DOWN, 0, ends)
    pimd.until(lambda: show(pimd, "neighbors", "vrf", vrf="all") == 2 * [("default",)])
