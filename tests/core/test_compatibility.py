"""Extensions that were written for the first release, with its names for the hooks, still work."""

import pytest
from msgspec.structs import replace

from pimd.core.membership import NOBODY
from pimd.core.seams import REMOVED_HOOKS, Extension
from pimd.wire import pim
from tests.core.bench import ALLOW, RP, SG, SSM, TO_EX, Bench, G, S, at


def test_which_rp_serves_a_group():
    class Elsewhere(Extension):
        def rp_for(self, group, rp):
            return S

    bench = Bench(extensions=[Elsewhere()])
    bench.report(TO_EX)
    assert bench.said() == ["join(*,G) to src0.1"]


def test_which_neighbour_is_upstream():
    class Detour(Extension):
        def path_for(self, flow, path):
            return flow.tib.rpf.path(RP)

    bench = Bench(extensions=[Detour()])
    bench.report(ALLOW, S, group=SSM)
    assert bench.said() == ["join(S,G) to rp0.1"]
    assert bench.data("rp0", group=SSM) == ["host0"]


def test_when_to_move_to_the_spt():
    class Picky(Extension):
        def wants_spt(self, flow, wanted):
            return flow.source == S

    bench = Bench(extensions=[Picky()])
    bench.report(TO_EX)
    bench.data("rp0", S + 1)
    assert bench.said() == ["join(*,G) to rp0.1"]
    bench.data("rp0", S)
    assert bench.said() == ["join(S,G) to src0.1"]


def test_what_happens_while_the_incoming_interface_changes():
    class Stubborn(Extension):
        def entry_for(self, flow, entry):
            return replace(entry, iif=flow.entry.iif) if entry and flow.entry else entry

    bench = Bench(extensions=[Stubborn()])
    bench.report(ALLOW, S, group=SSM)
    bench.route(S, "rp0", 1)
    assert bench.data("src0", group=SSM) == ["host0"]


def test_who_handles_a_message_type_or_hello_option():
    class Chatty(Extension):
        topics = ("heard",)
        heard = ()

        def hello_options(self, interface):
            return [(65100, b"\1")]

        def receive(self, interface, packet, message):
            self.heard += ({"body": message.body},) * (message.type == 15)
            return message.type == 15

        def show(self, topic):
            return iter(self.heard)

    bench = Bench(extensions=[Chatty()])
    bench.run(5)
    for kind in (14, 15):
        bench.receive("lan0", at("lan0", 1), pim.Unknown(kind, 0x80, b"hi"))
    assert bench.hellos("lan0")[0][2].options == ((65100, b"\1"),)
    assert (bench.show("heard"), bench.dropped()) == ([{"body": b"hi"}], {"unknown-type": 1})


def test_who_serves_a_range_of_groups():
    class Owner(Extension):
        def serves(self, interface, group, members):
            return NOBODY if group == SSM else members

    bench = Bench(extensions=[Owner()])
    bench.report(ALLOW, S, group=SSM)
    assert bench.said() == []
    bench.report(ALLOW, S, group=SSM + 1)
    assert bench.said() == ["join(S,G) to src0.1"]


def test_which_joins_for_another_rp_are_accepted():
    asked = []

    class Tolerant(Extension):
        def admits_join(self, peer, group, rp):
            asked.append((peer.address, group, rp))
            return rp == RP + 1

    bench = Bench(extensions=[Tolerant()])
    bench.join("lan0", pim.Source(RP + 1, True, True), to=2)  # addressed to another router
    bench.join("lan0", pim.Source(RP + 2, True, True))
    assert (bench.said(), bench.dropped()) == ([], {"wrong-rp": 1})
    bench.join("lan0", pim.Source(RP + 1, True, True))
    assert bench.said() == ["join(*,G) to rp0.1"]
    assert asked == [(at("lan0", 1), G, RP + 2), (at("lan0", 1), G, RP + 1)]


def test_which_prunes_are_held_back():
    held = []

    class Patient(Extension):
        def holds_prune(self, peer, group, source):
            held.append((peer, group, source))
            return len(held) == 1

    bench = Bench(extensions=[Patient()])
    bench.join("lan0", SG, group=SSM, holdtime=5)
    assert bench.said() == ["join(S,G) to src0.1"]
    bench.run(6)
    assert (bench.said(), len(held)) == ([], 1)
    bench.router.tib.outbox.prune(*held[0])
    bench.drain()
    assert bench.said() == ["prune(S,G) to src0.1"]


@pytest.mark.parametrize("hook", REMOVED_HOOKS)
def test_a_removed_hook_is_an_error_that_says_where_its_replacement_is(hook):
    with pytest.raises(TypeError, match=f"Old overrides {hook}, .*pimd.extensions.protocols$"):
        type("Old", (Extension,), {hook: lambda *_: None})
