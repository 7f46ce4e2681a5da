"""An example of each hook, in an extension of a few lines."""

import inspect
import sys
from types import ModuleType

from msgspec.structs import replace

from pimd.config.file import config_from
from pimd.core.explain import explain
from pimd.core.extension import Extension
from pimd.core.io import Reason
from pimd.core.membership import NOBODY
from pimd.extensions.registry import Platform, Registry
from pimd.wire import pim
from pimd.wire.address import IPV4, IPV6
from pimd.wire.pim import fields
from tests.core.bench import ALLOW, RP, SSM, TO_EX, Bench, G, S, at


def test_every_hook_has_an_example():
    source = inspect.getsource(sys.modules[__name__])
    hooks = [name for name, _ in inspect.getmembers(Extension, inspect.isfunction)]
    assert [name for name in hooks if f"def {name}(self" not in source] == []


def test_starting_reloading_and_stopping():
    calls = []

    class Logger(Extension):
        def start(self, router):
            calls.append("start")

        def reconfigure(self):
            calls.append("reconfigure")

        def stop(self):
            calls.append("stop")

    bench = Bench(extensions=[Logger()])
    bench.configure()
    bench.router.stop()
    assert calls == ["start", "reconfigure", "stop"]


def test_a_substitute_runs_in_the_other_family(monkeypatch):
    class Notice(Extension):
        families = (IPV6,)

    class OnlyIpv4(Extension):
        def substitute(self):
            return Notice()

    module = ModuleType("only_ipv4")
    module.make = lambda platform: OnlyIpv4()
    monkeypatch.setitem(sys.modules, "only_ipv4", module)
    config = config_from({"ipv6": True, "extensions": ["only_ipv4"]})
    chosen = [Registry(Platform("ebpf"), family).extensions(config)[0] for family in (IPV4, IPV6)]
    assert list(map(type, chosen)) == [OnlyIpv4, Notice]


def test_the_operators_commands():
    class Notes(Extension):
        topics = ("notes",)
        text = ""

        def command(self, command):
            self.text = command
            return True

        def show(self, topic):
            yield {"text": self.text}

        def explain(self, group, source):
            yield self.text

    bench = Bench(extensions=[Notes()])
    assert bench.router.command("Under maintenance.")
    assert bench.show("notes") == [{"text": "Under maintenance."}]
    assert "Under maintenance." in explain(bench.router, G)


def test_notifications():
    seen = set()

    class Logger(Extension):
        def interface_changed(self, interface):
            seen.add(interface.name)

        def neighbor_changed(self, neighbor, fresh):
            seen.add((neighbor.address, fresh))

        def group_settled(self, star_g):
            seen.add(star_g.group)

        def flow_settled(self, flow):
            seen.add((flow.source, flow.group))

        def data_received(self, upcall, interface):
            seen.add((upcall.reason, interface.name))

    bench = Bench(extensions=[Logger()])
    bench.report(TO_EX)
    bench.data("rp0", S)
    assert seen >= {"host0", (at("lan0", 9), True), G, (S, G), (Reason.MISS, "rp0")}


def test_a_new_message_is_accepted_only_from_neighbours_that_offer_the_extension():
    class Ping(pim.ExtensionMessage, frozen=True):
        name, code = "ping", 0xE0
        layout = (fields.Integer("sequence"),)

        sequence: int

    received = []

    class Pings(Extension):
        capability = 1 << 16
        message_types = (Ping,)

        def receive_message(self, message, sender):
            received.append((message.sequence, sender.address))

        def hello_options(self, interface):
            return [(65200, b"hi")]

    bench = Bench(extensions=[Pings()])
    offer = pim.CAPABILITIES, Pings.capability.to_bytes(4)
    bench.hello("lan0", 1, options=(offer,))
    for host in 1, 9:
        bench.receive("lan0", at("lan0", host), Ping(host))
    assert (received, bench.dropped()) == ([(1, at("lan0", 1))], {"extension-not-offered": 1})
    bench.run(5)
    assert bench.hellos("lan0")[0][2].options == (offer, (65200, b"hi"))


def test_dropping_an_incoming_message():
    class OneNeighbor(Extension):
        def filter_incoming(self, interface, packet, message):
            return message if packet.source == at("rp0", 1) else None

    assert [row["interface"] for row in Bench(extensions=[OneNeighbor()]).show("neighbors")] == [
        "rp0"
    ]


def test_copying_an_outgoing_message():
    class Twice(Extension):
        def filter_outgoing(self, outgoing):
            return [outgoing] * (2 if isinstance(outgoing.message, pim.JoinPrune) else 1)

    bench = Bench(extensions=[Twice()])
    bench.report(TO_EX)
    assert bench.said() == ["join(*,G) to rp0.1"] * 2


def test_choosing_the_rp():
    class OtherRp(Extension):
        def rp_for(self, group, rp):
            return S

    bench = Bench(extensions=[OtherRp()])
    bench.report(TO_EX)
    assert bench.said() == ["join(*,G) to src0.1"]


def test_choosing_the_upstream_neighbour():
    class Detour(Extension):
        def path_for(self, flow, path):
            return self.router.rpf.path(RP)

    bench = Bench(extensions=[Detour()])
    bench.report(ALLOW, S, group=SSM)
    assert bench.said() == ["join(S,G) to rp0.1"]


def test_choosing_among_equal_cost_next_hops():
    class LowestAddress(Extension):
        def equal_cost_path_for(self, tree, paths, path):
            return min(paths, key=lambda each: each.peer.address)

    bench = Bench(extensions=[LowestAddress()])
    bench.route(RP, "lan0", 1, 9)
    bench.report(TO_EX)
    assert bench.said() == ["join(*,G) to lan0.1"]


def test_taking_members_away_from_pim():
    class NoMembers(Extension):
        def local_members(self, interface, group, members):
            return NOBODY

    bench = Bench(extensions=[NoMembers()])
    bench.report(TO_EX)
    assert bench.said() == []


def test_staying_on_the_shared_tree():
    class NoSwitch(Extension):
        def switch_to_spt_desired(self, flow, desired):
            return False

    bench = Bench(extensions=[NoSwitch()])
    bench.report(TO_EX)
    bench.data("rp0", S)
    assert bench.said() == ["join(*,G) to rp0.1"]


def test_not_joining_a_source():
    class NoJoin(Extension):
        def join_desired(self, flow, desired):
            return False

    bench = Bench(extensions=[NoJoin()])
    bench.report(ALLOW, S, group=SSM)
    assert bench.said() == []


def test_not_registering_a_source():
    class NoRegisters(Extension):
        def could_register(self, flow, could):
            return False

    def registers(*extensions):
        bench = Bench(extensions=extensions)
        bench.data("host0", at("host0", 77))
        return bench.show("counters")["sent"]["register"]

    assert (registers(), registers(NoRegisters())) == (1, 0)


def test_never_stopping_registers():
    class NoStops(Extension):
        def register_received(self, flow, packet, message, stop):
            return False

    def stops(*extensions):
        bench = Bench(extensions=extensions, be_rp=True)
        bench.register()
        return bench.show("counters")["sent"]["register-stop"]

    assert (stops(), stops(NoStops())) == (1, 0)


def test_changing_a_forwarding_entry():
    class NoOutput(Extension):
        def entry_for(self, flow, entry):
            return entry and replace(entry, oifs=frozenset())

    bench = Bench(extensions=[NoOutput()])
    bench.report(ALLOW, S, group=SSM)
    assert bench.data("src0", group=SSM) == []
