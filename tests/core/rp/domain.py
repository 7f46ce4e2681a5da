"""The bench's router in a BSR domain. All BSRs are beyond rp0.1, and its own address is OWN."""

from msgspec.structs import replace

from pimd.config.model import CandidateBsr, CandidateRp
from pimd.core import io
from pimd.wire import pim
from pimd.wire.address import ALL_PIM_ROUTERS, MULTICAST, Prefix
from tests.core.bench import INDEX, NAME, A, Bench, G, at

OWN, BSR, OTHER = A("10.255.0.5"), A("10.255.0.7"), A("10.255.0.3")
RP1, RP2, RP3 = A("10.255.1.1"), A("10.255.1.2"), A("10.255.1.3")
P = Prefix.parse
SCOPE = P("239.0.0.0/8")
EVERYWHERE = ["src0", "lan0"]  # the links with neighbours, except the incoming one


def group(*rps, prefix=MULTICAST, count=None, holdtime=150, priority=192, **flags):
    entries = tuple(
        rp if isinstance(rp, pim.BootstrapRp) else pim.BootstrapRp(rp, holdtime, priority)
        for rp in rps
    )
    return pim.BootstrapGroup(pim.GroupRange(prefix, **flags), count or len(rps), entries)


class Domain(Bench):
    def __init__(self, *, bsr=None, rp=None, static=(), **settings):
        """`bsr` and `rp` are its settings as a candidate BSR and as a candidate RP."""
        if bsr is not None:
            settings["candidate_bsr"] = CandidateBsr(address=OWN, **bsr)
        if rp is not None:
            settings["candidate_rp"] = CandidateRp(address=OWN, **rp)
        super().__init__(rp=static, **settings)
        self.loopback(OWN)
        self.route(P("10.255.0.0/16"), "rp0", 1)
        self._tags = iter(range(1, 10**6))
        self._seen = 0

    def loopback(self, *addresses):
        own = tuple(io.LinkAddress(address, Prefix.of(address)) for address in addresses)
        self.link(io.Link(INDEX["lo"], "lo", True, 65536, own))

    def bsm(self, *groups, bsr=BSR, priority=100, by=("rp0", 1), to=ALL_PIM_ROUTERS, **fields):
        message = replace(pim.Bootstrap(bsr, priority, 30, next(self._tags), groups), **fields)
        self.receive(by[0], at(*by), message, to)
        return message

    def offer(self, address, *prefixes, priority=192, holdtime=150, bidir=False):
        ranges = tuple(pim.GroupRange(prefix, bidir) for prefix in prefixes)
        self.receive("rp0", address, pim.CandidateRp(address, priority, holdtime, ranges), OWN)

    def zone(self, scope=None):
        return next((r for r in self.show("bsr") if r["scope"] == (scope and str(scope))), None)

    def state(self, scope=None):
        """Return the zone's state, its BSR and its Bootstrap Timer."""
        row = self.zone(scope)
        return row and (row["state"], row["address"] and A(row["address"]), row["timer"])

    def rps(self, prefix=MULTICAST):
        return [A(row["address"]) for row in self.show("rp") if row["groups"] == str(prefix)]

    def rp(self, address=G):
        return self.router.rp(address)

    def new_messages(self):
        """BSR messages since the last call, as (time, interface or destination, message)."""
        fresh, self._seen = self.sent[self._seen :], len(self.sent)
        return [
            (
                when,
                NAME[send.interface] if send.destination == ALL_PIM_ROUTERS else send.destination,
                m,
            )
            for when, send, m in fresh
            if isinstance(m, pim.Bootstrap | pim.CandidateRp)
        ]

    def flooded(self):
        return [where for _, where, _ in self.new_messages()]

    def originated(self):
        """Return the new messages on rp0, as (time, message)."""
        return [(when, message) for when, where, message in self.new_messages() if where == "rp0"]


def elected(**settings):
    """Return a router at time 20 s that has been the elected BSR since 5 s."""
    net = Domain(**{"bsr": {}} | settings)
    net.run(20)
    net.new_messages()
    return net
