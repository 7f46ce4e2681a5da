"""Linkcast when a route changes. A test that takes `make_lab` runs both simulated and live."""

import pytest
from msgspec.structs import replace

CHANNEL = "232.1.1.1"
NEVER = "1000s"  # With this refresh period, no periodic Join can repair anything during a test.


@pytest.fixture(params=["sim", pytest.param("lab", marks=pytest.mark.live)])
def make_lab(request):
    return request.getfixturevalue(request.param)


def network(routers, *links, refresh=NEVER, **more):
    """A lab with the host `src`, and the host `rcv` at the router `last`."""
    return {
        "routers": routers.split(),
        "hosts": {"src": "first", "rcv": "last"},
        "links": list(links),
        "config": {"linkcast": {"groups": [f"{CHANNEL}/32"], "refresh": refresh}},
    } | more


def link(one, other, **more):
    return {"between": [one, other], **more}


def triangle(**more):
    """`mid` reaches `first` directly, or by a detour. The route of `last` never changes.

    The metrics of the two paths are equal, so that `last` cannot see a change in its metric either.
    """
    return network(
        "first detour mid last",
        link("first", "mid", cost=2, delay="40ms"),
        link("first", "detour"),
        link("detour", "mid"),
        link("mid", "last"),
        **more,
    )


def two_first_hops(**more):
    """The source's LAN has the routers `first` and `second`. The path from `first` is slower."""
    return network(
        "first second mid last",
        {"between": ["src", "first", "second"], "name": "lan"},
        link("first", "mid", cost=5, delay="40ms"),
        link("second", "mid", cost=9),
        link("mid", "last"),
        hosts={"src": None, "rcv": "last"},
        **more,
    )


def upstream_of_mid(net, router="first"):
    """The neighbours from which `mid` gets the flow, by the tree that this router encodes."""
    names = {net.address("mid", each): each for each in net.plan.nodes if linked(net, each)}
    paths = (path for row in net.show(router, "linkcast") for path in row["paths"])
    return [names[address] for path in paths for address in path if address in names]


def linked(net, node):
    links = {port.link for port in net.plan.nodes["mid"].ports}
    return node != "mid" and any(port.link in links for port in net.plan.nodes[node].ports)


def streaming(net, pps=200):
    """Join and send, and return the time from which every packet must arrive."""
    net.join("rcv", CHANNEL, "src")
    net.wait(lambda: upstream_of_mid(net))
    net.send("src", CHANNEL, pps=pps)
    net.wait(lambda: net.flow("rcv").received)
    return net.now


def assert_exactly_once(net, since):
    net.run("300ms")
    net.stop("src")
    net.wait(lambda: not net.flow("rcv", since=since).lost)
    flow = net.flow("rcv", since=since)
    assert flow.sent
    assert flow.duplicates == 0


def test_a_transit_router_repairs_a_failed_link_and_returns_to_it_without_loss(make_lab):
    net = make_lab(triangle())
    streaming(net)
    (used,) = upstream_of_mid(net)
    (other,) = {"first", "detour"} - {used}
    net.link(used, "mid", state="down")
    net.wait(lambda: upstream_of_mid(net) == [other])
    net.wait(lambda: other in net.flow("rcv").path)
    repaired = net.now
    net.link(used, "mid", state="up")
    net.wait(lambda: upstream_of_mid(net) == [used])
    assert_exactly_once(net, repaired)
    assert net.forwarding("mid") == net.show("mid", "routes") == net.show("mid", "linkcast") == []


def test_a_better_path_from_another_router_of_the_sources_lan_loses_and_doubles_nothing(make_lab):
    net = make_lab(two_first_hops())
    since = streaming(net)
    net.link("lan", delay="20ms")  # Both routers then send for that long.
    for cost, old, new in (1, "first", "second"), (9, "second", "first"):
        net.link("second", "mid", cost=cost)
        net.wait(lambda new=new: upstream_of_mid(net, new) == [new])
        net.wait(lambda old=old: not net.forwarding(old) or not upstream_of_mid(net, old))
    assert_exactly_once(net, since)


def test_the_old_path_stays_until_the_new_one_has_its_neighbors(sim):
    lab = triangle(refresh="600ms")
    lab["links"][0]["cost"] = 1
    net = sim(lab)
    net.stop("detour")
    since = streaming(net, pps=50)
    net.link("first", "mid", cost=5)
    net.run("2.5s")  # longer than the holdtime
    net.restart("detour")
    net.wait(lambda: upstream_of_mid(net) == ["detour"])
    assert_exactly_once(net, since)
    assert net.result().messages["join-prune"] == 0


