"""BGP and BGMP with a host of the lab as the peer."""

import pytest

from pimd.extensions.interdomain import bgmp, bgp
from pimd.extensions.interdomain.framing import Keepalive, Open
from pimd.wire.address import Prefix, parse_address
from tests.live import rogue
from tests.live.networks import GROUP

pytestmark = pytest.mark.live


def borders(lab):
    """peer, a, b: three domains in a row. `host` is on a LAN of a."""

    def border(domain, *peers, **interfaces):
        listed = [{"address": a, "domain": d, "interface": i} for a, d, i in peers]
        own = {"domain": domain, "peers": listed, "retry": "500ms"}
        return {"config": {"interdomain": own, "interfaces": interfaces}}

    passive = {"passive": True}
    edge = passive | {"boundary": ["239.0.0.0/8"]}
    a = border(2, ("10.0.1.2", 3, "eth0"), ("peer", 1, "eth1"), b=passive, peer=edge, host=passive)
    b = border(3, ("10.0.1.1", 2, "eth0"), a=passive)
    hosts = {"peer": "a", "host": "a"}
    return lab({"routers": {"a": a, "b": b}, "hosts": hosts, "links": [["a", "b"]]})


def session(net, host, dialect, *updates):
    peer = net.address("peer")
    messages = Open(0, parse_address(peer), 1, True, True), Keepalive(), *updates
    data = b"".join(map(dialect.encode, messages))
    return rogue.connection(net, host, peer, net.address("a", host), dialect.PORT, data)


def dropped(net):
    return net.show("a", "counters")["dropped"]


def test_routes_with_the_longest_attributes_are_passed_on_in_updates_that_fit(lab):
    net = borders(lab)
    path = tuple((bgp.AS_SEQUENCE, (domain,)) for domain in (1, *range(100, 298)))
    attributes = bgp.Attributes(
        path, parse_address(net.address("peer")), others=((99, bytes(896)),)
    )
    prefixes = tuple(Prefix.of(parse_address("198.18.0.0") + n) for n in range(400))
    updates = [bgp.Update(part, (), attributes) for part in (prefixes[:200], prefixes[200:])]
    with session(net, "peer", bgp, *updates), session(net, "peer", bgmp):
        net.wait(lambda: len(net.show("b", "bgp")) == 400 or net.events("b", "session-down"))
        assert net.events("b", "session-down") == []


def test_a_host_that_has_got_a_peers_address_opens_no_session(lab):
    net = borders(lab)
    peer = net.address("peer")
    net.exec("host", ["ip", "address", "add", peer, "dev", "lo"], check=True)
    net.exec("a", ["ip", "route", "add", peer, "via", net.address("host")], check=True)
    for count, dialect in enumerate((bgp, bgmp), 1):
        with session(net, "host", dialect):
            net.wait(lambda count=count: dropped(net).get("wrong-interface") == count)
    assert not [event for event in net.events("a", "session-up") if event["peer"] == peer]


def test_a_peer_announces_no_source_of_a_group_across_its_boundary(lab):
    net = borders(lab)
    source = parse_address("198.18.0.1")
    entries = tuple(
        bgmp.Entry(bgmp.AttributeType.POISON_REVERSE, parse_address(group), source, 1)
        for group in (GROUP, "238.1.1.1")
    )
    with session(net, "peer", bgmp, bgmp.Update(entries)):
        heard = net.wait(lambda: net.show("a", "bgmp"))
        assert [row["group"] for row in heard] == ["238.1.1.1"]
    assert dropped(net)["boundary"] == 1
