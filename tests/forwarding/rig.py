"""A test rig: one plane in its own network namespace, with veth pairs that are called wires.

The plane forwards between the devices r0, r1, ... The test sends and captures on their peers w0,
w1, ...
"""

import ctypes
import os
import select
import socket
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from pimd.config.model import Config
from pimd.core.io import Entry, Forward, Overlap
from pimd.forwarding.choose import open_plane
from pimd.forwarding.links import group_mac
from pimd.wire import checksum, ip
from pimd.wire.address import parse_address
from tests.waiting import until

S, G = parse_address("10.9.0.9"), parse_address("239.1.1.1")
CLONE_NEWNET = 0x40000000
IP, MARKER = b"\x08\x00", b"\x88\xb5"
SENDER_MAC = b"\x02\0\0\0\0\x99"

# Runs a test on the kernel's two planes and on the simulator's.
every_plane = pytest.mark.parametrize(
    "plane",
    [
        pytest.param("ebpf", marks=pytest.mark.live),
        pytest.param("ipmr", marks=pytest.mark.ipmr),
        "sim",
    ],
)


@contextmanager
def namespace():
    """Move this thread, and the processes that it starts, to a new namespace and one processor."""
    libc, processors = ctypes.CDLL(None, use_errno=True), os.sched_getaffinity(0)
    with open("/proc/thread-self/ns/net") as home:
        assert libc.unshare(CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
        os.sched_setaffinity(0, {min(processors)})
        try:
            run("ip link set dev lo up")
            for scope in "all", "default":
                with open(f"/proc/sys/net/ipv4/conf/{scope}/rp_filter", "w") as setting:
                    setting.write("0")
            yield
        finally:
            os.sched_setaffinity(0, processors)
            assert libc.setns(home.fileno(), CLONE_NEWNET) == 0


def run(command, text=None):
    return subprocess.run(
        command.split(), input=text, text=True, check=True, capture_output=True
    ).stdout


def wires(count):
    """Create the veth pairs. Only the router's ends r0, r1, ... get addresses."""
    lines = (
        f"link add name r{n} up type veth peer name w{n}\n"
        f"link set dev w{n} up\naddress add 10.0.{n}.1/24 dev r{n}\n"
        for n in range(count)
    )
    run("ip -batch -", "".join(lines))
    # The kernel may notice a carrier only a second later, and discards what is sent until then.
    until(lambda: "DOWN" not in run("ip -oneline link show type veth"), 20)


def udp(number=0, *, source=S, group=G, size=100, ttl=8, body=None, **fields):
    """Build a UDP packet whose IP identification and payload are `number`."""
    body = body or number.to_bytes(size - 28)
    datagram = b"\x13\x88\x13\x88" + (8 + len(body)).to_bytes(2) + b"\0\0" + body
    fields.setdefault("identification", number)
    return ip.encode(ip.Packet(source, group, 17, ttl, payload=datagram, **fields))


def with_header_bytes(packet, offset, data):
    """Overwrite part of an IP header, and correct its checksum."""
    size = (packet[0] & 15) * 4
    header = packet[:offset] + data + packet[offset + len(data) : size]
    return checksum.fill(header[:10] + b"\0\0" + header[12:], 10) + packet[size:]


class BaseRig:
    """The methods that are the same for a kernel's plane and the simulator's."""

    def entry(self, iif, oifs, *, punt=False, old=None, until_new=False, once=False):
        def indexes(numbers):
            return frozenset(self.index[n] for n in numbers)

        overlap = old and Overlap(self.index[old[0]], indexes(old[1]), until_new)
        return Entry(self.index[iif], indexes(oifs), punt, overlap, once)

    def set(self, *entry, group=G, **options):
        """Set the entry for source S, or remove it if no interfaces are given."""
        self.plane.apply([Forward(S, group, self.entry(*entry, **options) if entry else None)])

    def numbers(self):
        """Return the IP identifications of the packets that the router has sent, by wire."""
        return {wire: [int.from_bytes(p[4:6]) for p in ps] for wire, ps in self.out().items()}

    def arrive(self, *arrivals):
        """Send packets, each given as a wire and a number, and let the plane work after each."""
        for wire, number in arrivals:
            self.send(wire, udp(number))
            self.upcalls()

    def numbers_after(self, count):
        """Like `numbers`, but let the plane work until at least this many packets have left."""
        found = {}

        def enough():
            self.upcalls()
            for wire, numbers in self.numbers().items():
                found.setdefault(wire, []).extend(numbers)
            return sum(map(len, found.values())) >= count

        until(enough, 20)
        return found


class Rig(BaseRig, ExitStack):
    """The namespace, the wires and the plane. Its methods name interfaces by wire number."""

    def __init__(self, name, count=4):
        super().__init__()
        self.enter_context(namespace())
        wires(count)
        self.name = name
        self.index = [socket.if_nametoindex(f"r{n}") for n in range(count)]
        self._near = [self._tap(f"r{n}", MARKER) for n in range(count)]
        self._far = [self._tap(f"w{n}", b"\0\3") for n in range(count)]
        self.plane = None
        self.callback(self.stop)

    def start(self):
        self.plane = open_plane(Config(forwarding=self.name))
        for number, index in enumerate(self.index):
            self.plane.attach(index, f"r{number}")
        return self

    def stop(self):
        if self.plane:
            self.plane.close()
            self.plane = None

    def set_mtu(self, wire, mtu):
        run(f"ip link set dev r{wire} mtu {mtu}")
        self.plane.attach(self.index[wire], f"r{wire}")

    def send(self, wire, *packets, mac=None, tag=b""):
        for packet in packets:
            self._far[wire].send((mac or group_mac(packet)) + SENDER_MAC + tag + IP + packet)

    def frames(self):
        """Return the frames that the router has sent, by wire.

        Marker frames are sent in and then out, to wait for all the packets that are in flight.
        """
        marker = self._settle()
        out = {}
        for number, (near, far) in enumerate(zip(self._near, self._far, strict=True)):
            near.send(marker)
            while True:
                frame, (_, _, kind, _, _) = far.recvfrom(70000)
                if kind == socket.PACKET_OUTGOING:
                    continue
                if frame == marker:
                    break
                if frame[12:14] == IP and frame[23] != socket.IPPROTO_IGMP:
                    out.setdefault(number, []).append(frame)
        return out

    def out(self):
        """Return the IP packets that the router has sent, by wire."""
        return {wire: [frame[14:] for frame in frames] for wire, frames in self.frames().items()}

    def upcalls(self, least=0):
        """Return the plane's upcalls, after waiting for at least this many."""
        self._settle()
        found = self.plane.upcalls()
        while len(found) < least:
            ready = self.plane.pending or select.select([self.plane], [], [], 10)[0]
            assert ready, f"only {found}"
            found += self.plane.upcalls()
        return found

    def _settle(self):
        marker = b"\xff" * 6 + SENDER_MAC + MARKER + bytes(50)
        self._far[0].send(marker)
        self._near[0].recv(100)
        return marker

    def _tap(self, device, protocol):
        tap = self.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
        tap.setsockopt(socket.SOL_SOCKET, 33, 8 * 2**20)  # SO_RCVBUFFORCE
        tap.bind((device, int.from_bytes(protocol)))
        tap.settimeout(20)
        return tap
