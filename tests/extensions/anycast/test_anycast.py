"""Anycast-RP (RFC 4610) in the simulator."""

import pytest

from netns import LabError
from netns.topology.file import load
from pimd.config.errors import InputError
from pimd.config.file import config_from
from pimd.wire import ip
from pimd.wire.address import parse_address
from tests.extensions.anycast.labs import GROUP, GROUP6, SHARED, sources_at, square

both_families = pytest.mark.parametrize("group", [GROUP, GROUP6])


def losses(net, group=GROUP):
    return {flow.receiver: (flow.lost, flow.duplicates) for flow in net.flows(group)}


@both_families
@pytest.mark.parametrize("policy", ["never", "immediate"])
@pytest.mark.parametrize("source", ["src", "local"])
@pytest.mark.parametrize("receivers", [["far"], ["near", "far"]], ids="+".join)
def test_each_packet_of_a_new_source_arrives_once(sim, group, policy, source, receivers):
    net = sim(square(delay="5ms", ipv6=True, spt={"policy": policy}))
    for host in receivers:
        net.join(host, group)
    net.run("1s")
    net.send(source, group, pps=500, count=100)
    net.run("1s")
    assert losses(net, group) == dict.fromkeys(receivers, (0, 0))
    assert 0 < net.sent("r2", "anycast-register") < 40
    assert net.sent("r4", "anycast-register") == 0
    assert net.rp(group) == ("r2, r4" if "near" in receivers else "r4")
    assert [net.show(router, "counters")["dropped"] for router in ("r2", "r4")] == [{}, {}]


@both_families
def test_a_new_receiver_gets_an_old_source_after_its_rp_has_failed(sim, group):
    net = sim(square(ipv6=True) | {"routing": {"convergence": "500ms"}})
    net.send("src", group, pps=10)
    net.run("3s")
    net.fail("r2")
    net.run("500ms")
    net.join("near", group)
    net.run("2s")
    flow = net.flow("near", group)
    assert flow.lost <= 1
    assert (flow.path, net.rp(group)) == (["r1", "r5", "r4", "r3"], "r4")
    assert "r4 (RP)" in net.tree(group)
    assert [row["state"] for row in net.show("r4", "anycast")][:2] == ["no-route", "self"]
    assert any("no route to the member" in line for line in net.explain("r4", group))


@pytest.mark.parametrize("source", ["src", "local"])
def test_null_registers_keep_a_source_at_the_other_member_until_it_ends(sim, source):
    net = sim(square())
    net.send(source, GROUP, pps=0.1)
    net.run("500s")
    assert sources_at(net, "r4") == [net.address(source)]
    net.stop(source)
    net.run("600s")
    assert sources_at(net, "r2") == sources_at(net, "r4") == []


@pytest.mark.parametrize("source", ["src", "local"])
def test_a_member_that_does_not_answer_gets_data_only_for_register_wait(sim, source):
    net = sim(square(anycast={"register_wait": "500ms"}))
    net.kill("r4")
    net.send(source, GROUP, pps=100)
    net.run("300ms")
    assert any("until a Register-Stop" in line for line in net.explain("r2", GROUP, source))
    net.run("3s")
    assert 50 <= net.sent("r2", "anycast-register") <= 52
    assert net.events("r2", "anycast-no-register-stop")[0]["members"] == [net.address("r4")]


def test_a_copy_comes_from_the_members_own_address_and_keeps_the_ttl(sim):
    lab = square()
    lab["hosts"]["src"] = "r0"
    lab["routers"]["r0"] = None
    lab["links"].append(["r0", "r1"])
    net = sim(lab)
    tap = net.backend.tap("register", node="r2")
    net.send("src", GROUP, count=1)
    net.run("100ms")
    (copy,) = (each.packet for each in tap.seen)
    assert isinstance(copy, ip.Packet)
    assert (copy.source, copy.ttl) == (parse_address(net.address("r2")), 63)


def test_no_copy_crosses_a_boundary(sim):
    lab = square()
    fence = {"boundary": ["239.0.0.0/8"]}
    lab["routers"]["r2"] = {"config": {"interfaces": {"r3": fence}}}
    lab["links"].pop()
    net = sim(lab)
    for group in GROUP, "225.1.1.1":
        net.send("src", group, count=1)
    net.run("1s")
    assert [row["group"] for row in net.show("r4", "routes")] == ["225.1.1.1"]


