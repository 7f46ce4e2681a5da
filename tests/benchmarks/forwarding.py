"""Measures the packets a second that the kernel's forwarding planes handle on one processor.

The sender and the router share that processor, as a driver and the router would. The sender's own
time is measured with frames that nothing accepts, and is subtracted so that it does not distort the
ratios.
"""

import ctypes
import os
import socket
import time
from array import array
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import chain, cycle
from statistics import median

from pimd.config.model import Config
from pimd.core.io import Entry, Forward
from pimd.extensions.linkcast import encapsulation
from pimd.extensions.linkcast.encapsulation import Branch, Coding
from pimd.extensions.linkcast.linux.plane import LinkcastPlane
from pimd.extensions.linkcast.requests import VirtualLink, VirtualLinks
from pimd.forwarding.choose import open_plane
from tests.benchmarks.figures import Figure
from tests.benchmarks.testbed import frame
from tests.forwarding.rig import MARKER, G, S, namespace, udp, wires

SIZE = 320
PACKETS = 2**16  # all different, and more than `complete` remembers
BATCH = 256
TURN = 0.02  # seconds for one contender, before the next
ROUNDS = 300


def planes():
    """Forwarding by eBPF over forwarding by ipmr. It needs both, so it runs in QEMU."""
    for oifs in 1, 8:
        plain = {name: _plain(name, oifs, once=False) for name in ("ipmr", "ebpf")}
        yield from _compare(f"{oifs} outgoing", plain, oifs, {"ebpf": 0.9})


def programs():
    """Forwarding with `complete` recovery, and Linkcast's transit, over plain eBPF forwarding."""
    contenders = {
        "plain": _plain("ebpf", 1, once=False),
        "complete": _plain("ebpf", 1, once=True),
        "Linkcast": _transit(),
    }
    yield from _compare("1 outgoing", contenders, 1, {"complete": 0.95, "Linkcast": 0.8})


def _compare(case, contenders, oifs, targets):
    """Measure the contenders in short alternating turns. Each ratio is the median of the rounds."""
    with ExitStack() as stack:
        floods = {name: stack.enter_context(each) for name, each in contenders.items()}
        idle = stack.enter_context(_nothing())
        # The sender gives way at once if the kernel hands the forwarding to its own thread.
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        rounds = []
        for _ in range(ROUNDS):
            own = idle.turn(0)
            rounds.append((own, {name: flood.turn(oifs) - own for name, flood in floods.items()}))
    first = next(iter(floods))
    yield Figure(f"{case}: the sender alone", 1e-3 / median(own for own, _ in rounds), "kpps")
    for name in floods:
        yield Figure(f"{case}: {name}", 1e-3 / median(took[name] for _, took in rounds), "kpps")
    for name, least in targets.items():
        ratio = median(took[first] / took[name] for _, took in rounds)
        yield Figure(f"{case}: {name} over {first}", ratio, "", least=least)


class _Flood:
    """Sends frames into wire 0 of this namespace, a batch to a system call."""

    def __init__(self, stack, frames, tick=lambda: None):
        self._tick = tick
        self._socket = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
        self._socket.setsockopt(263, 20, 1)  # PACKET_QDISC_BYPASS
        self._socket.bind(("w0", 0))
        self._counters = stack.enter_context(open("/proc/thread-self/net/dev"))  # noqa: SIM115
        self._frames = array("B", b"".join(frames))
        starts = _items(self._frames, len(frames))
        self._vectors = array("Q", (n for start in starts for n in (start, len(frames[0]))))
        headers = ((0, 0, vector, 1, 0, 0, 0, 0) for vector in _items(self._vectors, len(frames)))
        self._headers = array("Q", chain.from_iterable(headers))  # struct mmsghdr, on 64 bits
        self._batches = cycle(map(ctypes.c_void_p, _items(self._headers, len(frames) // BATCH)))
        self._send = ctypes.CDLL(None).sendmmsg

    def turn(self, copies):
        """Return the seconds that one packet takes. Each packet must come out `copies` times."""
        self._tick()
        sent, before, start = 0, self._arrived(), time.perf_counter()
        while (took := time.perf_counter() - start) < TURN:
            sent += self._send(self._socket.fileno(), next(self._batches), BATCH, 0)
        assert self._arrived() - before >= 0.999 * sent * copies, "packets were not forwarded"
        return took / sent

    def _arrived(self):
        self._counters.seek(0)
        rows = (line.split() for line in self._counters)
        return sum(int(row[2]) for row in rows if row[0].startswith("w"))


def _items(values, count):
    """The addresses of an array's equal parts."""
    start, size = values.buffer_info()[0], len(values) * values.itemsize
    return range(start, start + size, size // count)


@cache
def _packets():
    return [udp(number, size=SIZE) for number in range(PACKETS)]


@contextmanager
def _router(oifs):
    with namespace(), ExitStack() as stack:
        wires(1 + oifs)
        yield stack, [socket.if_nametoindex(f"r{n}") for n in range(1 + oifs)]


@contextmanager
def _nothing():
    with _router(0) as (stack, _):
        yield _Flood(stack, [f[:12] + MARKER + f[14:] for f in map(frame, _packets())])


def _attached(stack, plane, indexes):
    stack.callback(plane.close)
    for number, index in enumerate(indexes):
        plane.attach(index, f"r{number}")
    return plane


@contextmanager
def _plain(name, oifs, once):
    with _router(oifs) as (stack, indexes):
        plane = _attached(stack, open_plane(Config(forwarding=name)), indexes)
        plane.apply([Forward(S, G, Entry(indexes[0], frozenset(indexes[1:]), once=once))])
        yield _Flood(stack, list(map(frame, _packets())), plane.tick)


@contextmanager
def _transit():
    """As in a daemon, the plain program is attached too."""
    with _router(1) as (stack, indexes):
        plain = _attached(stack, open_plane(Config(forwarding="ebpf")), indexes)
        plane = _attached(stack, LinkcastPlane(100), indexes)
        links = (VirtualLink(n, index, 7, n, 1500) for n, index in enumerate(indexes, 1))
        plane.apply(VirtualLinks(tuple(links)))
        tree = Branch(5, False, (Branch(2, False, (Branch(3, True, ()), Branch(4, True, ()))),))
        header = encapsulation.encode(Coding.PREORDER, tree)._replace(sender=1, receiver=7)
        frames = [frame(encapsulation.wrap(packet, header)) for packet in _packets()]
        yield _Flood(stack, frames, lambda: (plain.tick(), plane.tick()))
