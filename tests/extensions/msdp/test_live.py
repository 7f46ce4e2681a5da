"""MSDP between pimd and FRR, as the two members of an Anycast-RP set."""

import json

import pytest

from tests.extensions.anycast.labs import GROUP

OTHER_GROUP = "239.2.2.2"


@pytest.mark.ipmr
def test_sources_are_learnt_both_ways_with_frr(lab):
    net = lab(
        {
            "routers": {
                "r1": None,
                "ours": {"config": {"msdp": {"encapsulate": True}}},
                "frr": {"kind": "frr"},
                "r4": None,
            },
            "hosts": {"west": "r1", "east": "r4"},
            "links": [["r1", "ours"], ["ours", "frr"], ["frr", "r4"]],
            "rp": {"anycast": ["ours", "frr"]},
        }
    )
    net.send("west", GROUP, pps=20)
    net.send("east", OTHER_GROUP, pps=20)

    def learnt_by_frr():
        command = ["vtysh", "-d", "pimd", "-c", "show ip msdp sa json"]
        return json.loads(net.exec("frr", command, check=True).stdout).get(GROUP)

    def learnt_by_us():
        return [row for row in net.show("ours", "sa-cache") if row["peer"]]

    assert net.wait(learnt_by_frr, "30s")[net.address("west")]["rp"] == net.address("ours")
    (row,) = net.wait(learnt_by_us, "30s")
    assert (row["source"], row["group"]) == (net.address("east"), OTHER_GROUP)
    net.join("east", GROUP)
    net.join("west", OTHER_GROUP)
    net.wait(lambda: net.flow("east", GROUP).received, "30s")
    net.wait(lambda: net.flow("west", OTHER_GROUP).received, "30s")
    assert net.events("ours", "msdp-peer-down") == []
