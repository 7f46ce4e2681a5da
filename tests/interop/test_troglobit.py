"""troglobit's pimd beside ours. Its timers tick every five seconds, so its labs start slowly."""

import pytest

from tests.live.networks import GROUP, becomes, served_by

pytestmark = [pytest.mark.live, pytest.mark.ipmr]


def test_a_stream_crosses_troglobit_as_first_hop_and_last_hop(lab):
    peer = {"kind": "troglobit"}
    net = lab(
        {
            "routers": {"first": peer, "rp": None, "transit": peer, "ours": None, "last": peer},
            "hosts": {"src": "first", "rcv": "lan"},
            "links": [
                ["first", "rp"],
                ["rp", "transit"],
                ["transit", "ours"],
                {"between": ["ours", "last"], "name": "lan"},
            ],
            "rp": ["rp"],
        }
    )
    rps = [net.address("rp")]
    becomes(net, lambda: [row["address"] for row in net.show("last", "rp", GROUP)], rps)
    for router in "ours", "last":
        (lan,) = [
            r for r in net.show(router, "interfaces") if r["name"] == net.interface(router, "lan")
        ]
        assert lan["dr"] == net.address("last", "lan")
    net.join("rcv", GROUP)
    net.send("src", GROUP)
    served_by(net, ["first", "rp", "transit", "ours"])


def test_we_follow_troglobit_as_bsr_and_rp(lab):
    routers = {"first": None, "rp": {"kind": "troglobit"}, "last": None}
    links, hosts = [["first", "rp"], ["rp", "last"]], {"src": "first", "rcv": "last"}
    net = lab({"routers": routers, "hosts": hosts, "links": links, "rp": ["rp"]})
    (row,) = net.show("last", "rp", GROUP)
    assert (row["address"], row["origin"]) == (net.address("rp"), "bsr")
    net.join("rcv", GROUP)
    net.send("src", GROUP)
    served_by(net, ["first", "rp", "last"], timeout="60s")
