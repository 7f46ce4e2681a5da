"""The test rig for the simulator's forwarding plane. It has the methods of `rig.Rig`."""

from collections import Counter
from types import SimpleNamespace

from msgspec.structs import replace

from netns.sim.clock import Clock
from netns.sim.device import Device
from netns.sim.plane import MemoryPlane
from netns.topology.plan import Impairment
from pimd.wire import ip
from pimd.wire.address import IPV4
from tests.forwarding.rig import BaseRig


class Adapter:
    """Gives a `MemoryPlane` the methods of `pimd.forwarding.plane.Plane` that the tests use."""

    def __init__(self, memory):
        self._memory = memory
        self.count, self.inject, self.detach = memory.count, memory.inject, memory.attached.remove

    def apply(self, changes):
        for change in changes:
            self._memory.apply(change)

    def entries(self):
        return {key: installed.entry for key, installed in self._memory.table.items()}

    def tick(self):
        """The simulator's plane has no periodic work."""


class SimRig(BaseRig):
    """A `MemoryPlane` between simulated devices, whose peers record what they receive."""

    name = "sim"

    def __init__(self, count=4, family=IPV4):
        self.family = family
        self.clock, self.lost = Clock(), Counter()
        self.index = list(range(2, count + 2))
        self._out = {}
        node = SimpleNamespace(context=SimpleNamespace(clock=self.clock), lost=self.lost)
        self._devices = {}
        for wire, index in enumerate(self.index):
            port = SimpleNamespace(index=index, running=True, impairment=Impairment())
            self._devices[index] = Device(node, port)
            self._devices[index].peers[0] = SimpleNamespace(running=True, node=self, wire=wire)
        self._memory = MemoryPlane(self.clock, self._devices)
        self._memory.attached.update(self.index)
        self.plane = Adapter(self._memory)

    def receive(self, peer, packet):
        """A simulated device calls this with each packet that it has sent."""
        self._out.setdefault(peer.wire, []).append(packet)

    def set_mtu(self, wire, mtu):
        device = self._devices[self.index[wire]]
        device.impairment = replace(device.impairment, mtu=mtu)

    def send(self, wire, *packets):
        for packet in packets:
            self._memory.forward(self.index[wire], ip.addresses(packet), packet)

    def out(self):
        self.clock.run(self.clock.time)
        out, self._out = self._out, {}
        return out

    def upcalls(self, least=0):
        found, self._memory.upcalls = self._memory.upcalls, []
        assert len(found) >= least
        return found
