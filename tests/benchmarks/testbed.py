"""A testbed for one router, pimd or FRR. It plays the neighbours and reads the kernel's table.

Wire 0 leads downstream, and wires 1 and 2 lead toward the sources. The testbed sends prepared
packets, sleeps while the router works, and then reads the kernel's timestamps on the output.
"""

import os
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from netns import LabError
from netns.live import frr
from pimd.forwarding import netlink
from pimd.forwarding.ipmr import routes
from pimd.forwarding.links import group_mac
from pimd.forwarding.sockopts import attach_filter
from pimd.host import client
from pimd.wire import igmp, ip, pim
from pimd.wire.address import ALL_IGMPV3_ROUTERS, ALL_PIM_ROUTERS, format_address, parse_address
from tests.forwarding.rig import IP, SENDER_MAC, namespace, wires

WIRES = range(3)
SOURCES = 250
MANY, LONE = "10.9.0.0/24", "10.8.0.0/24"  # where the sources are
TIMEOUT = 300.0

_SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 33, 35
_RECORDS_PER_REPORT = 120


def flows(number, first=0, subnet=MANY):
    """Source-specific flows, each with a group of its own."""
    sources, groups = parse_address(subnet.split("/")[0]) + 1, parse_address("232.1.0.0")
    return [(sources + n % SOURCES, groups + n) for n in range(first, first + number)]


def address(wire, host):
    return parse_address(f"10.0.{wire}.{host}")


def frame(packet):
    return group_mac(packet) + SENDER_MAC + IP + packet


def pim_frame(wire, message):
    packet = ip.Packet(
        address(wire, 2), ALL_PIM_ROUTERS, pim.PROTOCOL, 1, 0xC0, pim.encode(message)
    )
    return frame(ip.encode(packet))


def join_frames(wanted):
    sets = [pim.GroupSet(group, (pim.Source(source),)) for source, group in wanted]
    return [pim_frame(0, each) for each in pim.join_prunes(address(0, 1), 210, sets, 1500)]


def report_frames(wanted):
    records = [igmp.Record(igmp.RecordType.ALLOW, group, (source,)) for source, group in wanted]
    reports = (
        igmp.encode(igmp.Report(tuple(records[at : at + _RECORDS_PER_REPORT])))
        for at in range(0, len(records), _RECORDS_PER_REPORT)
    )
    head = address(0, 9), ALL_IGMPV3_ROUTERS, igmp.PROTOCOL, 1, 0xC0
    return [frame(ip.encode(ip.Packet(*head, report, True))) for report in reports]


def wait_for(condition, what, pause=0.02):
    """Poll a condition, with pauses long enough not to take the processor from the router."""
    end = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > end:
            raise LabError(f"waited {TIMEOUT:g} s for {what}")
        time.sleep(pause)


