"""The rules of RFC 5880 and RFC 5881, with the test as the peer."""

import pytest

from pimd.config.errors import InputError
from pimd.config.extended import config_type
from pimd.config.file import config_from
from pimd.extensions import udp
from pimd.extensions.bfd import packet
from pimd.extensions.bfd.packet import PORT, State
from pimd.wire import pim
from tests.core.bench import A, at
from tests.extensions.bfd.bench import LAN, BfdBench

ADMIN_DOWN, DOWN, INIT, UP = State


@pytest.mark.parametrize(
    ("received", "state", "keeps_neighbor"),
    [
        ([DOWN], "init", True),
        ([UP], "down", True),
        ([ADMIN_DOWN], "down", True),
        ([DOWN, DOWN], "init", True),
        ([DOWN, INIT], "up", True),
        ([DOWN, UP], "up", True),
        ([DOWN, ADMIN_DOWN], "down", True),
        ([INIT, INIT, UP], "up", True),
        ([INIT, ADMIN_DOWN], "down", True),
        ([INIT, DOWN], "down", False),
    ],
)
def test_the_state_machine(received, state, keeps_neighbor):
    net = BfdBench()
    for each in received:
        net.peer_says(each)
    assert (net.row()["state"], net.repeated()[1].state.text) == (state, state)
    assert net.has_neighbor() == keeps_neighbor
    net.run(10)
    net.drained()
    assert net.row()["state"] == "down"
    assert net.has_neighbor() == (keeps_neighbor and state != "up")
    assert net.repeated()[1].your_discriminator == 0


def test_a_packet_that_waited_while_the_daemon_was_busy_keeps_the_session_up():
    net = BfdBench().bring_up()
    net.run(0.89)
    assert not net.requests(udp.Drain)
    net.run(2)
    assert net.requests(udp.Drain) == [udp.Drain(LAN, PORT)]
    net.peer_says(UP)
    net.drained()
    assert (net.row()["state"], net.row()["failures"], net.has_neighbor()) == ("up", 0, True)


def test_a_peer_that_begins_a_new_session_stays_a_neighbor():
    net = BfdBench().bring_up()
    net.peer_says(DOWN, my_discriminator=8, your_discriminator=0)
    assert (net.row()["state"], net.has_neighbor()) == ("down", True)


@pytest.mark.parametrize(
    ("wrong", "counter"),
    [
        ({"ttl": 254}, "bfd-ttl"),
        ({"detect_mult": 0}, "bfd-malformed"),
        ({"my_discriminator": 0}, "bfd-malformed"),
        ({"your_discriminator": 1}, "bfd-no-session"),
    ],
)
def test_an_invalid_packet_is_counted_and_changes_nothing(wrong, counter):
    net = BfdBench().bring_up()
    net.peer_says(DOWN, **wrong)
    assert (net.row()["state"], net.show("counters")["dropped"]) == ("up", {counter: 1})


def test_a_peer_with_authentication_is_refused():
    net = BfdBench()
    net.deliver(bytes.fromhex("2044031c 00000007 00000000 000f4240 000f4240 00000000 01040178"))
    assert (net.row()["state"], net.show("counters")["dropped"]) == (
        "down",
        {"bfd-authentication": 1},
    )


def test_a_session_is_slow_until_it_is_up_and_then_polls():
    net = BfdBench()
    request, control = net.repeated()
    assert (request.shortest, request.longest, control.desired_min_tx) == (0.75, 1, 1_000_000)
    assert (request.datagram.ttl, request.datagram.source_port >= 49152) == (255, True)
    net.peer_says(INIT, poll=True)
    request, control = net.repeated()
    assert (request.longest, control.desired_min_tx, control.poll) == (0.3, 300_000, True)
    (answer,) = (packet.decode(each.data) for each in net.requests(udp.Datagram))
    assert (answer.state, answer.final, answer.poll) == (UP, True, False)
    net.peer_says(UP, final=True)
    request, control = net.repeated()
    assert (control.poll, request.at_once) == (False, False)


def test_slower_sending_and_faster_detection_wait_for_the_peers_final():
    net = BfdBench().bring_up()
    net.set(bfd=True, bfd_transmit_interval=2.0, bfd_receive_interval=0.05, bfd_multiplier=5)
    net.peer_says(UP, desired_min_tx=10_000)
    request, control = net.repeated()
    assert (control.poll, control.detect_mult, control[5:7]) == (True, 5, (2_000_000, 50_000))
    assert (request.longest, net.row()["detection_ms"]) == (0.3, 900)
    net.peer_says(UP, desired_min_tx=10_000, final=True)
    assert (net.repeated()[0].longest, net.row()["detection_ms"]) == (2, 150)


@pytest.mark.parametrize("asked", [{"demand": True}, {"required_min_rx": 0}])
def test_the_peer_can_stop_the_periodic_packets(asked):
    net = BfdBench().bring_up()
    net.peer_says(UP, **asked)
    assert net.repeated()[0].count == 0
    net.peer_says(UP)
    assert net.repeated()[0].count is None


def test_turning_it_off_sends_admin_down_for_a_detection_time():
    net = BfdBench().bring_up()
    net.set(bfd=False)
    request, control = net.repeated()
    assert (control.state, control.diagnostic, request.count) == (ADMIN_DOWN, 7, 3)
    assert (request.longest, net.has_neighbor(), net.show("bfd")) == (0.3, True, [])
    assert net.requests(udp.StopListening)


def test_without_the_port_nothing_is_sent_until_it_is_free():
    net = BfdBench(problem="it is taken")
    net.run(2)
    assert (len(net.requests(udp.Listen)), net.requests(udp.Repeat)) == (2, [])
    assert (net.row()["state"], net.row()["why"]) == ("unavailable", "it is taken")
    net.report(udp.Listening(LAN, PORT))
    assert (net.row()["neighbor"], net.repeated()[1].state) == ("10.0.3.1", DOWN)


def test_a_neighbor_over_the_limit_gets_the_next_free_session():
    net = BfdBench(limits=type(config_type()().limits)(bfd_sessions=1)).bring_up()
    net.hello("lan0", 9)
    assert [row["state"] for row in net.show("bfd")] == ["up", "refused"]
    assert "raise limits.bfd_sessions" in "".join(net.explain())
    net.peer_says(DOWN)
    net.run(107)  # the session of a lost neighbour ends, even if its holdtime has no end
    assert [(row["neighbor"], row["state"]) for row in net.show("bfd")] == [("10.0.3.9", "down")]


def test_a_router_with_two_subnets_gets_one_session_in_the_subnet_that_we_share():
    net = BfdBench()
    net.hello("lan0", 1, holdtime=0)
    primary, shared = A("10.7.7.7"), at("lan0", 1)
    net.receive("lan0", primary, pim.Hello(105, generation_id=1, addresses=(shared,)))
    net.hello("lan0", 1)
    assert [row["neighbor"] for row in net.show("bfd")] == ["10.0.3.1"]
    assert len(net.show("neighbors")) == 2
    net.bring_up().peer_says(DOWN)
    assert not net.has_neighbor()
    assert "BFD has removed the neighbour 10.0.3.1" in "".join(net.explain())


def test_a_passive_interface_is_refused():
    with pytest.raises(InputError, match="a passive interface has no PIM neighbours"):
        config_from({"interfaces": {"eth0": {"bfd": True, "passive": True}}})
