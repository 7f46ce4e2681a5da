"""One router with BFD on lan0. The test plays the UDP driver, and the neighbour 10.0.3.1."""

from msgspec.structs import replace

from pimd.config.extended import interface_type
from pimd.extensions import udp
from pimd.extensions.bfd import packet
from pimd.extensions.bfd.extension import Bfd
from pimd.extensions.bfd.packet import PORT, Control, State
from tests.core.bench import INDEX, Bench, at

LAN = INDEX["lan0"]


class BfdBench(Bench):
    def __init__(self, problem="", **settings):
        interfaces = {"lan0": interface_type()(bfd=True)}
        super().__init__(neighbors=False, extensions=[Bfd()], interfaces=interfaces, **settings)
        self.report(udp.Listening(LAN, PORT, problem))
        self.hello("lan0", 1)

    def report(self, report):
        assert self.router.command(report)
        self.drain()

    def deliver(self, data, ttl=255):
        self.report(udp.Datagram(LAN, at("lan0", 1), 50000, at("lan0", 5), PORT, data, ttl))

    def peer_says(self, state, ttl=255, **fields):
        control = Control(state, 0, 3, 7, self.row()["discriminator"], 300_000, 300_000)
        self.deliver(packet.encode(control._replace(**fields)), ttl)

    def drained(self):
        self.report(udp.Drain(LAN, PORT))

    def bring_up(self):
        self.peer_says(State.INIT)
        self.peer_says(State.UP, final=True)
        return self

    def set(self, **settings):
        interfaces = self.config.interfaces | {"lan0": interface_type()(**settings)}
        self.config = replace(self.config, interfaces=interfaces)
        self.router.reconfigure(self.config)
        self.drain()

    def requests(self, kind):
        return [each for each in self.outputs if isinstance(each, kind)]

    def repeated(self):
        """The last `Repeat`, and its packet."""
        request = self.requests(udp.Repeat)[-1]
        return request, packet.decode(request.datagram.data)

    def row(self):
        return self.show("bfd")[0]

    def has_neighbor(self):
        return bool(self.show("neighbors"))
