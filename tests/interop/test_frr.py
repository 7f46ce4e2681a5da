"""FRR's pimd in each role of a lab whose other routers are ours."""

import sys
from pathlib import Path

import pytest

from netns import LabError
from tests.live.networks import CHANNEL, GROUP, forwards, served_by

pytestmark = [pytest.mark.live, pytest.mark.ipmr]

LATER_FRR = Path(sys.prefix, "frr")
ROUTERS = ["first", "rp", "transit", "last"]


def chain(role, **more):
    return {
        "routers": {name: {"kind": "frr"} if name == role else None for name in ROUTERS},
        "hosts": {"src": "first", "rcv": "last"},
        "links": [["first", "rp"], ["rp", "transit"], ["transit", "last"]],
        "rp": "rp",
        "config": {"igmp": {"last_member_query_interval": "100ms"}},
        **more,
    }


def vtysh(net, router, command):
    return net.exec(router, ["vtysh", "-d", "pimd", "-c", command], check=True).stdout


@pytest.mark.parametrize("role", ROUTERS)
def test_a_stream_crosses_frr_in_each_role_and_a_leave_prunes_it(lab, role):
    net = lab(chain(role))
    net.join("rcv", GROUP)
    net.wait(lambda: net.sent("transit", "join-prune"))
    net.send("src", GROUP)
    net.wait(lambda: forwards(net, "first", "rp"))
    served_by(net, ROUTERS)
    assert net.sent("first", "register") > 0
    net.wait(lambda: net.sent("rp", "register-stop"))
    assert net.rp(GROUP) == "rp"
    assert [row["address"] for row in net.show(role, "rp", GROUP)] == [net.address("rp")]
    net.leave("rcv", GROUP)
    net.wait(lambda: not forwards(net, "rp", "transit"), "20s")
    for router in set(ROUTERS) - {role}:
        assert not {"bad-checksum", "truncated"} & set(net.show(router, "counters")["dropped"])


def test_frr_learns_the_rp_from_our_bsr_and_passes_the_bootstrap_on(lab):
    routers = {"first": {"kind": "frr"}, "rp": None, "transit": {"kind": "frr"}, "last": None}
    net = lab(chain(None, routers=routers, rp=["rp"]))
    for router in "first", "transit", "last":
        (row,) = net.show(router, "rp", GROUP)
        assert (row["address"], row["origin"]) == (net.address("rp"), "bsr")
    assert net.address("rp") in vtysh(net, "transit", "show ip pim bsr")
    net.join("rcv", GROUP)
    net.send("src", GROUP)
    served_by(net, ROUTERS)


@pytest.mark.skipif(not LATER_FRR.exists(), reason="scripts/setup unpacks it on Debian 12 only")
def test_frr_10_as_bsr_announces_our_candidate_rp(lab, monkeypatch):
    with pytest.raises(LabError, match="transit: FRR 8 can be neither BSR nor candidate RP"):
        lab(chain("transit", rp=["rp"], bsr="transit"))
    monkeypatch.setenv("PIMLAB_FRR", str(LATER_FRR))
    # FRR's Bootstraps come a minute apart, so ours must wait as long as the RFC says.
    patient = {"timers": {"bootstrap_period": "60s"}}
    net = lab(chain("transit", rp=["rp"], bsr="transit", config=patient))
    for router in "first", "rp", "last":
        (row,) = net.show(router, "rp", GROUP)
        assert (row["address"], row["origin"]) == (net.address("rp"), "bsr")
        assert [zone["address"] for zone in net.show(router, "bsr")] == [net.address("transit")]
    net.join("rcv", GROUP)
    net.send("src", GROUP)
    served_by(net, ROUTERS)


def test_frr_and_we_agree_on_the_dr_of_a_lan_and_only_it_serves_the_hosts(lab):
    net = lab(
        {
            "routers": {"first": None, "ours": None, "frr": {"kind": "frr"}},
            "hosts": {"src": "first", "rcv": "lan"},
            "links": [
                ["first", "ours"],
                ["first", "frr"],
                {"between": ["ours", "frr"], "name": "lan"},
            ],
            "config": {"igmp": {"last_member_query_interval": "100ms"}},
        }
    )

    def elected(winner):
        votes = {
            row["dr"]
            for router in ("ours", "frr")
            for row in net.show(router, "interfaces")
            if row["name"] == net.interface(router, "lan")
        }
        return votes == {net.address(winner, "lan")}

    net.wait(lambda: elected("frr"))  # by its higher address
    net.join("rcv", CHANNEL, source="src")
    net.send("src", CHANNEL)
    served_by(net, ["first", "frr"])
    assert not forwards(net, "ours", "lan")
    net.configure("ours", interfaces={"lan": {"dr_priority": 10}})
    net.wait(lambda: elected("ours"))
    net.wait(lambda: not forwards(net, "frr", "lan"))
    served_by(net, ["first", "ours"])
