"""The invariants of a network that has had time to recover. Each check returns the violations."""

from collections import Counter, defaultdict

import networkx as nx

from netns.run.backend import LINKCAST
from pimd.extensions.interdomain.settings import InterdomainSettings
from pimd.extensions.linkcast.settings import LinkcastSettings
from pimd.extensions.qos.settings import QosSettings
from pimd.extensions.recovery.settings import RecoverySettings
from pimd.wire.address import parse_address
from tests.chaos import failover

# The topics that hold state for a group, and when a router has each.
_STATE = {
    "routes": lambda _: True,
    "groups": lambda _: True,
    "asserts": lambda _: True,
    "recovery": lambda config: RecoverySettings.of(config).scheme != "standard",
    "reservations": lambda config: QosSettings.of(config).enabled,
    "switching": lambda config: config.spt.policy == "coordinated",
    "relocation": lambda config: config.relocation.enabled,
    "linkcast": lambda config: LinkcastSettings.of(config).groups,
    "bgmp": lambda config: InterdomainSettings.of(config).domain,
    **failover.STATE,
}


def running(net):
    return [router.name for router in net.plan.routers if net.backend.is_running(router)]


def tables(net):
    """Return every forwarding entry by router, source and group. Linkcast's get a name suffix."""
    return {
        (router.name + _side(entry), entry["source"], entry["group"]): entry | {"node": router}
        for router in net.plan.routers
        for entry in net.forwarding(router.name)
    }


def _side(entry):
    return (
        "'s unwrapper" if entry["iif"] == LINKCAST else "'s wrapper" * (LINKCAST in entry["oifs"])
    )


def not_served_once(net, flows, since):
    violations = []
    for source, group, receiver in flows:
        flow = net.flow(receiver, group, source, since=since)
        if not flow.sent or flow.lost or flow.duplicates:
            violations.append(
                f"{receiver} got {flow.received} of {flow.sent} packets from {source} to {group}, "
                f"and {flow.duplicates} duplicates"
            )
    return violations


def loops(net):
    """Find cycles of links in the forwarding tables, whether or not packets are looping."""
    graphs = {}
    for (_, source, group), entry in tables(net).items():
        port = entry["node"].port
        for oif in entry["oifs"]:
            if port(entry["iif"]) and port(oif):
                graph = graphs.setdefault((source, group), nx.DiGraph())
                graph.add_edge(port(entry["iif"]).link.name, port(oif).link.name)
    return [
        f"({source}, {group}) loops through {', '.join(edge[0] for edge in nx.find_cycle(graph))}"
        for (source, group), graph in graphs.items()
        if not nx.is_directed_acyclic_graph(graph)
    ]


def echoes(before, after, most):
    """Find routers that accepted more packets than were sent: duplicates that no receiver sees."""
    grown = {key: after[key]["packets"] - before[key]["packets"] for key in after if key in before}
    return [
        f"{router} accepted {count} packets of ({source}, {group}), where {most} were sent at most"
        for (router, source, group), count in grown.items()
        if count > most
    ]


def out_of_step(net):
    """Find differences between the entries that each daemon reports and its forwarding plane."""

    def entries(rows):
        return {(r["source"], r["group"], r["iif"], tuple(sorted(r["oifs"]))) for r in rows}

    violations = []
    for router in running(net):
        believed = entries(row for row in net.show(router, "routes") if row["installed"])
        real = entries(row for row in net.show(router, "forwarding") if not _side(row))
        violations += [f"{router}'s plane lacks {entry}" for entry in sorted(believed - real)]
        violations += [f"{router}'s daemon knows nothing of {e}" for e in sorted(real - believed)]
    return violations


def still_forwarding(net):
    """Find routers that forward a source beyond its own link although the group has no members.

    BGMP still carries other domains' sources to the root domain, which is domain 1 in these labs.
    """

    def bound_for_root(source, group):
        own = net.plan.link_at(parse_address(source)).ports
        external = any(port.node.domain not in (None, 1) for port in own)
        return external and not net.plan.routers[0].config.is_ssm(parse_address(group))

    return [
        f"{router} still forwards ({source}, {group}) to {', '.join(entry['oifs'])}"
        for (router, source, group), entry in tables(net).items()
        if _side(entry) or any(map(entry["node"].port, entry["oifs"]))
        if not bound_for_root(source, group)
    ]


def overbooked(net):
    """Find links with more reserved than their rate. A flow counts with its largest reservation."""
    violations = []
    for router in (net.plan.nodes[name] for name in running(net)):
        largest = Counter()
        for row in (
            net.show(router.name, "reservations") if QosSettings.of(router.config).enabled else ()
        ):
            if row["kind"] == "link":
                key = row["interface"], row["source"], row["group"]
                largest[key] = max(largest[key], row["bits_per_s"])
        for port in router.ports:
            total = sum(rate for key, rate in largest.items() if key[0] == port.name)
            if total > (port.impairment.rate or total):
                violations.append(f"{router.name} has booked {total} bit/s on {port.link.name}")
    return violations


def several_rps(net):
    """Find groups with several RPs among one domain's routers that are joined or registering."""
    rps = defaultdict(set)
    for router in running(net):
        for row in net.show(router, "routes"):
            if (row["source"] == "*" and row["joined"]) or row["register"]:
                rps[net.plan.nodes[router].domain, row["group"]].add(row["rp"])
    return [f"{group} has the RPs {rps}" for (_, group), rps in rps.items() if len(rps) > 1]


def leftovers(net):
    violations = [f"{router} keeps an entry for ({s}, {g})" for router, s, g in tables(net)]
    for router in running(net):
        for topic in topics(net, router):
            violations += [f"{router} keeps in {topic}: {row}" for row in net.show(router, topic)]
    return violations


def topics(net, router):
    return [topic for topic, has in _STATE.items() if has(net.plan.nodes[router].config)]


def state(net):
    """Yield lines that show every router's state, for debugging a failed check."""
    for router in running(net):
        ports = (f"{port.name}={port.link.name}" for port in net.plan.nodes[router].ports)
        yield " ".join([router, net.address(router), *ports])
        for topic in topics(net, router):
            for row in net.show(router, topic):
                yield f"  {topic}: " + " ".join(f"{k}={value}" for k, value in row.items() if value)
