"""Daemons that are killed, stopped and started again under a stream."""

import pytest

from netns import LabError
from tests.live.networks import CHANNEL, GROUP, forwards, join, line, served, served_by

pytestmark = pytest.mark.live

QUICK = {
    "igmp": {"query_response_interval": "200ms", "last_member_query_interval": "100ms"},
    "timers": {"override_interval": "200ms"},
}


def frames_from(net, router, towards):
    """How many frames a router's device has sent."""
    path = f"/sys/class/net/{net.interface(router, towards)}/statistics/tx_packets"
    return int(net.exec(router, ["cat", path], check=True).stdout)


def test_delivery_resumes_after_each_router_is_killed_and_restarted(lab, plane):
    net = lab(line(3, plane, rp="r2", config=QUICK))
    join(net, "rcv", "r2")
    net.send("src", GROUP)
    for router in "r1", "r2", "r3":
        served(net)
        net.kill(router)
        net.restart(router)
    served_by(net, ["r1", "r2", "r3"])


def test_an_entry_of_a_killed_daemon_does_not_forward_after_the_restart(lab, plane):
    net = lab(line(2, plane, config=QUICK, hosts={"src": "r1", "rcv": "r2", "gone": "r2"}))
    join(net, "rcv", "r1", CHANNEL, source="src")
    net.join("gone", CHANNEL, source="src")
    net.send("src", CHANNEL, pps=500)
    served(net, "gone")
    net.kill("r2")
    net.leave("gone", CHANNEL)
    net.wait(lambda: CHANNEL not in net.exec("gone", ["ip", "maddress"], check=True).stdout)
    net.restart("r2")
    before = frames_from(net, "r2", "gone")
    since = net.now
    served(net)
    net.wait(lambda: net.flow("rcv", since=since).received > 100)
    assert not forwards(net, "r2", "gone")
    assert frames_from(net, "r2", "gone") - before < 20  # Hellos and Queries


def test_a_dead_daemon_stops_forwarding_by_itself(lab, plane):
    net = lab(line(1, plane))
    join(net, "rcv", "r1", CHANNEL, source="src")
    net.send("src", CHANNEL)
    served(net)
    net.kill("r1")

    def silent():
        since = net.now
        net.run("200ms")
        flow = net.flow("rcv", since=since)
        return flow.sent and not flow.received

    assert net.wait(silent, "15s")


def test_a_stopped_router_says_goodbye_and_leaves_no_filter(lab, plane):
    net = lab(line(2, plane))
    net.stop("r2")
    net.wait(lambda: net.show("r1", "neighbors") == [])
    assert net.exec("r2", ["tc", "filter", "show", "dev", "eth0", "ingress"]).stdout == ""


def test_a_daemon_that_dies_unasked_ends_the_run_with_its_name(lab):
    net = lab(line(2))
    net.exec("r2", ["kill", "-9", str(net.show("r2", "status")["pid"])], check=True)
    with pytest.raises(LabError, match="pimd in r2 died: Killed"):
        net.run("10s")
