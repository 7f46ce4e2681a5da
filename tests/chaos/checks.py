"""What must hold in a network that has been left in peace. Each check returns its complaints."""

import networkx as nx


def running(net):
    return [router.name for router in net.plan.routers if net.backend.is_running(router)]


def tables(net):
    """Every forwarding entry, by router, source and group."""
    return {
        (router.name, entry["source"], entry["group"]): entry
        for router in net.plan.routers
        for entry in net.forwarding(router.name)
    }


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
    for (router, source, group), entry in tables(net).items():
        port = net.plan.nodes[router].port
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
        real = entries(net.show(router, "forwarding"))
        complaints += [f"{router}'s plane lacks {entry}" for entry in sorted(believed - real)]
        complaints += [f"{router}'s daemon knows nothing of {e}" for e in sorted(real - believed)]
    return complaints


def still_forwarding(net):
    """With no members, a source that goes on is heard on its own link and no further."""
    return [
        f"{router} still forwards ({source}, {group}) to {', '.join(entry['oifs'])}"
        for (router, source, group), entry in tables(net).items()
        if any(map(net.plan.nodes[router].port, entry["oifs"]))
    ]


def leftovers(net):
    complaints = [f"{router} keeps an entry for ({s}, {g})" for router, s, g in tables(net)]
    for router in running(net):
        for topic in ("routes", "groups", "asserts"):
            complaints += [f"{router} keeps in {topic}: {row}" for row in net.show(router, topic)]
    return complaints
