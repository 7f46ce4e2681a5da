"""Carries out the UDP requests of a simulated router's extensions (see pimd/extensions/udp.py)."""

from collections.abc import Callable
from functools import cached_property
from random import Random

from msgspec.structs import replace

from netns.sim.node import Node
from pimd.extensions.udp import (
    Datagram,
    Drain,
    Listen,
    Listening,
    Repeat,
    StopListening,
    UdpRequest,
)
from pimd.wire import ip, udp
from pimd.wire.address import Address, Family
from pimd.wire.errors import DecodeError


class _Repetition:
    """A `Repeat` that is being carried out. `request.count` is how many datagrams remain."""

    def __init__(self, request: Repeat) -> None:
        self.request = request
        self.packet = request.datagram.packet()


class UdpStack:
    """The UDP ports of one address family in one running daemon.

    `report` passes received datagrams, and the answers to requests, to that family's core.
    """

    def __init__(self, node: Node, family: Family, report: Callable[[UdpRequest], None]) -> None:
        self._node = node
        self._family = family
        self._clock = node.clock
        self._report = report
        self._running = True
        self._ports: set[tuple[int, int]] = set()  # pairs of an interface index and an open port
        self._repetitions: dict[tuple[int, Address, int], _Repetition] = {}

    @cached_property
    def _rng(self) -> Random:
        return self._node.context.random("udp", self._node.node.name, self._family.value)

    def carry_out(self, request: UdpRequest) -> None:
        match request:
            case Listen(interface, port):
                taken = (interface, port) in self._ports
                self._ports.add((interface, port))
                problem = f"another extension uses UDP port {port}" if taken else ""
                self._report_soon(Listening(interface, port, problem))
            case StopListening(interface, port):
                self._ports.discard((interface, port))
            case Datagram():
                self._send(request, request.packet())
            case Repeat():
                self._repeat(request)
            case Drain():  # no datagram ever waits in the simulator
                self._report_soon(request)

    def receive(self, interface: int, encoded: bytes) -> None:
        """Report a packet for this router, if its port is open."""
        try:
            packet = ip.decode(encoded)
            source_port, port, data = udp.decode(packet.payload)
        except DecodeError:
            return
        if (interface, port) in self._ports:
            ends = packet.source, source_port, packet.destination, port
            self._report(Datagram(interface, *ends, data, packet.ttl))

    def close(self) -> None:
        self._running = False
        self._ports.clear()
        self._repetitions.clear()

    def _repeat(self, request: Repeat) -> None:
        old = self._repetitions.pop(request.key, None)
        if request.count == 0:
            return
        if old and not request.at_once:
            old.request, old.packet = request, request.datagram.packet()
            self._repetitions[request.key] = old
        else:
            self._repetitions[request.key] = _Repetition(request)
            self._send_next(self._repetitions[request.key])

    def _send_next(self, repetition: _Repetition) -> None:
        request = repetition.request
        if self._repetitions.get(request.key) is not repetition:
            return
        self._send(request.datagram, repetition.packet)
        if request.count == 1:
            del self._repetitions[request.key]
            return
        if request.count:
            repetition.request = replace(request, count=request.count - 1)
        interval = self._rng.uniform(request.shortest, request.longest)
        self._clock.at(self._clock.time + interval, self._send_next, repetition)

    def _send(self, datagram: Datagram, packet: bytes) -> None:
        device = self._node.devices[datagram.interface]
        route = self._node.route(datagram.destination)
        if len(packet) > device.impairment.mtu:
            self._node.lost["too-big"] += 1
        elif device.running:
            gateway = route.gateway if route and route.port is device.port else None
            device.send(packet, gateway or datagram.destination)

    def _report_soon(self, report: UdpRequest) -> None:
        """Report after the core's current outputs, unless the daemon has stopped by then."""
        self._clock.at(self._clock.time, lambda: self._report(report) if self._running else None)
