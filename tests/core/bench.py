"""One router on a virtual clock, with the test playing all its neighbours and hosts.

              RP 10.255.0.1                 S 10.9.0.9
                    |                           |
          rp0  .1 (.2)  10.0.1.0/24   src0  .1 (.2)  10.0.2.0/24
                    +-------- the router, .5 ---+
          lan0 .1 .9    10.0.3.0/24   host0  hosts   10.0.4.0/24

`said()` gives every PIM message but Hellos since it was last called, as one line of text an entry.
"""

from random import Random

from msgspec.structs import replace

from pimd.config.extended import config_type
from pimd.config.model import InterfaceConfig, StaticRp
from pimd.core import io
from pimd.core.explain import explain
from pimd.core.router import Router
from pimd.core.show import show
from pimd.wire import igmp, ip, pim
from pimd.wire.address import (
    ALL_IGMPV3_ROUTERS,
    ALL_PIM_ROUTERS,
    EVERYTHING,
    Prefix,
    format_address,
    parse_address,
)

A = parse_address
G, SSM = A("239.1.1.1"), A("232.1.1.1")
RP, S, LOCAL_S = A("10.255.0.1"), A("10.9.0.9"), A("10.0.4.9")
INDEX = {"rp0": 1, "src0": 2, "lan0": 3, "host0": 4, "lo": 9}
NAME = {index: name for name, index in INDEX.items()}
STAR, SG, RPT = pim.Source(RP, True, True), pim.Source(S), pim.Source(S, rpt=True)
DELAYS = pim.LanPruneDelay(False, 500, 2500)
IS_IN, IS_EX, TO_IN, TO_EX, ALLOW, BLOCK = range(1, 7)


def at(name, host):
    return A(f"10.0.{INDEX[name]}.{host}")


def link(name, *hosts, up=True, mtu=1500):
    own = [io.LinkAddress(at(name, h), Prefix.of(at(name, h), 24)) for h in hosts]
    return io.Link(INDEX[name], name, up, mtu, tuple(own))


def datagram(source=S, group=G, number=0, ttl=8, tos=0, size=100):
    payload = number.to_bytes(size - 20)
    return ip.encode(ip.Packet(source, group, 253, ttl, tos, payload, identification=number))