def test_a_member_on_a_passive_link_is_known_to_be_a_router(sim):
    passive = {"passive": True}
    members = ["10.0.2.1", "10.0.2.2"]
    anycast = {"sets": [{"address": SHARED, "members": members}]}
    net = sim(
        {
            "routers": {
                "r1": None,
                "r2": {"config": {"anycast": anycast, "interfaces": {"r4": passive}}},
                "r4": {"config": {"anycast": anycast, "interfaces": {"r2": passive}}},
            },
            "hosts": {"src": "r1"},
            "links": [["r1", "r2"], ["r2", "r4"]],
            "rp": {"anycast": ["r2", "r4"]},
        }
    )
    net.send("src", GROUP, count=1)
    net.run("100ms")
    assert sources_at(net, "r4") == [net.address("src")]
    assert net.sent("r2", "register-stop") == 1


def test_a_bsr_can_announce_the_shared_address(sim):
    lab = square(rp=None) | {"bsr": ["r3"]}
    for member in "r2", "r4":
        lab["routers"][member] = {"config": {"candidate_rp": {"address": SHARED}}}
    net = sim(lab)
    net.wait(lambda: net.show("r5", "rp", GROUP)[0]["origin"] == "bsr")
    net.join("far", GROUP)
    net.run("1s")
    net.send("src", GROUP, count=20)
    net.run("1s")
    assert losses(net) == {"far": (0, 0)}


def test_a_reload_turns_it_off_and_on(sim):
    net = sim(square())
    net.configure("r2", anycast={"enabled": False})
    net.send("local", GROUP, pps=10)
    net.run("2s")
    assert sources_at(net, "r4") == []
    net.configure("r2", anycast={"enabled": True})
    net.run("1s")
    assert sources_at(net, "r4") == [net.address("local")]


def test_a_member_registers_its_own_source_even_if_that_pauses(sim):
    net = sim(square())
    net.configure("r2", anycast={"enabled": False})
    net.send("local", GROUP, count=1)
    net.run("1s")
    net.configure("r2", anycast={"enabled": True})
    net.run("2s")
    assert sources_at(net, "r4") == [net.address("local")]


def test_the_shared_address_does_not_identify_a_router(sim):
    net = sim(square())
    own = net.address("r2")
    net.configure("r2", anycast={"sets": [{"address": own, "members": [SHARED, "10.0.0.9"]}]})
    assert net.backend.router("r2").core.interfaces.highest_address == parse_address(SHARED)


def test_the_report_shows_the_register_stop_of_the_shared_address(sim, tmp_path):
    net = sim("anycast-rp", out=tmp_path)
    net.play()
    net.close()
    assert "register-stop" in (tmp_path / "report.html").read_text()


SET = {"address": "10.9.9.9", "members": ["10.0.0.1", "10.0.0.2"]}


@pytest.mark.parametrize(
    ("changes", "more", "error"),
    [
        ({"members": ["10.0.0.1"]}, {}, "2 to 32 members"),
        ({"members": ["10.0.0.1", "10.9.9.9"]}, {}, "the shared address"),
        ({"members": ["10.0.0.1", "2001:db8::1"]}, {"ipv6": True}, "one address family"),
        ({}, {"register": {"senders": ["10.0.0.1/32"]}}, "member 10.0.0.2"),
        ({}, {"candidate_bsr": {"address": "10.9.9.9"}}, "of this router alone"),
        ({}, {"relocation": {"enabled": True}}, "relocation.enabled needs"),
        ({}, {"interdomain": {"domain": 1}}, "interdomain.domain needs"),
        ({}, {"vrfs": {"red": {"anycast": {"sets": [SET]}}}}, "only in the default VRF"),
    ],
)
def test_a_set_that_cannot_work_is_refused(changes, more, error):
    with pytest.raises(InputError, match=error):
        config_from({"anycast": {"sets": [SET | changes]}} | more)


@pytest.mark.parametrize(
    ("rp", "error"),
    [
        ({"anycast": ["r2"]}, "at least two routers"),
        ({"anycast": ["r2", "src"]}, r"rp.anycast\[1\]: src is a host"),
        ({"anycats": ["r2", "r4"]}, 'did you mean "anycast"'),
    ],
)
def test_a_mistake_in_a_lab_is_refused(rp, error):
    with pytest.raises(LabError, match=error):
        load(square(rp))
