"""A test rig: one plane in its own network namespace, with veth pairs that are called wires.

The plane forwards between the devices r0, r1, ... The test sends and captures on their peers w0,
w1, ... A rig has one address family. `rig.S`, `rig.G` and `rig.udp` are of that family.
"""

import ctypes
import os
import select
import socket
import struct
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from pimd.config.model import Config
from pimd.core.io import Entry, Forward, Overlap
from pimd.forwarding.choose import open_plane
from pimd.forwarding.links import ETHERTYPES, group_mac
from pimd.wire import checksum, ip
from pimd.wire.address import IPV4, IPV6, family_of, parse_address
from tests.waiting import until

S, G = parse_address("10.9.0.9"), parse_address("239.1.1.1")
S6, G6 = parse_address("2001:db8:9::9"), parse_address("ff0e::101:101")
CLONE_NEWNET = 0x40000000
IP, MARKER = b"\x08\x00", b"\x88\xb5"
SOCKET_FAMILIES = {IPV4: socket.AF_INET, IPV6: socket.AF_INET6}
MCAST_JOIN_GROUP, MCAST_JOIN_SOURCE_GROUP = 42, 46
SENDER_MAC = b"\x02\0\0\0\0\x99"

# The planes that the tests run on, with their markers.
PLANES = {
    ("ebpf", IPV4): [pytest.mark.live],
    ("ipmr", IPV4): [pytest.mark.ipmr],
    ("sim", IPV4): [],
    ("ebpf", IPV6): [pytest.mark.live],
    ("sim", IPV6): [],
    ("ipmr", IPV6): [pytest.mark.tables],
}


def on_planes(*names, families=(IPV4, IPV6)):
    """Return a decorator that runs a test on these planes, in these families."""
    cases = [
        pytest.param(name, family, marks=marks, id=name if family is IPV4 else f"{name}6")
        for (name, family), marks in PLANES.items()
        if name in names and family in families
    ]
    return pytest.mark.parametrize(("plane", "family"), cases)


# Each IPv6 case costs time, so a test whose subject cannot depend on the family is for IPv4 only.
every_plane = on_planes("ebpf", "ipmr", "sim")
every_ipv4_plane = on_planes("ebpf", "ipmr", "sim", families=[IPV4])
every_ipv6_plane = on_planes("ebpf", "ipmr", "sim", families=[IPV6])
kernel_planes = on_planes("ebpf", "ipmr")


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


def own_address(wire, family=IPV4):
    """Return the router's address on a wire, as text."""
    return f"10.0.{wire}.1" if family is IPV4 else f"2001:db8:0:{wire}::1"


def wires(count, family=IPV4, more=""):
    """Create the veth pairs. Only the router's ends r0, r1, ... get addresses.

    `more` has further commands for `ip -batch`.
    """
    if family is IPV6:
        Path("/proc/sys/net/ipv6/conf/default/accept_dad").write_text("0")
    length = "24" if family is IPV4 else "64 nodad"
    lines = (
        f"link add name r{n} up type veth peer name w{n}\n"
        f"link set dev w{n} up\naddress add dev r{n} {own_address(n, family)}/{length}\n"
        for n in range(count)
    )
    run("ip -batch -", "".join(lines) + more)
    # The kernel may notice a carrier only a second later, and discards what is sent until then.
    until(lambda: "DOWN" not in run("ip -oneline link show type veth"), 20)


def udp(number=0, *, source=None, group=G, size=100, ttl=8, body=None, **fields):
    """Build a UDP packet of the group's family, with `number` in its header and as its data."""
    family = family_of(group)
    source = source if source is not None else S if family is IPV4 else S6
    options = 8 if family is IPV6 and fields.get("router_alert") else 0
    body = body or number.to_bytes(size - family.header_size - options - 8)
    datagram = b"\x13\x88\x13\x88" + (8 + len(body)).to_bytes(2) + b"\0\0" + body
    if family is IPV4:
        fields.setdefault("identification", number)
        return ip.encode(ip.Packet(source, group, 17, ttl, payload=datagram, **fields))
    datagram = checksum.fill(datagram, 6, checksum.pseudo_header(source, group, 17, len(datagram)))
    packet = ip.encode(ip.Packet(source, group, 17, ttl, payload=datagram, **fields))
    return packet[:2] + number.to_bytes(2) + packet[4:]


def number_of(packet):
    """Return a packet's IPv4 identification, or the end of its IPv6 flow label."""
    return int.from_bytes(packet[4:6] if ip.family(packet) is IPV4 else packet[2:4])


