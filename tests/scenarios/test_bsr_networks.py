"""BSR in simulated networks of real routers."""

from random import Random

import pytest

from pimd.wire import pim

GROUP = "239.1.1.1"
RING = ["r1", "r2", "r3", "r4", "r5", "r6"]
RFC_TIMERS = {"timers": {"bootstrap_period": "60s", "candidate_rp_period": "60s"}}


def ring(**more):
    """r2 is the preferred BSR. Traffic stays on the shared tree, so it depends on the RP."""
    links = [
        {"between": [a, b], "delay": "2ms"} for a, b in zip(RING, RING[1:] + RING, strict=False)
    ]
    config = {"spt": {"policy": "never"}} | more.pop("config", {})
    hosts = {"src": "r1", "rcv": "r4"}
    lab = {"name": "ring", "routers": RING, "hosts": hosts, "links": links, "rp": ["r2", "r6"]}
    return lab | {"config": config} | more


def names(net):
    return {net.address(router.name): router.name for router in net.plan.routers}


def bsrs(net, routers=RING):
    return {names(net).get(net.show(router, "bsr")[0]["address"]) for router in routers}


def rps(net, routers=RING, group=GROUP):
    rows = [net.show(router, "rp", group) for router in routers]
    return {names(net)[row[0]["address"]] if row else None for row in rows}


def without(*gone):
    return [router for router in RING if router not in gone]


def streaming(net):
    net.join("rcv", GROUP)
    net.run("1s")
    net.send("src", GROUP, pps=5)
    net.run("2s")
    return net


@pytest.mark.parametrize("seed", range(3))
def test_a_lab_agrees_on_its_bsr_and_rps_within_two_seconds(sim, seed):
    net = sim(ring(), seed=seed)
    assert net.backend.now() < 2
    assert bsrs(net) == {"r2"}
    chosen = [rps(net, group=f"239.1.1.{4 * n}") for n in range(16)]
    assert {len(each) for each in chosen} == {1}
    assert set.union(*chosen) == {"r2", "r6"}
    flow = streaming(net).flow("rcv")
    assert (flow.received > 0, flow.lost, flow.duplicates) == (True, 0, 0)


@pytest.mark.parametrize(("how", "within"), [("stop", "1s"), ("kill", "7s"), ("fail", "7s")])
@pytest.mark.parametrize("bsr", ["r2", "r4"], ids=["the RP is the BSR", "it is not"])
def test_a_backup_rp_takes_over(sim, how, within, bsr):
    hub = [{"between": [a, b]} for a in ("r1", "r4") for b in ("r2", "r6")] + [
        {"between": ["r1", "r4"]}
    ]
    net = sim(ring(routers=["r1", "r2", "r4", "r6"], links=hub, bsr=[bsr, "r6"]))
    net.configure("r2", candidate_rp={"priority": 1})
    net.wait(lambda: rps(net, ["r1", "r4", "r6"]) == {"r2"}, timeout="1s")
    streaming(net)
    getattr(net, how)("r2")
    if how != "fail":  # unicast routing must not lead through a router that has no daemon
        net.link("r1", "r2", cost=10)
    net.wait(lambda: rps(net, ["r1", "r4", "r6"]) == {"r6"}, timeout=within)
    net.run("4s")
    since = net.now
    net.run("2s")
    flow = net.flow("rcv", since=since)
    assert (flow.received >= 9, flow.lost, flow.duplicates) == (True, 0, 0)


@pytest.mark.parametrize("config", [{}, RFC_TIMERS], ids=["lab timers", "RFC timers"])
def test_the_loss_of_the_bsr_moves_no_group_and_loses_no_packet(sim, config):
    net = streaming(sim(ring(rp=["r2", "r3"], bsr=["r5", "r6"], config=config)))
    start = net.now
    net.fail("r5")
    net.wait(lambda: bsrs(net, without("r5")) == {"r6"}, timeout="160s" if config else "6s")
    net.run("170s" if config else "10s")
    changes = [e for router in without("r5") for e in net.events(router, "rp-set")]
    assert [change for change in changes if change["time"] >= start] == []
    assert net.flow("rcv").lost == 0


