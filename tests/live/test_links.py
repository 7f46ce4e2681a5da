"""Impairments: by netem where the kernel has it, else by the delay line.

Only bounds that a busy machine cannot break are held here. `scripts/bench link` measures accuracy.
"""

import json

import pytest

from tests.live.captures import datagrams, frames, has_good_checksum
from tests.live.networks import CHANNEL, becomes, join, line, served, served_by, stream

pytestmark = pytest.mark.live


def pair(plane, **impairment):
    return line(2, plane, links=[{"between": ["r1", "r2"], **impairment}])


def unicast(net, source, target, count, to_all=False, **options):
    """What a burst of cross traffic adds to the packets received, and the delay of all so far.

    With `to_all`, wait until the whole burst has arrived.
    """

    def totals():
        found = [
            c for c in net.result().cross_traffic if (c.source, c.receiver) == (source, target)
        ]
        return found[0] if found else None

    before = found.received if (found := totals()) else 0
    stream(net, count, None, source, to=target, **options)
    after = totals()
    if to_all and after.received < before + count:
        becomes(net, lambda: totals().received - before, count)
        after = totals()
    return after.received - before, after.delay_ms


def test_each_direction_has_its_own_delay_and_loss_and_they_change_live(lab, plane):
    net = lab(pair(plane, delay=["150ms", "0ms"]))
    received, there = unicast(net, "src", "rcv", 20, to_all=True)
    assert received == 20
    assert 150 <= there < 300
    received, back = unicast(net, "rcv", "src", 20, to_all=True)
    assert received == 20
    assert back < 150
    net.link("r1", "r2", delay="0ms", loss=["0%", "100%"])
    assert unicast(net, "rcv", "src", 20)[0] == 0
    received, there = unicast(net, "src", "rcv", 100, to_all=True, pps=500)
    assert received == 100
    assert there < 150
    net.link("r1", "r2", loss="50%")
    assert 40 < unicast(net, "src", "rcv", 200, pps=1000)[0] < 160  # eight standard deviations


def test_jitter_varies_the_delay_and_keeps_the_order(lab, plane, tmp_path):
    net = lab(pair(plane, delay="30ms", jitter="20ms"), out=tmp_path)
    unicast(net, "src", "rcv", 100, to_all=True, pps=200)
    net.close()
    links = frames((tmp_path / "capture.pcapng").read_bytes())
    sent, arrived = ([f for f in links[name] if datagrams([f])] for name in ("r1-r2", "r2-rcv"))
    assert [frame[42:] for _, frame in arrived] == [frame[42:] for _, frame in sent]
    delays = [end - start for (start, _), (end, _) in zip(sent, arrived, strict=True)]
    assert len(delays) == 100
    assert 0.0099 < min(delays) < max(delays) - 0.01
    assert all(map(has_good_checksum, datagrams(arrived)))


def test_a_rate_holds_packets_back_and_drops_what_the_queue_cannot_take(lab, plane):
    net = lab(pair(plane, rate="400kbit", queue=5))  # 50 packets of 1000 bytes a second
    start = net.now
    received, _ = unicast(net, "src", "rcv", 200, pps=1000, size=1000)
    assert 5 < received <= (net.now - start) * 50 + 2
    assert received < 100
    assert "qdisc noqueue 0: root" in net.exec("r1", ["tc", "qdisc", "show", "dev", "eth0"]).stdout
    net.link("r1", "r2", rate="unlimited", queue=1000)
    assert unicast(net, "src", "rcv", 200, to_all=True, pps=1000, size=1000)[0] == 200


def test_a_small_mtu_fragments_what_it_may_and_drops_the_rest(lab, plane):
    net = lab(pair(plane))
    net.link("r1", "r2", mtu=600)
    assert unicast(net, "src", "rcv", 5, to_all=True, size=1000)[0] == 5
    assert unicast(net, "src", "rcv", 5, size=1000, df=True)[0] == 0


def test_a_lan_impairs_what_one_member_sends_and_goes_on_without_another(lab, plane):
    hosts = {"src": "r1", "a": None, "b": None}
    lan = {"between": ["r1", "a", "b"], "name": "lan", "delay": ["50ms", "0ms", "0ms"]}
    net = lab(line(1, plane, hosts=hosts, links=[lan]))
    join(net, "a", "r1", CHANNEL, source="src")
    net.join("b", CHANNEL, source="src")
    net.send("src", CHANNEL)
    assert served(net, "a").delay_ms >= 50
    assert served(net, "b").delay_ms >= 50
    net.link("b", "lan", state="down")
    since = net.now
    served(net, "a")
    assert net.flow("b", since=since).received == 0


def test_a_link_that_goes_down_loses_carrier_at_both_ends_and_the_tree_goes_round(lab, plane):
    net = lab(line(3, plane, links=[["r1", "r3"], ["r1", "r2"], ["r2", "r3"]]))

    def flags(router):
        shown = net.exec(router, ["ip", "-json", "link", "show", "dev", "eth0"], check=True)
        return set(json.loads(shown.stdout)[0]["flags"])

    join(net, "rcv", "r1", CHANNEL, source="src")
    net.send("src", CHANNEL)
    net.link("r1", "r3", state="down")
    assert flags("r1") & flags("r3") >= {"UP", "NO-CARRIER"}
    served_by(net, ["r1", "r2", "r3"])
    net.link("r1", "r3", state="up")
    served_by(net, ["r1", "r3"])