def is_data(frame):
    """Whether a frame has IP, other than the kernel's own IGMP, MLD and Neighbor Discovery."""
    if frame[12:14] == IP:
        return frame[23] != socket.IPPROTO_IGMP
    return int.from_bytes(frame[12:14]) == ETHERTYPES[IPV6] and not (
        frame[38:40] == b"\xff\x02" and ip.header(frame[14:]).protocol == socket.IPPROTO_ICMPV6
    )


def with_header_bytes(packet, offset, data):
    """Overwrite part of an IP header, and correct its checksum."""
    size = (packet[0] & 15) * 4
    header = packet[:offset] + data + packet[offset + len(data) : size]
    return checksum.fill(header[:10] + b"\0\0" + header[12:], 10) + packet[size:]


def _sockaddr(address):
    """Encode a struct sockaddr_storage."""
    family = family_of(address)
    start = struct.pack("=H2x" if family is IPV4 else "=H6x", SOCKET_FAMILIES[family])
    return (start + family.pack(address)).ljust(128, b"\0")


class BaseRig:
    """The methods that are the same for a kernel's plane and the simulator's."""

    family = IPV4

    @property
    def S(self):
        return S if self.family is IPV4 else S6

    @property
    def G(self):
        return G if self.family is IPV4 else G6

    def udp(self, number=0, **fields):
        return udp(number, **{"group": self.G, **fields})

    def fragments(self, packet, mtu):
        """Fragment a packet as its sender does."""
        return ip.fragment_at_source(packet, mtu, number_of(packet))

    def entry(self, iif, oifs, *, punt=False, old=None, until_new=False, once=False):
        def indexes(numbers):
            return frozenset(self.index[n] for n in numbers)

        overlap = old and Overlap(self.index[old[0]], indexes(old[1]), until_new)
        return Entry(self.index[iif], indexes(oifs), punt, overlap, once)

    def set(self, *entry, group=None, **options):
        """Set the entry for source S, or remove it if no interfaces are given."""
        made = self.entry(*entry, **options) if entry else None
        self.plane.apply([Forward(self.S, group or self.G, made)])

    def numbers(self):
        """Return the numbers of the packets that the router has sent, by wire."""
        return {wire: list(map(number_of, packets)) for wire, packets in self.out().items()}

    def arrive(self, *arrivals):
        """Send packets, each given as a wire and a number, and let the plane work after each."""
        for wire, number in arrivals:
            self.send(wire, self.udp(number))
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

    def __init__(self, name, count=4, family=IPV4, more=""):
        super().__init__()
        self.enter_context(namespace())
        wires(count, family, more)
        if (name, family) == ("ipmr", IPV6):
            # ip6mr would count what arrives at the far ends as packets on a wrong interface.
            for number in range(count):
                Path(f"/proc/sys/net/ipv6/conf/w{number}/disable_ipv6").write_text("1")
        self.name, self.family = name, family
        self.index = [socket.if_nametoindex(f"r{n}") for n in range(count)]
        self._near = [self._tap(f"r{n}", MARKER) for n in range(count)]
        self._far = [self._tap(f"w{n}", b"\0\3") for n in range(count)]
        self.plane = None
        self.callback(self.stop)

    def start(self):
        self.plane = open_plane(Config(forwarding=self.name), family=self.family)
        for number, index in enumerate(self.index):
            self.plane.attach(index, f"r{number}")
        return self

    def stop(self):
        if self.plane:
            self.plane.close()
            self.plane = None

    def join(self, sock, wire, source=None):
        """Make a socket a member of the group on a wire, for one source or for all."""
        level = socket.IPPROTO_IP if self.family is IPV4 else socket.IPPROTO_IPV6
        request = struct.pack("@I0P", self.index[wire]) + _sockaddr(self.G)
        if source:
            sock.setsockopt(level, MCAST_JOIN_SOURCE_GROUP, request + _sockaddr(source))
        else:
            sock.setsockopt(level, MCAST_JOIN_GROUP, request)

    def open_socket(self, kind=socket.SOCK_DGRAM, protocol=0):
        """Open a socket of the rig's family, which is closed with the rig."""
        return self.enter_context(socket.socket(SOCKET_FAMILIES[self.family], kind, protocol))

    def set_mtu(self, wire, mtu):
        run(f"ip link set dev r{wire} mtu {mtu}")
        self.plane.attach(self.index[wire], f"r{wire}")

    def send(self, wire, *packets, mac=None, tag=b""):
        for packet in packets:
            kind = ETHERTYPES[ip.family(packet)].to_bytes(2)
            self._far[wire].send((mac or group_mac(packet)) + SENDER_MAC + tag + kind + packet)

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
                if is_data(frame) and (self.family is IPV6 or frame[12:14] == IP):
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