@pytest.mark.parametrize("how", ["stop", "kill"])
def test_a_restarted_bsr_announces_the_same_rps(sim, how):
    net = sim(ring(rp=["r2", "r3"], bsr=["r5"], config=RFC_TIMERS))
    net.run("10s")
    start = net.now
    getattr(net, how)("r5")
    net.restart("r5")
    net.run("200s")
    assert bsrs(net) == {"r5"}
    assert [e for e in net.events("r1", "rp-set") if e["time"] >= start] == []


def test_a_restarted_router_has_the_rps_long_before_the_next_message(sim):
    net = sim(ring(config=RFC_TIMERS))
    net.kill("r4")
    net.restart("r4")
    net.wait(lambda: len(net.show("r4", "rp")) == 2, timeout="2s")
    assert len(rps(net)) == 1


def test_each_half_of_a_split_network_elects_its_own_and_they_merge_again(sim):
    net = sim(ring())
    cuts = [("r3", "r4"), ("r6", "r1")]
    for cut in cuts:
        net.link(*cut, state="down")
    net.run("12s")
    assert (bsrs(net, RING[:3]), rps(net, RING[:3])) == ({"r2"}, {"r2"})
    assert (bsrs(net, RING[3:]), rps(net, RING[3:])) == ({"r6"}, {"r6"})
    for cut in cuts:
        net.link(*cut, state="up")
    net.run("4s")
    assert (bsrs(net), {len(net.show(router, "rp")) for router in RING}) == ({"r2"}, {2})


def line(**more):
    links = [{"between": RING[n : n + 2]} for n in range(5)]
    return ring(links=links, **more)


def test_a_border_keeps_two_domains_apart(sim):
    routers = {name: {} for name in RING} | {
        "r3": {"config": {"interfaces": {"r4": {"bsr_border": True}}}}
    }
    net = sim(line(routers=routers))
    net.run("10s")
    assert (rps(net, RING[:3]), rps(net, RING[3:])) == ({"r2"}, {"r6"})


def test_a_scope_zone_has_its_own_bsr_and_rp(sim):
    net = sim(line(rp=["r2"]))
    zone, address = ["239.0.0.0/8"], net.address("r6")
    net.configure("r4", interfaces={"r3": {"boundary": zone}})
    net.configure(
        "r6",
        candidate_bsr={"address": address, "priority": 1, "scopes": zone},
        candidate_rp={"address": address, "groups": zone},
    )
    net.run("10s")
    assert (rps(net, RING[:3]), rps(net, RING[3:])) == ({"r2"}, {"r6"})
    assert rps(net, group="238.1.1.1") == bsrs(net) == {"r2"}


def test_a_large_rp_set_crosses_a_narrow_link_in_fragments(sim):
    lab = line()
    lab["links"][2]["mtu"] = 576
    net = sim(lab)
    net.configure("r6", candidate_rp={"groups": [f"238.{n}.0.0/16" for n in range(200)]})
    net.run("1s")
    tap = net.backend.tap("bootstrap", node="r3")
    net.run("10s")
    assert {len(net.show(router, "rp")) for router in RING} == {201}
    sizes = [len(pim.encode(seen.message)) for seen in tap.seen]
    assert 500 < max(sizes) <= 576 - 20


def test_a_flood_on_a_lan_costs_one_message_a_router(sim):
    net = sim(ring(links=[{"between": RING}]))
    net.run("5s")
    tap = net.backend.tap("bootstrap")
    net.run("20s")
    assert len(tap.seen) == 10 * len(RING)


@pytest.mark.parametrize("seed", range(8))
def test_after_any_series_of_faults_all_routers_agree_on_the_survivors(sim, seed):
    net, rng, down = sim(ring(rp=["r2", "r4", "r6"]), seed=seed), Random(seed), set()
    loss = net.backend.drop("bootstrap", "candidate-rp", when=lambda _: rng.random() < 0.3)
    for _ in range(12):
        router = rng.choice(RING)
        action = "restart" if router in down else rng.choice(["stop", "kill", "fail", "restart"])
        getattr(net, action)(router)
        down = down - {router} if action == "restart" else down | {router}
        net.run(rng.choice([0.01, 0.3, 2, 5]))
    loss.close()
    for router in sorted(down):
        net.restart(router)
    net.fail("r2")
    net.run("15s")
    assert bsrs(net, without("r2")) == {"r4"}
    for router in without("r2"):
        assert [names(net)[row["address"]] for row in net.show(router, "rp")] == ["r4", "r6"]
