"""The delay line: delay, jitter and loss in user space, for kernels without netem.

One process serves every link of a lab. A packet socket for one protocol sees only the frames that
no tc filter has taken, so removing a jack's redirect is enough to send its frames here. A frame's
delay counts from the kernel's time of arrival, so the wait for this process is not added to it.
"""

import os
import select
import socket
import time
from contextlib import suppress
from heapq import heapify, heappop, heappush
from itertools import count
from pathlib import Path
from random import Random
from typing import NamedTuple

from netns.live import kernel
from netns.live.channel import Channel
from netns.live.processes import Processes, name_process

_PROTOCOLS = (0x0800, 0x0806, 0x86DD)  # IPv4, ARP, IPv6
_VNET_HEADER = 15  # carries a frame's offload state along, should a user turn offload on
_BATCH = 16  # frames read before the due ones are sent


class Lane(NamedTuple):
    outlet: str
    delay: float
    jitter: float
    loss: float


class DelayLine:
    """The keeper's handle. The process starts when a link first needs it."""

    def __init__(self, processes: Processes, log: Path, seed: int) -> None:
        self._processes = processes
        self._log = log
        self._seed = seed
        self._channel: Channel | None = None

    def _connect(self) -> Channel:
        if self._channel is None:
            near, far = socket.socketpair()
            with far:
                self._processes.fork(
                    "the delay line",
                    self._log,
                    lambda: _Line(Channel(far), self._seed).run(),
                    keep=[far.fileno()],
                )
            self._channel = Channel(near)
        return self._channel

    def set(self, jack: str, lane: Lane) -> None:
        self._connect().call("set", jack, lane)

    def cut(self, jack: str) -> None:
        """Lose the frames that are on their way."""
        self._connect().call("cut", jack)


class _Line:
    def __init__(self, keeper: Channel, seed: int) -> None:
        self._keeper = keeper
        self._seed = seed
        self._lanes: dict[str, Lane] = {}
        self._chances: dict[str, Random] = {}
        self._latest: dict[str, float] = {}  # when each lane's last frame is due
        self._frames: list[tuple[float, int, str, int, bytes]] = []
        self._serials = count()
        self._inputs = {protocol: _packet_socket(protocol) for protocol in _PROTOCOLS}
        self._output = _packet_socket(0)

    def run(self) -> None:
        name_process("pimlab delay line")
        kernel.be_punctual()
        with suppress(PermissionError):
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        # select() has the precise timeout, but takes only low descriptors such as epoll's own.
        events = select.epoll()
        protocols = {sock.fileno(): protocol for protocol, sock in self._inputs.items()}
        for descriptor in (*protocols, self._keeper.fileno()):
            events.register(descriptor, select.EPOLLIN)
        while True:
            wait = max(0.0, self._frames[0][0] - time.monotonic()) if self._frames else None
            if select.select([events], [], [], wait)[0]:
                for descriptor, _ in events.poll(0):
                    if descriptor in protocols:
                        self._take(protocols[descriptor])
                    else:
                        self._obey()
            self._release()

    def _obey(self) -> None:
        name, arguments = self._keeper.request()
        if name == "set":
            self._set(*arguments)
        else:
            self._cut(*arguments)
        self._keeper.answer(None)

    def _set(self, jack: str, lane: Lane) -> None:
        self._lanes[jack] = lane
        self._chances.setdefault(jack, Random(f"{self._seed} {jack}"))
        self._latest.setdefault(jack, 0.0)

    def _cut(self, jack: str) -> None:
        self._frames = [frame for frame in self._frames if frame[2] != jack]
        heapify(self._frames)
        self._latest[jack] = 0.0

    def _take(self, protocol: int) -> None:
        for _ in range(_BATCH):
            try:
                frame, jack, stamp = kernel.receive_stamped(self._inputs[protocol])
            except OSError:
                return
            lane = self._lanes.get(jack)
            if lane is None or (lane.loss and self._chances[jack].random() < lane.loss):
                continue
            due = kernel.to_monotonic(stamp) + lane.delay
            if lane.jitter:
                due += self._chances[jack].uniform(-lane.jitter, lane.jitter)
            due = self._latest[jack] = max(due, self._latest[jack])  # no frame overtakes
            heappush(self._frames, (due, next(self._serials), jack, protocol, frame))

    def _release(self) -> None:
        now = time.monotonic()
        while self._frames and self._frames[0][0] <= now:
            _, _, jack, protocol, frame = heappop(self._frames)
            with suppress(OSError):  # the link is down, or its queue is full
                self._output.sendto(frame, (self._lanes[jack].outlet, protocol))


def _packet_socket(protocol: int) -> socket.socket:
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(protocol))
    sock.setsockopt(kernel.SOL_PACKET, _VNET_HEADER, 1)
    sock.setblocking(False)
    kernel.widen(sock)
    kernel.stamp_arrivals(sock)
    return sock