@pytest.mark.parametrize("router", ["mid", "last"])
def test_a_link_that_gets_its_route_before_its_hellos_causes_no_loss_and_no_ssm(sim, router):
    lab = triangle(refresh="200ms")
    lab["links"][0] = link("first", router, cost=1)
    lab["config"]["timers"] = {"triggered_hello_delay": "5s"}
    net = sim(lab)
    net.link("first", router, state="down")
    since = streaming(net)
    net.link("first", router, state="up")
    net.run("6s")
    assert "detour" not in net.flow("rcv").path
    assert_exactly_once(net, since)
    assert net.result().messages["join-prune"] == 0


@pytest.mark.parametrize("convergence", [0, 0.5])
def test_the_repair_takes_the_routes_convergence_and_one_round_trip(sim, convergence):
    lab = triangle(routing={"convergence": f"{convergence}s"})
    lab["links"] = [each | {"delay": "5ms"} for each in lab["links"]]
    net = sim(lab)
    since = streaming(net, pps=1000)
    net.link(*upstream_of_mid(net), "mid", state="down")
    net.run("2s")
    # One link for the Rejoin, three for the Join, and the packets that were on the failed link.
    assert net.flow("rcv", since=since).lost <= 1000 * convergence + 5 * 5 + 1


def test_a_join_that_is_overtaken_does_not_restore_the_old_path(sim):
    lab = triangle(refresh="10s")
    lab["links"][0]["cost"] = 1
    net = sim(lab)
    streaming(net)
    joins = net.sent("mid", "linkcast-join")
    while net.sent("mid", "linkcast-join") == joins:
        net.run("10ms")
    net.link("first", "mid", cost=5)  # A periodic Join is on this slow link.
    net.run("500ms")
    assert upstream_of_mid(net) == ["detour"]


def test_a_restarted_source_router_gets_new_joins_at_once(sim):
    net = sim(triangle())
    streaming(net)
    net.restart("first")
    net.wait(lambda: upstream_of_mid(net))


def test_a_new_highest_address_does_not_double_the_member(sim, monkeypatch):
    net = sim(triangle(refresh="2s"))
    since = streaming(net)
    highest = property(lambda interfaces: max(interfaces.addresses) + 2**24)
    monkeypatch.setattr("pimd.core.interfaces.Interfaces.highest_address", highest)
    net.run("3s")
    assert len(upstream_of_mid(net)) == 1
    assert_exactly_once(net, since)


def test_a_lost_neighbors_link_id_is_not_given_to_another(sim):
    net = sim(triangle())

    def ids():
        return {row["interface"]: row["id"] for row in net.show("mid", "virtual-links")}

    before = ids()
    for order in ("first", "detour"), ("detour", "first"):
        for state in "down", "up":
            for router in order:
                net.link(router, "mid", state=state)
                net.run("1s")
        assert ids() == before


def test_a_transit_router_keeps_one_record_for_a_source_and_only_while_joins_come(sim):
    lab = triangle(refresh="2s")
    lab["config"]["linkcast"]["groups"] = ["232.1.0.0/16"]
    net = sim(lab)
    for number in range(20):
        net.join("rcv", f"232.1.1.{number}", "src")
    net.run("1s")
    (row,) = net.show("mid", "linkcast-sources")
    assert (row["source"], row["downstream"]) == (net.address("src"), [net.address("last", "mid")])
    net.kill("last")
    net.run("8s")
    assert not any(net.show(router, "linkcast-sources") for router in ("first", "detour", "mid"))


def test_a_router_whose_joins_have_no_sequence_number_gets_no_rejoin(sim, monkeypatch):
    """The first release sends 0 in that field, and does not know the Rejoin."""
    monkeypatch.setattr(
        "pimd.core.interfaces.Peer.send",
        lambda peer, message: peer.interface.send(replace(message, sequence=0), peer.address),
    )
    net = sim(triangle(refresh="2s"))
    streaming(net)
    (used,) = upstream_of_mid(net)
    net.link(used, "mid", state="down")
    net.wait(lambda: upstream_of_mid(net) != [used])
    assert net.result().messages["linkcast-rejoin"] == 0