class Bench:
    def __init__(self, *, be_rp=False, neighbors=True, extensions=(), seed=1, **settings):
        self.now = 0.0
        self.routes = {}
        self.entries, self.counts = {}, {}
        self.sent, self.injected, self.events, self.outputs = [], [], [], []
        self._told = 0
        self._numbers = iter(range(1, 10**6))
        interfaces = {name: InterfaceConfig() for name in INDEX if name != "lo"}
        interfaces |= settings.pop("interfaces", {})
        self.config = config_type()(
            **{"interfaces": interfaces, "rp": (StaticRp(address=RP),)} | settings
        )
        self.router = Router(
            self.config,
            clock=lambda: self.now,
            rng=Random(seed),
            rib=self._route,
            meter=lambda *flow: self.counts.get(flow),
            extensions=extensions,
        )
        if be_rp:
            own = (io.LinkAddress(RP, Prefix.of(RP)),)
            self.link(io.Link(INDEX["lo"], "lo", True, 65536, own))
        for name in ("rp0", "src0", "lan0", "host0"):
            self.link(link(name, 5))
            self.route(Prefix.of(at(name, 0), 24), name, None)
        self.route(Prefix.of(RP), "rp0", 1, metric=20)
        self.route(Prefix.of(S, 16), "src0", 1, metric=10)
        if neighbors:
            for name, host in [("rp0", 1), ("src0", 1), ("lan0", 1), ("lan0", 9)]:
                self.hello(name, host)

    # The machine

    def link(self, device):
        self.router.link_changed(device)
        self.drain()

    def route(self, prefix, name, *gateways, metric=0):
        """Route a prefix by one or more gateways; with no interface, withdraw it."""
        prefix = prefix if isinstance(prefix, Prefix) else Prefix.of(prefix)
        if name is None:
            del self.routes[prefix]
        else:
            hops = tuple(io.NextHop(INDEX[name], g and at(name, g)) for g in gateways)
            self.routes[prefix] = io.Route(hops, 110, metric)
        self.router.routes_changed(prefix)
        self.drain()

    def configure(self, interface=None, **settings):
        """Reload with other settings: the router's, or one interface's."""
        if interface:
            settings = {
                "interfaces": self.config.interfaces | {interface: InterfaceConfig(**settings)}
            }
        self.config = replace(self.config, **settings)
        self.router.reconfigure(self.config)
        self.drain()

    def run(self, seconds):
        end = self.now + seconds
        while (deadline := self.router.deadline()) is not None and deadline <= end:
            self.now = max(self.now, deadline)
            self.router.advance()
            self.drain()
        self.now = end

    def until_said(self, limit):
        """Run until the router sends something. Return the time taken and what it sent."""
        start = self.now
        while not (said := self.said()):
            deadline = self.router.deadline()
            assert deadline <= start + limit, f"nothing was said in {limit} s"
            self.run(deadline - self.now)
        return self.now - start, said

    # Neighbours and hosts

    def receive(self, name, sender, message, destination=ALL_PIM_ROUTERS, tos=0):
        payload = message if isinstance(message, bytes) else pim.encode(message)
        packet = ip.Packet(sender, destination, pim.PROTOCOL, ttl=1, tos=tos, payload=payload)
        self.router.receive(INDEX[name], ip.encode(packet))
        self.drain()

    def hello(self, name, host, **fields):
        """By default the neighbour never times out, and leaves us the DR."""
        usual = {"holdtime": pim.FOREVER, "lan_prune_delay": DELAYS, "dr_priority": 0}
        self.receive(name, at(name, host), pim.Hello(**usual | {"generation_id": 1} | fields))

    def join_prune(self, name, joins=(), prunes=(), *, by=1, to=5, group=G, holdtime=210):
        sets = (pim.GroupSet(group, tuple(joins), tuple(prunes)),)
        self.receive(name, at(name, by), pim.JoinPrune(to and at(name, to), holdtime, sets))

    def join(self, name, *sources, **options):
        self.join_prune(name, joins=sources, **options)

    def prune(self, name, *sources, **options):
        self.join_prune(name, prunes=sources, **options)

    def contest(self, name, by, metric, *, rpt=False, source=S, preference=110, group=G):
        self.receive(name, at(name, by), pim.Assert(group, source, rpt, preference, metric))

    def cancel(self, name, by, source=S):
        self.contest(name, by, 0xFFFFFFFF, rpt=True, source=source, preference=0x7FFFFFFF)

    def report(self, kind, *sources, name="host0", group=G):
        payload = igmp.encode(igmp.Report((igmp.Record(kind, group, tuple(sources)),)))
        packet = ip.Packet(at(name, 77), ALL_IGMPV3_ROUTERS, igmp.PROTOCOL, ttl=1, payload=payload)
        self.router.receive(INDEX[name], ip.encode(packet))
        self.drain()

    def register(self, packet=None, *, null=False, to=RP, tos=0):
        packet = packet or (ip.dummy_header(S, G) if null else datagram(number=next(self._numbers)))
        before = len(self.injected)
        self.receive("src0", A("10.9.0.1"), pim.Register(packet, null), to, tos)
        return self._injected_since(before)

    def data(self, name, source=S, group=G, packet=None):
        """A data packet arrives. Gives the interfaces that it leaves by."""
        packet = packet or datagram(source, group, next(self._numbers))
        flow, index, before = (source, group), INDEX[name], len(self.injected)
        if flow not in self.entries:
            self._upcall(io.Reason.MISS, *flow, index)
        entry = self.entries.get(flow)
        if entry is None:
            return []
        packets, octets, wrong = self.counts[flow]
        if index != entry.iif:
            self.counts[flow] = io.FlowCount(packets, octets, wrong + 1)
            self._upcall(io.Reason.WRONG_INTERFACE, *flow, index, packet)
            return self._injected_since(before)
        self.counts[flow] = io.FlowCount(packets + 1, octets + len(packet), wrong)
        if entry.punt:
            self._upcall(io.Reason.PUNT, *flow, index, packet)
        return sorted([NAME[oif] for oif in entry.oifs] + self._injected_since(before))

    # Inspecting the router

    def said(self):
        fresh, self._told = self.sent[self._told :], len(self.sent)
        return [line for _, send, message in fresh for line in _lines(send, message)]

    def hellos(self, name):
        """As (time, source address, message)."""
        return [
            (when, send.source, message)
            for when, send, message in self.sent
            if isinstance(message, pim.Hello) and send.interface == INDEX[name]
        ]

    def show(self, topic):
        shown = show(self.router, topic)
        return shown if isinstance(shown, dict) else list(shown)

    def row(self, source="*"):
        """The row of `show routes` for (*,G) or a source; None if there is no state."""
        name = source if source == "*" else format_address(source)
        return next((row for row in self.show("routes") if row["source"] == name), None)

    def dropped(self):
        return self.show("counters")["dropped"]

    def explain(self, group=G, source=None):
        return " ".join(explain(self.router, group, source))

    def drain(self):
        for output in self.router.drain():
            self.outputs.append(output)
            match output:
                case io.Send(protocol=pim.PROTOCOL):
                    self.sent.append((self.now, output, pim.decode(output.payload)))
                case io.Forward(source, group, None):
                    del self.entries[source, group], self.counts[source, group]
                case io.Forward(source, group, entry):
                    self.entries[source, group] = entry
                    self.counts.setdefault((source, group), io.FlowCount())
                case io.Inject():
                    self.injected.append(output)
                case io.Event():
                    self.events.append(output)

    def _upcall(self, *fields):
        self.router.upcall(io.Upcall(*fields))
        self.drain()

    def _injected_since(self, before):
        return sorted(NAME[i] for inject in self.injected[before:] for i in inject.interfaces)

    def _route(self, address):
        covering = [prefix for prefix in self.routes if prefix.covers(address)]
        return self.routes.get(max(covering, key=lambda p: p.length, default=EVERYTHING))


def _lines(send, message):
    where = NAME.get(send.interface)
    match message:
        case pim.JoinPrune():
            for group_set in message.groups:
                for verb, sources in (("join", group_set.joins), ("prune", group_set.prunes)):
                    for source in sources:
                        what = "*,G" if source.wildcard else "S,G,rpt" if source.rpt else "S,G"
                        yield f"{verb}({what}) to {where}.{message.upstream & 255}"
        case pim.Assert(metric=0xFFFFFFFF):
            yield f"assert-cancel({'S' if message.source else '*'},G) on {where}"
        case pim.Assert():
            yield f"assert({'*' if message.rpt else 'S'},G) metric {message.metric} on {where}"
        case pim.Register():
            yield f"{'null-' * message.null}register to {format_address(send.destination)}"
        case pim.RegisterStop():
            yield f"register-stop to {format_address(send.destination)}"
        case pim.Hello():
            pass
        case _:
            yield message.name
