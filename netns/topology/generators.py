"""Generates regular and random topologies.

Each is connected, has the routers r1, r2, ..., and depends only on its arguments.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations, pairwise
from math import dist, exp, sqrt
from random import Random
from statistics import fmean

import networkx as nx

from netns.errors import LabError
from netns.topology.network import MAX_LINKS, MAX_NODES
from netns.topology.router_graph import Edge, RouterGraph

Pair = tuple[int, int]
Point = tuple[float, float]

DELAY = 0.001
ALPHA = 0.15
MIN_ALPHA = 0.05  # with a smaller alpha, a remote router would almost never get a link
_FEW_ROUTERS = 700  # up to here, listing every pair is quick

BRITE_MODELS = ("waxman", "barabasi-albert", "top-down")
_BRITE_BETA = 0.2
_BRITE_SIDE = 1000 / 299_792.458  # the seconds that light needs to cross BRITE's 1,000 km square
_BRITE_AREA = 50  # routers in one area of a top-down graph


def line(routers: int, *, delay: float = DELAY) -> RouterGraph:
    _check(routers, routers - 1)
    return _uniform(f"line-{routers}", routers, pairwise(range(routers)), delay)


def ring(routers: int, *, delay: float = DELAY) -> RouterGraph:
    _check(routers, routers, least=3)
    return _uniform(f"ring-{routers}", routers, pairwise([*range(routers), 0]), delay)


def grid(rows: int, columns: int, *, delay: float = DELAY) -> RouterGraph:
    """Generate a grid whose routers are numbered row by row."""
    if min(rows, columns) < 1:
        raise LabError("a grid needs at least one row and one column")
    routers = rows * columns
    _check(routers, 2 * routers - rows - columns)
    across = [(n, n + 1) for n in range(routers) if (n + 1) % columns]
    down = [(n, n + columns) for n in range(routers - columns)]
    return _uniform(f"grid-{rows}x{columns}", routers, sorted(across + down), delay)


def tree(routers: int, fanout: int = 2, *, delay: float = DELAY) -> RouterGraph:
    """Generate a tree that is filled level by level from r1."""
    _check(routers, routers - 1)
    if fanout < 1:
        raise LabError("a tree's fan-out must be at least 1")
    pairs = (((n - 1) // fanout, n) for n in range(1, routers))
    return _uniform(f"tree-{routers}", routers, pairs, delay)


def barabasi_albert(
    routers: int, links: int = 2, *, seed: int = 0, delay: float = DELAY
) -> RouterGraph:
    """Generate a graph in which each new router links to `links` others, chosen by their degree."""
    _check(routers, (routers - links) * links, least=2)
    if not 1 <= links < routers:
        raise LabError(f"each of {routers} routers can bring from 1 to {routers - 1} links")
    graph = nx.barabasi_albert_graph(routers, links, seed=Random(seed))
    return _uniform(f"barabasi-albert-{routers}", routers, sorted(graph.edges), delay)


def waxman(
    routers: int, degree: float = 4, *, alpha: float = ALPHA, seed: int = 0, delay: float = DELAY
) -> RouterGraph:
    """Generate routers in a square, linked with probability exp(-length / (alpha * diagonal)).

    Waxman's other parameter only scales the number of links, which is fixed here by the mean
    degree. The plain model is rarely connected at such degrees, so a link that closes a cycle is
    accepted only while enough links remain to connect the rest. Delays are proportional to length,
    and `delay` is their mean.
    """
    _check(routers, 0, least=2)
    least = 2 * (routers - 1) / routers
    if not 0 < degree <= routers - 1 or (wanted := round(routers * degree / 2)) < routers - 1:
        raise LabError(
            f"{routers} connected routers have a mean degree from {least:.4g} to {routers - 1}"
        )
    _check(routers, wanted)
    if not alpha >= MIN_ALPHA:
        raise LabError(f"alpha must be at least {MIN_ALPHA}")
    rng = Random(seed)
    points = [(rng.random(), rng.random()) for _ in range(routers)]
    parts = nx.utils.UnionFind(range(routers))
    spare = wanted - (routers - 1)
    lengths: dict[Pair, float] = {}
    for one, other in _drawn(points, alpha * sqrt(2), rng):
        if parts[one] != parts[other]:
            parts.union(one, other)
        elif spare and (one, other) not in lengths:
            spare -= 1
        else:
            continue
        lengths[one, other] = dist(points[one], points[other])
        if len(lengths) == wanted:
            break
    scale = delay / fmean(lengths.values())
    edges = [Edge(_name(a), _name(b), length * scale) for (a, b), length in sorted(lengths.items())]
    return RouterGraph(f"waxman-{routers}", list(map(_name, range(routers))), edges)


def brite(routers: int, links: int = 2, *, model: str = "waxman", seed: int = 0) -> RouterGraph:
    """Generate a graph by incremental growth, as the BRITE generator's router models do.

    Routers are placed at random in a square of 1,000 km, and a link's delay is its length over the
    speed of light. Each new router links to `links` earlier ones, so one link gives a tree. In the
    model `waxman` it prefers near routers, and in `barabasi-albert` those with many links. The
    model `top-down` makes a Waxman graph of areas, each of which is a Waxman graph of about 50
    routers. A link between two areas connects a random router of each.
    """
    _check(routers, routers * links, least=2)
    if model not in BRITE_MODELS:
        raise LabError(f"there is no model {model!r}; there are {', '.join(BRITE_MODELS)}")
    if not 1 <= links < routers:
        raise LabError(f"each of {routers} routers can bring from 1 to {routers - 1} links")
    rng = Random(seed)
    points = [(rng.random(), rng.random()) for _ in range(routers)]
    if model == "top-down":
        count = max(2, routers // _BRITE_AREA)
        corners = [(0.9 * rng.random(), 0.9 * rng.random()) for _ in range(count)]
        areas = [range(first, routers, count) for first in range(count)]
        pairs = [
            (rng.choice(areas[one]), rng.choice(areas[other]))
            for one, other in _grown(corners, links, rng)
        ]
        for (x, y), area in zip(corners, areas, strict=True):
            pairs += [(area[a], area[b]) for a, b in _grown([points[n] for n in area], links, rng)]
            for n in area:  # An area's side is a tenth of the square's.
                points[n] = x + points[n][0] / 10, y + points[n][1] / 10
    else:
        pairs = _grown(points, links, rng, by_degree=model == "barabasi-albert")
    edges = [Edge(_name(a), _name(b), dist(points[a], points[b]) * _BRITE_SIDE) for a, b in pairs]
    return RouterGraph(f"brite-{model}-{routers}", list(map(_name, range(routers))), edges)


def _grown(points: list[Point], links: int, rng: Random, by_degree: bool = False) -> list[Pair]:
    """Link each point to `links` earlier ones, which are chosen by distance or by degree."""
    pairs: list[Pair] = []
    for new in range(1, len(points)):
        chosen = set(range(new)) if new <= links else set()
        while len(chosen) < min(new, links):
            if by_degree:
                chosen.add(rng.choice(rng.choice(pairs)))
                continue
            old = rng.randrange(new)
            if rng.random() < exp(-dist(points[old], points[new]) / (_BRITE_BETA * sqrt(2))):
                chosen.add(old)
        pairs += [(old, new) for old in sorted(chosen)]
    return pairs


def _drawn(points: list[Point], reach: float, rng: Random) -> Iterator[Pair]:
    """Yield random pairs, weighted by their link probability.

    Small graphs sort all pairs, and large ones use rejection sampling. The order in which pairs
    first appear has the same distribution with both methods.
    """

    def probability(pair: Pair) -> float:
        return exp(-dist(points[pair[0]], points[pair[1]]) / reach)

    count = len(points)
    if count <= _FEW_ROUTERS:
        yield from sorted(
            combinations(range(count), 2), key=lambda p: rng.expovariate(probability(p))
        )
        return
    while True:
        pair = int(rng.random() * count), int(rng.random() * count)
        if pair[0] < pair[1] and rng.random() < probability(pair):
            yield pair


def _uniform(name: str, routers: int, pairs: Iterable[Pair], delay: float) -> RouterGraph:
    edges = [Edge(_name(one), _name(other), delay) for one, other in pairs]
    return RouterGraph(name, list(map(_name, range(routers))), edges)


def _name(index: int) -> str:
    return f"r{index + 1}"


def _check(routers: int, links: int, least: int = 1) -> None:
    if routers < least:
        raise LabError(f"this shape needs at least {least} router{'s' if least > 1 else ''}")
    if routers > MAX_NODES:
        raise LabError(f"{routers:,} routers are more than the {MAX_NODES:,} nodes of a lab")
    if links > MAX_LINKS:
        raise LabError(f"{links:,} links are more than the {MAX_LINKS:,} of a lab")
