"""Anycast-RP in namespaces."""

from tests.extensions.anycast.labs import GROUP, GROUP6, has_receivers, sources_at, square


def test_both_members_serve_a_source_and_one_may_fail(lab, plane):
    groups = [GROUP, GROUP6] if plane == "ebpf" else [GROUP]  # the guest has no ip6mr
    settings = {"spt": {"policy": "never"}, "anycast": {"register_wait": "60s"}}
    # `far` is at the member itself. A last-hop router on the member's path to the source would
    # change to the source's tree, and then drop the packets that a stalled daemon still holds.
    links = [("r1", "r2", 1), ("r2", "r3", 1), ("r3", "r4", 2), ("r1", "r4", 3)]
    ring = {
        "routers": ["r1", "r2", "r3", "r4"],
        "hosts": {"src": "r1", "near": "r3", "far": "r4", "local": "r2"},
        "links": [{"between": [a, b], "cost": cost} for a, b, cost in links],
    }
    net = lab(square(forwarding=plane, ipv6=len(groups) == 2, **settings) | ring)
    for group in groups:
        net.join("far", group)
    net.wait(lambda: all(has_receivers(net, "r4", group) for group in groups), "30s")
    for group in groups:
        for source in "src", "local":
            net.send(source, group, pps=20)

    def all_arrived():
        flows = [flow for group in groups for flow in net.flows(group)]
        whole = [flow for flow in flows if flow.sent > 10 and not flow.lost]
        return len(whole) == 2 * len(groups) and whole

    assert [flow.duplicates for flow in net.wait(all_arrived, "30s")] == [0, 0] * len(groups)
    assert all(len(sources_at(net, "r4", group)) == 2 for group in groups)
    net.stop("local")
    net.fail("r2")
    for group in groups:
        net.join("near", group)
    for group in groups:
        net.wait(lambda group=group: net.flow("near", group, "src").received, "30s")
        assert net.rp(group) == "r4"
