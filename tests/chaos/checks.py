"""What must hold in a network that has been left in peace. Each check returns its complaints."""

from collections import Counter, defaultdict

import networkx as nx

from netns.backend import LINKCAST
from pimd.wire.address import parse_address

# The topics that hold state for a group, and when a router has each.
_STATE = {
    "routes": lambda _: True,
    "groups": lambda _: True,
    "asserts": lambda _: True,
    "recovery": lambda config: config.recovery.scheme != "standard",
    "reservations": lambda config: config.qos.enabled,
    "switching": lambda config: config.spt.policy == "coordinated",
    "relocation": lambda config: config.relocation.enabled,
    "linkcast": lambda config: config.linkcast.groups,
    "bgmp": lambda config: config.interdomain.domain,
}


def running(net):
    return [router.name for router in net.plan.routers if net.backend.is_running(router)]


def tables(net):
    """Every forwarding entry, by router, source and group. Linkcast's are set apart by name."""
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
    complaints = []
    for source, group, receiver in flows:
        flow = net.flow(receiver, group, source, since=since)
        if not flow.sent or flow.lost or flow.duplicates:
            complaints.append(
                f"{receiver} got {flow.received} of {flow.sent} packets from {source} to {group}, "
                f"and {flow.duplicates} duplicates"
            )
    return complaints


def loops(net):
    """Links that feed each other through the forwarding tables, whether or not packets circle."""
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
    """Routers that accepted more packets than were sent: duplicates that no receiver sees."""
    grown = {key: after[key]["packets"] - before[key]["packets"] for key in after if key in before}
    return [
        f"{router} accepted {count} packets of ({source}, {group}), where {most} were sent at most"
        for (router, source, group), count in grown.items()
        if count > most
    ]


def out_of_step(net):
    """Differences between what each daemon believes that it has installed, and its plane."""

    def entries(rows):
        return {(r["source"], r["group"], r["iif"], tuple(sorted(r["oifs"]))) for r in rows}

    complaints = []
    for router in running(net):
        believed = entries(row for row in net.show(router, "routes") if row["installed"])
        real = entries(row for row in net.show(router, "forwarding") if not _side(row))
        complaints += [f"{router}'s plane lacks {entry}" for entry in sorted(believed - real)]
        complaints += [f"{router}'s daemon knows nothing of {e}" for e in sorted(real - believed)]
    return complaints


def still_forwarding(net):
    """With no members, a source that goes on is heard on its own link and no further.

    BGMP carries another domain's sources to the root all the same, which in these labs is domain 1.
    """

    def bound_for_root(source, group):
        own = net.plan.link_at(parse_address(source)).ports
        abroad = any(port.node.domain not in (None, 1) for port in own)
        return abroad and not net.plan.routers[0].config.is_ssm(parse_address(group))

    return [
        f"{router} still forwards ({source}, {group}) to {', '.join(entry['oifs'])}"
        for (router, source, group), entry in tables(net).items()
        if _side(entry) or any(map(entry["node"].port, entry["oifs"]))
        if not bound_for_root(source, group)
    ]


def overbooked(net):
    """Receivers that share a link share one booking, the largest."""
    complaints = []
    for router in (net.plan.nodes[name] for name in running(net)):
        largest = Counter()
        for row in net.show(router.name, "reservations") if router.config.qos.enabled else ():
            if row["kind"] == "link":
                key = row["interface"], row["source"], row["group"]
                largest[key] = max(largest[key], row["bits_per_s"])
        for port in router.ports:
            total = sum(rate for key, rate in largest.items() if key[0] == port.name)
            if total > (port.impairment.rate or total):
                complaints.append(f"{router.name} has booked {total} bit/s on {port.link.name}")
    return complaints


def several_rps(net):
    """Among the routers of one domain that are on a group's shared tree, or register for it."""
    rps = defaultdict(set)
    for router in running(net):
        for row in net.show(router, "routes"):
            if (row["source"] == "*" and row["joined"]) or row["register"]:
                rps[net.plan.nodes[router].domain, row["group"]].add(row["rp"])
    return [f"{group} has the RPs {rps}" for (_, group), rps in rps.items() if len(rps) > 1]


def leftovers(net):
    complaints = [f"{router} keeps an entry for ({s}, {g})" for router, s, g in tables(net)]
    for router in running(net):
        for topic in topics(net, router):
            complaints += [f"{router} keeps in {topic}: {row}" for row in net.show(router, topic)]
    return complaints


def topics(net, router):
    return [topic for topic, has in _STATE.items() if has(net.plan.nodes[router].config)]


def state(net):
    """Lines that show every router's, for whoever has to find out why a check failed."""
    for router in running(net):
        ports = (f"{port.name}={port.link.name}" for port in net.plan.nodes[router].ports)
        yield " ".join([router, net.address(router), *ports])
        for topic in topics(net, router):
            for row in net.show(router, topic):
                yield f"  {topic}: " + " ".join(f"{k}={value}" for k, value in row.items() if value)