class Testbed(ExitStack):
    """One router in a namespace.

    `kind` is "pimd" or "frr"; `settings` is extra pimd configuration.
    """

    def __init__(self, kind, settings=""):
        super().__init__()
        self.kind, self._settings = kind, settings
        self.processes = []

    def __enter__(self):
        try:
            self._build()
        except BaseException:
            self.close()
            raise
        return self

    def send(self, frames, wire=0):
        for each in frames:
            self._taps[wire].send(each)

    def route(self, prefix, wire):
        self._kernel.do([_route_request(prefix, wire)])

    def heard(self, wire):
        """Yield the router's PIM messages since the last call, each with its timestamp."""
        with suppress(BlockingIOError):
            while True:
                data, notes, _, _ = self._taps[wire].recvmsg(2048, 64, socket.MSG_DONTWAIT)
                seconds, nanoseconds = struct.unpack("=qq", notes[0][2])
                yield seconds + nanoseconds / 1e9, pim.decode(ip.decode(data[14:]).payload)

    def joins(self, wire):
        """Return when each flow was first joined since the last call."""
        found = {}
        for when, message in self.heard(wire):
            for each in message.groups if isinstance(message, pim.JoinPrune) else ():
                for source in each.joins:
                    found.setdefault((source.address, each.group), when)
        return found

    def has(self, flow, wire):
        """Whether the kernel forwards the flow from this wire downstream."""
        found = routes.read(self._kernel, *flow)
        return found is not None and found[3:] == self._way(wire)

    def has_all(self, wanted, wire):
        way = self._way(wire)
        right = {route[1:3] for route in routes.read_all(self._kernel) if route[3:] == way}
        return right.issuperset(wanted)

    def memory(self):
        """Resident bytes of all the router's processes."""
        pages = sum(int(self._proc(p, "statm").split()[1]) for p in self.processes)
        return pages * os.sysconf("SC_PAGESIZE")

    def processor_time(self):
        ticks = sum(int(n) for p in self.processes for n in self._proc(p, "stat").split()[13:15])
        return ticks / os.sysconf("SC_CLK_TCK")

    def wait_until_idle(self):
        """Wait until the router uses no more processor time."""
        spent = None
        while spent != (spent := self.processor_time()):
            time.sleep(0.2)

    def show(self, topic):
        return client.request(self.socket, "show", topic=topic)

    def _build(self):
        processors = os.sched_getaffinity(0)
        self.enter_context(namespace())
        os.sched_setaffinity(0, processors)
        wires(len(WIRES))
        Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
        self._home = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.socket = self._home / "pimd.sock"
        self._kernel = netlink.Netlink()
        self.callback(self._kernel.close)
        self._taps = [self._tap(wire) for wire in WIRES]
        _route_request.cache_clear()
        for prefix in MANY, LONE:
            for wire in 2, 1:
                self.route(prefix, wire)
        self._start_frr() if self.kind == "frr" else self._start_ours()
        self._become_neighbors()

    def _become_neighbors(self):
        """Become the router's neighbours, leave it the DR, and wait until it forwards a Join."""
        hello = pim.Hello(pim.FOREVER, dr_priority=0, generation_id=1)
        first = flows(1, first=-1)

        def ready():
            if any(process.poll() is not None for process in self.processes):
                raise LabError(f"{self.kind} has stopped: {(self._home / 'log').read_text()}")
            for wire in WIRES:
                self.send([pim_frame(wire, hello)], wire)
            self.send(join_frames(first))
            return self.joins(1)

        wait_for(ready, f"{self.kind} to pass on a Join", pause=0.25)

    def _start_ours(self):
        config = self._home / "pimd.toml"
        config.write_text(self._settings + "".join(f"\n[interfaces.r{n}]" for n in WIRES))
        self._start(
            sys.executable, "-m", "pimd", "run", "--config", config, "--socket", self.socket
        )

    def _start_frr(self):
        home = self._home / "frr"
        home.mkdir()
        self._home.chmod(0o755)
        (home / "zebra.conf").touch()
        lines = (f"interface r{n}\n ip pim\n ip igmp\nexit\n" for n in WIRES)
        (home / "pimd.conf").write_text("".join(lines))
        shutil.chown(home, "frr", "frr")
        for name in "zebra", "pimd":
            files = "-f", home / f"{name}.conf", "-i", home / f"{name}.pid", "-z", home / "zserv"
            self._start(frr.find(name), *files, "--vty_socket", home, "-P", "0")
            wait_for(lambda name=name: frr.is_listening(self._home, name), f"FRR's {name}")

    def _start(self, *argv):
        with open(self._home / "log", "a") as log:
            process = subprocess.Popen(argv, stdout=log, stderr=log)
        self.processes.append(process)
        self.callback(process.wait)
        self.callback(process.kill)

    def _tap(self, wire):
        tap = self.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
        tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 128 * 2**20)
        tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        attach_filter(tap, offset=23, value=pim.PROTOCOL)
        tap.bind((f"w{wire}", int.from_bytes(IP)))
        return tap

    def _way(self, wire):
        return socket.if_nametoindex(f"r{wire}"), {socket.if_nametoindex("r0")}

    def _proc(self, process, name):
        return Path(f"/proc/{process.pid}/{name}").read_text()


@cache
def _route_request(prefix, wire):
    request = rtmsg()
    request.update(family=socket.AF_INET, dst_len=24, table=254, proto=4, type=1)
    request["attrs"] = [
        ("RTA_DST", prefix.split("/")[0]),
        ("RTA_GATEWAY", format_address(address(wire, 2))),
    ]
    return netlink.encoded(request, rtnl.RTM_NEWROUTE, netlink.CREATE | 0x100)  # or replace
