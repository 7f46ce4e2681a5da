"""Protected flows in namespaces."""

from tests.extensions.protect.labs import (
    CHANNEL,
    CHANNEL6,
    diamond,
    rows,
    start,
    wait_until_protected,
)
from tests.live.networks import exactly_once, served


def test_a_flow_survives_a_silent_link(lab, plane):
    """No route ever changes, so plain PIM-SM would deliver nothing after the failure."""
    groups = (CHANNEL, CHANNEL6) if plane == "ebpf" else (CHANNEL,)  # the guest has no ip6mr
    net = start(lab(diamond(groups, a=0, b=0, forwarding=plane)), groups, pps=50)
    wait_until_protected(net, len(groups))
    assert {row["method"] for row in rows(net)} == {"merge" if plane == "ebpf" else "counters"}
    net.wait(lambda: sum(row["packets"] > 0 for row in net.forwarding("b")) == len(groups), "30s")
    served(net, group=CHANNEL)
    since = net.now
    net.link("first", "a", loss="100%")
    for group in groups:
        served(net, group=group)
    if plane == "ebpf":
        for group in groups:
            exactly_once(net, group=group, since=since)
