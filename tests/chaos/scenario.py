"""Generates a random network from a seed, with the times in which its state must recover."""

from dataclasses import dataclass
from random import Random

from pimd.wire.address import is_default_ssm, parse_address

ASM_GROUPS = ("239.1.1.1", "225.2.2.200")  # far apart, so that they can hash to different RPs
SSM_GROUP, LINKCAST_GROUP = "232.1.1.1", "232.2.2.2"
IPV6_ASM_GROUPS = ("ff0e::1", "ff15::2:200")
IPV6_SSM_GROUP, IPV6_LINKCAST_GROUP = "ff3e::8000:1", "ff3e::8000:2"
POLICIES = ("immediate", "never", "threshold")
SCHEMES = ("standard", "first-on-new", "timer", "complete")
SIZES = (100, 1200)  # one stream is under the `threshold` policy's rate, and the other over it


@dataclass(frozen=True)
class Timers:
    """Every timer that matters, in seconds. The defaults are the RFCs'."""

    hello: float = 30
    join_prune: float = 60
    asserts: float = 180
    keepalive: float = 210
    register: float = 60
    bootstrap: float = 60
    query: float = 125
    brief: float = 1  # scales the short timers
    pps: float = 0.5
    margin: float = 0  # extra time for the extensions' timers

    @property
    def healing(self):
        """The time to recover from the last fault. Stale states may expire one after another."""
        membership = 2 * self.query + 10 * self.brief
        rp_set = 5 * self.bootstrap  # a BSR times out, one is elected, a candidate RP times out
        first = max(membership, rp_set, 3.5 * self.hello + 1)
        return first + 3.5 * self.join_prune + 1 + self.asserts + 1.5 * self.register + self.margin

    @property
    def watch(self):
        """An observation time that includes every periodic refresh."""
        periods = self.asserts, self.join_prune, self.register * 1.5, self.query, self.margin / 4
        return 1.1 * max(periods)

    @property
    def forgetting(self):
        """The time for all state to expire. The DR's last Register refreshes the RP's state."""
        return 2.5 * self.keepalive + 3.1 * self.register + self.asserts + self.margin

    def config(self):
        def seconds(**timers):
            return {name: f"{value:g}s" for name, value in timers.items()}

        return {
            "timers": seconds(
                hello_period=self.hello,
                join_prune_period=self.join_prune,
                assert_time=self.asserts,
                keepalive_period=self.keepalive,
                register_suppression_time=self.register,
                bootstrap_period=self.bootstrap,
                candidate_rp_period=self.bootstrap,
                triggered_hello_delay=5 * self.brief,
                propagation_delay=0.5 * self.brief,
                override_interval=2.5 * self.brief,
                assert_override_interval=3 * self.brief,
                register_probe_time=5 * self.brief,
            ),
            "igmp": seconds(
                query_interval=self.query,
                query_response_interval=10 * self.brief,
                last_member_query_interval=self.brief,
            ),
            "spt": {
                "rate": f"{self.pps * 8 * sum(SIZES) / 2:g}bit",
                "interval": f"{8 / self.pps:g}s",
            },
        }


RFC = Timers()
SHORT = Timers(
    hello=1,
    join_prune=1,
    asserts=3,
    keepalive=3,
    register=2,
    bootstrap=1,
    query=2,
    brief=0.1,
    pps=20,
)


@dataclass(frozen=True)
class Scenario:
    timers: Timers
    lab: dict
    streams: list  # host, group, size
    together: bool = False  # whether every extension is on
    embedded_rp: str | None = None  # the router whose address one of the IPv6 groups contains

    @property
    def links(self):
        return {link["name"]: link["between"] for link in self.lab["links"]}


def make(seed, timers=None, routers=None):
    rng = Random(f"network {seed}")
    timers = timers or rng.choice([RFC, RFC, SHORT])
    names = [f"r{n + 1}" for n in range(routers or rng.randint(4, 10))]
    hosts = [f"h{n + 1}" for n in range(rng.randint(3, 7))]
    lans = rng.randint(1, 4)
    links = connect(rng, names, lans)
    transit = links[-rng.choice([lans, len(links)]) :]  # only the LANs, or any link
    links += attach(rng, hosts, names, transit)
    policy = rng.choice([*POLICIES, None])  # None: each router has its own
    candidates = rng.sample(names, rng.randint(1, 3))
    lab = {
        "name": f"chaos-{seed}",
        "routers": {
            name: {"config": {"spt": {"policy": policy or rng.choice(POLICIES)}}} for name in names
        },
        "hosts": dict.fromkeys(hosts),
        "links": [link(rng, f"l{n + 1}", members) for n, members in enumerate(links)],
        "rp": candidates if rng.random() < 0.5 else candidates[0],
        "routing": {"convergence": rng.choice(["0s", "20ms", "500ms"])},
        "config": timers.config(),
    }
    senders = [(rng.choice(hosts), group) for group in (*ASM_GROUPS, SSM_GROUP, ASM_GROUPS[0])]
    streams = [(host, group, rng.choice(SIZES)) for host, group in dict.fromkeys(senders)]
    scheme = rng.choice([*SCHEMES, None])
    for router in lab["routers"].values():
        router["config"]["recovery"] = {"scheme": scheme or rng.choice(SCHEMES)}
    return Scenario(timers, lab, streams)


def is_ssm(group):
    return is_default_ssm(parse_address(group))


def connect(rng, routers, lans):
    """A random tree, with more links and LANs across it."""
    order = rng.sample(routers, len(routers))
    links = [[router, rng.choice(order[:n])] for n, router in enumerate(order) if n]
    links += [rng.sample(routers, 2) for _ in range(rng.randint(0, len(routers) // 2))]
    links += [rng.sample(routers, rng.randint(3, 4)) for _ in range(lans)]
    return links


def attach(rng, hosts, routers, transit):
    """Put some hosts on the transit links, and return new links for the others."""
    links = []
    for host in hosts:
        if rng.random() < 0.45:
            rng.choice(transit).append(host)
        else:
            links.append([*rng.sample(routers, rng.choice([1, 1, 2])), host])
    return links


def link(rng, name, members):
    members = rng.sample(members, len(members))  # the order decides addresses, and so elections
    costs = [rng.randint(1, 4) for _ in members]  # by direction, so routes are asymmetric
    delay = rng.choice(["0ms", "1ms", "3ms", "8ms"])
    return {"name": name, "between": members, "cost": costs, "delay": delay}
