"""ipmr's `Move` in whole simulated networks, where several routers move a flow at the same time."""

from math import inf
from random import Random
from types import SimpleNamespace

import pytest

from netns import Lab
from netns.sim.plane import MemoryPlane
from netns.topology import generators
from pimd.forwarding.ipmr import filters
from pimd.forwarding.ipmr.move import Move, Phase, PlaneParts, Stream
from pimd.wire import ip


class MovingPlane(MemoryPlane):
    """A simulated plane that leaves each overlap to a `Move`, and stands in for its kernel."""

    clock = None

    def __init__(self, clock, devices):
        super().__init__(clock, devices)
        MovingPlane.clock = clock
        self.moves, self.temporary = {}, {}
        table = SimpleNamespace(
            temporary=self.temporary,
            vifs=self.attached,
            route=self.route,
            write=lambda keys: None,
            add_count=lambda key, count: None,
        )
        veth = SimpleNamespace(
            out=1, send=self.send, wait_for_backlog=lambda: None, serves=lambda iif: True
        )
        self.parts = PlaneParts(
            SimpleNamespace(do=lambda requests: None),
            table,
            SimpleNamespace(veth=veth, forward=self.send),
            lambda: None,
            lambda upcall: self.upcalls.append(upcall),
        )

    def route(self, key):
        entry = self.temporary.get(key) or (key in self.table and self.table[key].entry)
        return entry and (entry.iif, entry.oifs, entry.punt)

    def send(self, packets, iif, oifs=None):
        for packet in filter(None, map(ip.forwarded, packets)):
            self._send(packet, sorted(oifs or self.route(ip.addresses(packet))[1]))

    def apply(self, change):
        key, entry = (change.source, change.group), change.entry
        move, old = self.moves.get(key), entry and entry.old
        if move and old and (move.entry.iif, move.old.iif) == (entry.iif, old.iif):
            move.update(entry, old)
        else:
            if move:
                self.moves.pop(key).end(lambda: None)
            if old:
                self.moves[key] = Move(self.parts, key, entry, old, filters.MOVES[0])
                self.moves[key].start()
        super().apply(change)

    def forward(self, interface, key, packet):
        move = self.moves.get(key)
        if not move or interface not in (move.entry.iif, move.old.iif):
            super().forward(interface, key, packet)
        elif move.phase is Phase.NEW:
            if interface == move.entry.iif:
                super().forward(interface, key, packet)
        else:
            if interface == move.entry.iif:
                move.receive(Stream.NEW, packet, self._clock.time)
            elif move.phase is Phase.OLD:
                move.receive(Stream.MIRRORED, packet)
                self.send([packet], interface)
            else:
                move.receive(Stream.OLD, packet)
            self.advance(key, move)

    def advance(self, key, move):
        if self.moves.get(key) is move:
            move.advance()
            if self._clock.time < move.deadline < inf:
                self._clock.at(move.deadline, self.advance, key, move)


@pytest.fixture(autouse=True)
def moving_plane(monkeypatch):
    monkeypatch.setattr("netns.sim.instance.MemoryPlane", MovingPlane)
    clock = SimpleNamespace(monotonic=lambda: MovingPlane.clock.time)
    monkeypatch.setattr("pimd.forwarding.ipmr.move.time", clock)


def changing_network(seed):
    """A random network with a stream, in which a third of the links get new costs twice."""
    rng = Random(seed)
    topology = generators.waxman(12, 3, seed=seed)
    first, rp, *last = rng.sample(topology.routers, 6)
    links = [[edge.one, edge.other] for edge in topology.edges]
    group = {"group": "239.1.1.1"}
    return {
        "routers": topology.routers,
        "hosts": {"src": first} | {f"at-{router}": router for router in last},
        "links": [{"between": link, "delay": f"{rng.uniform(1, 30):.1f}ms"} for link in links],
        "rp": rp,
        "config": {"spt": {"policy": ["immediate", "never"][seed % 2]}},
        "steps": [
            *({"at": "0s", "join": f"at-{router}", **group} for router in last),
            {"at": "1s", "send": "src", **group, "pps": 100, "for": "9s"},
            *(
                {"at": at, "link": link, "cost": rng.randint(1, 9)}
                for at in ("4s", "7s")
                for link in rng.sample(links, len(links) // 3)
            ),
        ],
    }


def outcome(seed):
    with Lab(changing_network(seed), sim=True, seed=seed, record=True) as net:
        flows = net.play().flows
        assert isinstance(net.backend.router(net.plan.routers[0].name).plane, MovingPlane)
        moves = sum(len(net.events(router.name, "recovery")) for router in net.plan.routers)
    return moves > 0, sum(f.lost for f in flows), sum(f.duplicates for f in flows)


@pytest.mark.parametrize("seed", range(4))
def test_changes_of_cost_lose_and_double_nothing(seed):
    assert outcome(seed) == (True, 0, 0)
