"""Simulates one end of a link, and the transmission of the packets that it sends.

A packet waits in the queue, is serialised at the link's rate, may be lost, and arrives after the
delay. On a LAN this happens once per packet, not once per receiver. Rates count the bytes of the IP
packet.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import cached_property
from random import Random
from typing import TYPE_CHECKING, NamedTuple, Protocol

from netns.run import pcapng
from netns.topology import addresses
from netns.topology.plan import Port
from pimd.wire import ip
from pimd.wire.address import Address

if TYPE_CHECKING:
    from netns.sim.node import Node


class Frame(NamedTuple):
    """An IP packet, with the device that it is addressed to."""

    packet: bytes
    target: Device | None  # None: multicast


class Queue(Protocol):
    """A queueing discipline. It holds the frames that wait for a rate-limited link."""

    def push(self, frame: Frame, limit: int) -> bool:
        """Enqueue a frame. Return False if the queue is full. `limit` is its length in frames."""

    def pop(self) -> Frame | None: ...
    def clear(self) -> None: ...


class Fifo:
    """The default queue: first in, first out, with tail drop."""

    def __init__(self) -> None:
        self._frames: deque[Frame] = deque()

    def push(self, frame: Frame, limit: int) -> bool:
        has_room = len(self._frames) < limit
        if has_room:
            self._frames.append(frame)
        return has_room

    def pop(self) -> Frame | None:
        return self._frames.popleft() if self._frames else None

    def clear(self) -> None:
        self._frames.clear()


class Device:
    """A simulated network interface."""

    def __init__(self, node: Node, port: Port) -> None:
        self.node = node
        self.port = port
        self.index = port.index
        self.running = port.running
        self.impairment = port.impairment
        self.peers: dict[Address, Device] = {}  # the other devices on the link, by IPv4 address
        # This callback gets each packet that is too large and must not be fragmented, and the MTU.
        self.on_too_big: Callable[[bytes, int], None] | None = None
        self.captures: list[tuple[pcapng.Writer, int]] = []  # with the link's index in that file
        self._clock = node.context.clock
        # How often the device has gone down. A packet in flight is dropped if this changes.
        self._down_count = 0
        self._transmitting = False
        self._last_arrival = 0.0

    @cached_property
    def queue(self) -> Queue:
        """The queueing discipline. QoS reservations replace it with a `PriorityQueue`."""
        return Fifo()

    @cached_property
    def _rng(self) -> Random:
        return self.node.context.random("link", self.port.link.name, self.port.node.name)

    def update(self) -> None:
        """Apply the state and impairment of the plan's port."""
        if self.running and not self.port.running:
            self._down_count += 1
            self._transmitting = False
            self._last_arrival = 0.0
            self.queue.clear()
        self.running, self.impairment = self.port.running, self.port.impairment

    def send(self, packet: bytes, next_hop: Address | None = None) -> None:
        """Send a packet to one neighbour, or as multicast. Fragment it if it exceeds the MTU."""
        target = None if next_hop is None else self.peers.get(addresses.to_ipv4(next_hop) or 0)
        if not self.running:
            self.node.lost["link-down"] += 1
        elif target is None and next_hop is not None:
            self.node.lost["no-such-neighbor"] += 1
        elif len(packet) <= self.impairment.mtu:
            self._transmit_or_queue(packet, target)
        elif fragments := ip.fragment(packet, self.impairment.mtu):
            for fragment in fragments:
                self._transmit_or_queue(fragment, target)
        else:
            self.node.lost["too-big"] += 1
            if self.on_too_big:
                self.on_too_big(packet, self.impairment.mtu)

    def _transmit_or_queue(self, packet: bytes, target: Device | None) -> None:
        if self._transmitting:
            if not self.queue.push(Frame(packet, target), self.impairment.queue):
                self.node.lost["queue-full"] += 1
        elif self.impairment.rate:
            self._serialize(Frame(packet, target))
        else:
            self._propagate(packet, target)

    def _serialize(self, frame: Frame) -> None:
        self._transmitting = True
        seconds = len(frame.packet) * 8 / self.impairment.rate if self.impairment.rate else 0.0
        self._clock.at(
            self._clock.time + seconds, self._finish_serializing, frame, self._down_count
        )

    def _finish_serializing(self, frame: Frame, down_count: int) -> None:
        if down_count == self._down_count:
            self._transmitting = False
            self._propagate(*frame)
            if next_frame := self.queue.pop():
                self._serialize(next_frame)

    def _propagate(self, packet: bytes, target: Device | None) -> None:
        """Apply the link's loss, delay and jitter, and schedule the packet's arrival."""
        impairment = self.impairment
        if impairment.loss and self._rng.random() < impairment.loss:
            self.node.lost["link-loss"] += 1
            return
        when = self._clock.time + impairment.delay
        if impairment.jitter:
            when = max(
                self._clock.time, when + self._rng.uniform(-impairment.jitter, impairment.jitter)
            )
        if when > self._last_arrival:  # otherwise it arrives with the previous packet, in order
            self._last_arrival = when
        self._clock.at(self._last_arrival, self._arrive, packet, target, self._down_count)

    def _arrive(self, packet: bytes, target: Device | None, down_count: int) -> None:
        if down_count != self._down_count:
            self.node.lost["link-down"] += 1
            return
        for writer, number in self.captures:
            mac = target.port.mac if target else pcapng.multicast_mac(ip.addresses(packet)[1])
            writer.write(number, self._clock.time, pcapng.ethernet(self.port.mac, mac, packet))
        for peer in (target,) if target else self.peers.values():
            if peer.running:
                peer.node.receive(peer, packet)
