"""Random trees, and a helper that forwards a packet through one with the Python forwarder."""

from collections import Counter

from hypothesis import strategies as st

from pimd.extensions.linkcast.forwarder import Forwarder
from pimd.extensions.linkcast.messages import Hop
from pimd.extensions.linkcast.requests import Decapsulate, VirtualLink, VirtualLinks
from pimd.extensions.linkcast.topology import SourceTopology
from tests.forwarding.rig import G, S

HOSTS = 999  # the interface where members are


class Tree:
    """A random tree. Router 0 is the source's; a link's interface index is its lower router."""

    def __init__(self, rng, size, branching_share, first_id=1):
        self.parent = {
            n: rng.randrange(n if rng.random() < branching_share else 1) for n in range(1, size + 1)
        }
        self.parent |= {
            n: max(0, n - 1 - self.parent[n])
            for n in self.parent
            if rng.random() > branching_share and n < 40
        }
        self.ids = {router: {} for router in range(size + 1)}
        for child, parent in self.parent.items():
            for here, there in (parent, child), (child, parent):
                self.ids[here][there] = (first_id + len(self.ids[here]) - 1) % 255 + 1
        self.members = set(rng.sample(range(1, size + 1), rng.randint(1, size)))

    def topology(self):
        """What the source's router learns from a Join of every member."""
        topology = SourceTopology()
        for member in self.members:
            below, at, hops = None, member, []
            while at:
                ids, above = self.ids[at], self.parent[at]
                hops.append(Hop(at, at, ids.get(below, 0), ids[above], 1500))
                below, at = at, above
            topology.learn(hops, self.ids[0][below])
        return topology

    def forward(self, entry, packet):
        """Send a packet from the source, and return what each router delivers to its hosts."""
        routers = {router: Forwarder() for router in self.ids}
        for router, forwarder in routers.items():
            links = (
                VirtualLink(n, max(router, o), router < o, router > o, 1500)
                for o, n in self.ids[router].items()
            )
            forwarder.apply(VirtualLinks(tuple(links)))
            forwarder.apply(Decapsulate(S, G, frozenset([HOSTS])))
        routers[0].apply(entry)
        delivered, in_flight = {}, list(routers[0].encapsulate(HOSTS, (S, G), packet))
        while in_flight:
            link, wrapped = in_flight.pop(0)
            for onward, copy in routers[link].forward(link, wrapped):
                if onward == HOSTS:
                    delivered.setdefault(link, []).append(copy)
                else:
                    in_flight.append((onward, copy))
        assert sum((each.dropped for each in routers.values()), Counter()) == {}
        return delivered


def trees(most):
    shape = st.randoms(use_true_random=True), st.integers(1, most), st.sampled_from([0.1, 0.6, 1])
    return st.builds(Tree, *shape, st.sampled_from([1, 1, 60, 250]))
