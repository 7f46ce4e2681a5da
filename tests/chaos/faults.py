"""Injects random faults, joins and leaves, through the API that live and simulated labs share."""

from random import Random

import networkx as nx

from tests.chaos import together
from tests.chaos.scenario import is_ssm

# This TTL is more than any path needs. Between two LANs, the shared tree and a source's tree can
# form a loop that doubles each packet until a Prune takes effect. Without a rate limit, only the
# TTL ends that.
TTL = 16


class FaultInjector:
    def __init__(self, net, scenario, seed):
        self.net = net
        self.scenario = scenario
        self.rng = Random(f"storm {seed}")
        self.log = []
        self.members = {}  # host, group and source, in the order of joining
        self.sending = set()
        self.dead = {}  # routers, and how each ended
        self.down = []  # a link's name, and the members whose ports are down
        self.lossy = []
        self.drop_taps = []  # the simulator's taps that lose control messages
        self.routers = list(scenario.lab["routers"])
        self.restartable = self.routers
        self.hosts = list(scenario.lab["hosts"])

    def start_streams(self):
        for stream in self.scenario.streams:
            if self.rng.random() < 0.7:
                self.toggle_stream(stream)

    def inject_faults(self, events):
        """Inject random events, and yield after each event and the pause that follows it."""
        rng, timers = self.rng, self.scenario.timers
        long_pause = max(timers.join_prune / 2, timers.margin / 8)
        weights = {
            self.join: 6,
            self.leave: 3,
            self.flap: 5,
            self.reroute: 2,
            self.crash: 4,
            self.lose_packets: 2,
            self.lose_control: 3 * hasattr(self.net.backend, "drop"),
            self.toggle_stream: 1,
        }
        for event in rng.choices(list(weights), list(weights.values()), k=events):
            event()
            self.net.run(rng.choice([0, 0.01, 3 * timers.brief, long_pause]) * rng.random())
            yield

    def repair_faults(self):
        """Repair the faults, except for some that leave the network connected."""
        for link in self.lossy:
            self.do("link", link, loss="0%")
        for tap in self.drop_taps:
            tap.close()
        for router in list(self.dead):
            if not (self.dead[router] == "fail" and self.may_stay_dead(router)):
                self.restart(router)
        for fault in list(self.down):
            if self.rng.random() < 0.5 or not self.is_connected():
                self.repair_link(fault)
        for router in list(self.dead):
            if not self.is_connected():
                self.restart(router)
        while not self.is_connected():
            self.repair_link(self.down[0])
        for stream in self.scenario.streams:
            if stream not in self.sending:
                self.toggle_stream(stream)
            while len(self.receivers(*stream[:2])) < 2:
                self.join(stream)

    def repair_one_fault(self):
        """Repair one fault, so that a long run keeps most of its network."""
        if self.lossy:
            self.do("link", self.lossy.pop(0), loss="0%")
        elif len(self.down) > len(self.dead):
            self.repair_link(self.down[0])
        else:
            self.restart(next(iter(self.dead)))

    def receivers(self, source, group):
        wanted = ((group, None), (group, source))
        return sorted({host for host, *joined in self.members if tuple(joined) in wanted})

    def do(self, verb, *args, **options):
        self.note(" ".join([verb, *filter(None, args), *(f"{k}={v}" for k, v in options.items())]))
        getattr(self.net, verb)(*args, **options)

    def note(self, text):
        self.log.append(f"{self.net.now:9.3f} {text}")

    def join(self, stream=None):
        source, group, _ = stream or self.rng.choice(self.scenario.streams)
        by_source = is_ssm(group) or self.rng.random() < 0.15
        member = self.rng.choice(self.hosts), group, source if by_source else None
        self.members[member] = None
        asked = together.requirements(self.rng, group) if self.scenario.together else {}
        self.do("join", *member, **asked)

    def leave(self):
        if self.members:
            host, group, _ = self.rng.choice(list(self.members))
            self.members = {member: None for member in self.members if member[:2] != (host, group)}
            self.do("leave", host, group)

    def toggle_stream(self, stream=None):
        host, group, size = stream = stream or self.rng.choice(self.scenario.streams)
        if stream in self.sending:
            self.do("stop", host, group)
        else:
            self.do("send", host, group, pps=self.scenario.timers.pps, size=size, ttl=TTL)
        self.sending ^= {stream}

    def flap(self):
        if self.down and self.rng.random() < 0.6:
            self.repair_link(self.rng.choice(self.down))
            return
        link, members = self.rng.choice(list(self.scenario.links.items()))
        one = len(members) > 2 and self.rng.random() < 0.7
        fault = link, [self.rng.choice(members)] if one else members
        if all(link != other for other, _ in self.down):
            self.down.append(fault)
            self.do("link", link, *fault[1], state="down")

    def repair_link(self, fault):
        self.down.remove(fault)
        self.do("link", fault[0], *fault[1], state="up")

    def reroute(self):
        link, members = self.rng.choice(list(self.scenario.links.items()))
        self.do("link", link, cost=[self.rng.randint(1, 9) for _ in members])

    def crash(self):
        if self.dead and self.rng.random() < 0.6:
            self.restart(self.rng.choice(list(self.dead)))
            return
        router, how = (
            self.rng.choice(self.restartable),
            self.rng.choice(["stop", "kill", "fail", None]),
        )
        if how is None or router in self.dead:
            self.restart(router)
        else:
            self.dead[router] = how
            self.do(how, router)

    def restart(self, router):
        self.dead.pop(router, None)
        self.do("restart", router)

    def lose_packets(self):
        link = self.rng.choice(list(self.scenario.links))
        self.lossy.append(link)
        self.do("link", link, loss=self.rng.choice(["10%", "50%", "100%"]))

    def lose_control(self):
        """Drop control messages at a receiver.

        Data and the other routers of a LAN are unaffected.
        """
        kinds = ["join-prune", "assert", "hello", "register-stop", "igmp-report", "bootstrap"]
        kinds += ["mld-report"] if self.net.plan.ipv6 else []
        kinds += together.MESSAGES if self.scenario.together else []
        names = self.rng.sample(kinds, self.rng.randint(0, 2))
        router, probability = self.rng.choice([None, *self.routers]), self.rng.choice([0.2, 0.5, 1])
        drop_rng = Random(self.rng.random())
        self.note(f"{router or 'everyone'} loses {probability:.0%} of {names or 'all messages'}")
        self.drop_taps.append(
            self.net.backend.drop(
                *names, node=router, on="receive", when=lambda _: drop_rng.random() < probability
            )
        )

    def may_stay_dead(self, router):
        rp = self.scenario.lab["rp"]
        rp = rp["anycast"] if isinstance(rp, dict) else rp
        nodes = self.net.plan.nodes
        others = set(rp if isinstance(rp, list) else [rp]) - set(self.dead)
        near = any(nodes[other].domain == nodes[router].domain for other in others)
        return near and router != self.scenario.embedded_rp and self.rng.random() < 0.7

    def is_connected(self):
        """Return whether the whole network is connected, and each domain by itself too."""
        plan, graph = self.net.plan, nx.Graph()
        graph.add_nodes_from(n for n in self.routers + self.hosts if n not in self.dead)
        cut = {(link, member) for link, members in self.down for member in members}
        for link, members in self.scenario.links.items():
            graph.add_edges_from(
                (link, m) for m in members if m not in self.dead and (link, m) not in cut
            )
        borders = [link.name for link in plan.links if link.ports[0].leads_to_other_domain]
        parts = nx.number_connected_components(nx.restricted_view(graph, borders, []))
        return nx.is_connected(graph) and parts == len({r.domain for r in plan.routers})
