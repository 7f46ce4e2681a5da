"""The delay line, which applies delay, jitter and loss in user space on kernels without netem.

One process serves every link of a lab. A packet socket that is bound to one protocol sees only the
frames that no tc filter has redirected. So to send a port's frames here, links.py only removes the
redirect that would carry them to the other end of the link. A frame's delay counts from the
kernel's arrival timestamp, so the scheduling latency of this process is not added to it.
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
# This socket option preserves a frame's checksum and segmentation offload state.
_PACKET_VNET_HDR = 15
_BATCH = 16  # the maximum number of frames to read before sending those that are due


class DelaySettings(NamedTuple):
    """How to impair the frames from one port, and the device on which to send them.

    `delay` and `jitter` are in seconds. `loss` is a probability, from 0 to 1.
    """

    egress_device: str
    delay: float
    jitter: float
    loss: float


class _DelayedFrame(NamedTuple):
    """A frame that waits to be sent. `serial` keeps frames that are due together in order."""

    due: float
    serial: int
    device: str
    protocol: int
    data: bytes


class DelayLine:
    """The supervisor's interface to the delay line. Its process starts on first use."""

    def __init__(self, processes: Processes, log: Path, seed: int) -> None:
        self._processes = processes
        self._log = log
        self._seed = seed
        self._channel: Channel | None = None

    def _connect(self) -> Channel:
        if self._channel is None:
            supervisor_end, child_end = socket.socketpair()
            with child_end:
                self._processes.fork(
                    "the delay line",
                    self._log,
                    lambda: _DelayLoop(Channel(child_end), self._seed).run(),
                    keep=[child_end.fileno()],
                )
            self._channel = Channel(supervisor_end)
        return self._channel

    def set(self, device: str, settings: DelaySettings) -> None:
        self._connect().call("set", device, settings)

    def drop_delayed_frames(self, device: str) -> None:
        """Drop the frames from this device that are still being delayed."""
        self._connect().call("cut", device)


class _DelayLoop:
    """The event loop of the delay line's process."""

    def __init__(self, supervisor: Channel, seed: int) -> None:
        self._supervisor = supervisor
        self._seed = seed
        self._settings: dict[str, DelaySettings] = {}
        self._rngs: dict[str, Random] = {}
        self._last_due: dict[str, float] = {}  # when each device's last frame is due
        self._frames: list[_DelayedFrame] = []  # a heap
        self._serials = count()
        self._inputs = {protocol: _packet_socket(protocol) for protocol in _PROTOCOLS}
        self._output = _packet_socket(0)  # with protocol 0, it receives nothing

    def run(self) -> None:
        name_process("pimlab delay line")
        kernel.raise_priority()
        with suppress(PermissionError):
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        # epoll rounds its timeout up to a millisecond. select() is precise, but accepts only low
        # descriptor numbers. So epoll watches the sockets, and select() waits for epoll.
        epoll = select.epoll()
        protocols = {sock.fileno(): protocol for protocol, sock in self._inputs.items()}
        for descriptor in (*protocols, self._supervisor.fileno()):
            epoll.register(descriptor, select.EPOLLIN)
        while True:
            timeout = max(0.0, self._frames[0].due - time.monotonic()) if self._frames else None
            if select.select([epoll], [], [], timeout)[0]:
                for descriptor, _ in epoll.poll(0):
                    if descriptor in protocols:
                        self._read_frames(protocols[descriptor])
                    else:
                        self._serve_request()
            self._send_due_frames()

    def _serve_request(self) -> None:
        name, arguments = self._supervisor.request()
        if name == "set":
            self._set(*arguments)
        else:
            self._drop_delayed_frames(*arguments)
        self._supervisor.answer(None)

    def _set(self, device: str, settings: DelaySettings) -> None:
        self._settings[device] = settings
        self._rngs.setdefault(device, Random(f"{self._seed} {device}"))
        self._last_due.setdefault(device, 0.0)

    def _drop_delayed_frames(self, device: str) -> None:
        self._frames = [frame for frame in self._frames if frame.device != device]
        heapify(self._frames)
        self._last_due[device] = 0.0

    def _read_frames(self, protocol: int) -> None:
        for _ in range(_BATCH):
            try:
                frame, device, timestamp = kernel.receive_stamped(self._inputs[protocol])
            except OSError:
                return
            settings = self._settings.get(device)
            if settings is None or (settings.loss and self._rngs[device].random() < settings.loss):
                continue
            due = kernel.to_monotonic(timestamp) + settings.delay
            if settings.jitter:
                due += self._rngs[device].uniform(-settings.jitter, settings.jitter)
            # A frame must not overtake the previous one.
            due = self._last_due[device] = max(due, self._last_due[device])
            heappush(self._frames, _DelayedFrame(due, next(self._serials), device, protocol, frame))

    def _send_due_frames(self) -> None:
        now = time.monotonic()
        while self._frames and self._frames[0].due <= now:
            _, _, device, protocol, frame = heappop(self._frames)
            with suppress(OSError):  # the link is down, or its queue is full
                self._output.sendto(frame, (self._settings[device].egress_device, protocol))


def _packet_socket(protocol: int) -> socket.socket:
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(protocol))
    sock.setsockopt(kernel.SOL_PACKET, _PACKET_VNET_HDR, 1)
    sock.setblocking(False)
    kernel.enlarge_buffers(sock)
    kernel.stamp_arrivals(sock)
    return sock
