"""Faults of Register tunnels that show only with a kernel."""

import pytest

from tests.live.captures import datagrams, frames, has_good_checksum
from tests.live.networks import GROUP, becomes, join, line, outgoing, served, stream

pytestmark = pytest.mark.live


def tunnel(plane, **more):
    """The RP cannot join the source, so every packet has to travel in a Register."""
    deaf = {"config": {"interfaces": {"r2": {"passive": True}}}}
    return line(
        3,
        plane,
        routers={"r1": deaf, "r2": None, "r3": None},
        rp="r2",
        config={"spt": {"policy": "never"}},
        **more,
    )


def test_full_size_packets_cross_the_tunnel_with_and_without_df(lab, plane):
    net = lab(tunnel(plane))
    join(net, "rcv", "r2")
    for options in {"size": 1500}, {"size": 1500, "df": True}, {"size": 4000}:
        since = net.now
        stream(net, 10, to_all=True, **options)
        flow = net.flow("rcv", since=since)
        assert (flow.received, flow.duplicates) == (10, 0), options
    assert net.sent("r1", "register") >= 50  # 4000 bytes leave the host as three fragments


def test_a_checksum_left_to_offload_is_finished_before_the_tunnel(lab, plane, tmp_path):
    net = lab(tunnel(plane), out=tmp_path)
    net.exec("src", ["ethtool", "--offload", "eth0", "tx", "on"], check=True)
    join(net, "rcv", "r2")
    stream(net, 20, to_all=True)
    assert net.missing("rcv") == []
    assert net.sent("r1", "register") >= 20
    net.close()
    links = frames((tmp_path / "capture.pcapng").read_bytes())
    sums = {name: list(map(has_good_checksum, datagrams(link))) for name, link in links.items()}
    assert sums["r1-src"] == [False] * 20  # or offload was not really on
    assert sums["r3-rcv"] == [True] * 20


def test_a_source_that_is_also_a_member_hears_itself_once(lab, plane):
    net = lab(line(3, plane, rp="r3"))
    join(net, "src", "r3")
    net.join("rcv", GROUP)
    net.wait(lambda: len(outgoing(net, "r3")) == 2)
    net.send("src", GROUP)
    served(net)
    own = net.flow("src")
    assert (own.lost, own.duplicates) == (0, 0)
    becomes(net, lambda: net.missing("rcv"), [])
