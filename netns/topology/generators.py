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

DELAY = 0.001  # the default delay of a link, in seconds
ALPHA = 0.15  # the default of Waxman's alpha; a larger value makes long links more likely
MIN_ALPHA = 0.05  # with a smaller alpha, a remote router would almost never get a link
_MAX_ROUTERS_TO_SORT_PAIRS = 700  # up to this size, it is quick to list every pair of routers

BRITE_MODELS = ("waxman", "barabasi-albert", "top-down")
_BRITE_BETA = 0.2  # what `waxman` calls alpha; BRITE's name for it is beta
# The seconds that light needs to travel along one side of BRITE's square, which is 1,000 km long.
_BRITE_SIDE_DELAY = 1000 / 299_792.458
_BRITE_ROUTERS_PER_AREA = 50  # in a top-down graph


def line(routers: int, *, delay: float = DELAY) -> RouterGraph:
    _check_size(routers, routers - 1)
    return _graph_with_equal_delays(f"line-{routers}", routers, pairwise(range(routers)), delay)


def ring(routers: int, *, delay: float = DELAY) -> RouterGraph:
    _check_size(routers, routers, min_routers=3)
    return _graph_with_equal_delays(
        f"ring-{routers}", routers, pairwise([*range(routers), 0]), delay
    )


def grid(rows: int, columns: int, *, delay: float = DELAY) -> RouterGraph:
    """Generate a grid whose routers are numbered row by row."""
    if min(rows, columns) < 1:
        raise LabError("a grid needs at least one row and one column")
    routers = rows * columns
    _check_size(routers, 2 * routers - rows - columns)
    across = [(n, n + 1) for n in range(routers) if (n + 1) % columns]
    down = [(n, n + columns) for n in range(routers - columns)]
    return _graph_with_equal_delays(f"grid-{rows}x{columns}", routers, sorted(across + down), delay)


def tree(routers: int, fanout: int = 2, *, delay: float = DELAY) -> RouterGraph:
    """Generate a tree that is filled level by level from r1."""
    _check_size(routers, routers - 1)
    if fanout < 1:
        raise LabError("a tree's fan-out must be at least 1")
    pairs = (((n - 1) // fanout, n) for n in range(1, routers))
    return _graph_with_equal_delays(f"tree-{routers}", routers, pairs, delay)


def barabasi_albert(
    routers: int, links: int = 2, *, seed: int = 0, delay: float = DELAY
) -> RouterGraph:
    """Generate a graph in which each new router links to `links` others, chosen by their degree."""
    _check_size(routers, (routers - links) * links, min_routers=2)
    if not 1 <= links < routers:
        raise LabError(f"with {routers} routers, a new one can have from 1 to {routers - 1} links")
    graph = nx.barabasi_albert_graph(routers, links, seed=Random(seed))
    return _graph_with_equal_delays(
        f"barabasi-albert-{routers}", routers, sorted(graph.edges), delay
    )


def waxman(
    routers: int, degree: float = 4, *, alpha: float = ALPHA, seed: int = 0, delay: float = DELAY
) -> RouterGraph:
    """Generate routers in a square, linked with probability exp(-length / (alpha * diagonal)).

    `degree` is the mean number of links of a router. It replaces Waxman's second parameter, which
    only scales the number of links. A standard Waxman graph of low degree is rarely connected. So
    a link that closes a cycle is accepted only while enough links remain to connect all routers.
    Delays are proportional to length, and `delay` is their mean.
    """
    _check_size(routers, 0, min_routers=2)
    min_degree = 2 * (routers - 1) / routers
    if not 0 < degree <= routers - 1 or (link_count := round(routers * degree / 2)) < routers - 1:
        raise LabError(
            f"{routers} connected routers have a mean degree from {min_degree:.4g} to {routers - 1}"
        )
    _check_size(routers, link_count)
    if not alpha >= MIN_ALPHA:
        raise LabError(f"alpha must be at least {MIN_ALPHA}")
    rng = Random(seed)
    points = [(rng.random(), rng.random()) for _ in range(routers)]
    components = nx.utils.UnionFind(range(routers))
    links_for_cycles = link_count - (routers - 1)
    lengths: dict[Pair, float] = {}
    for one, other in _random_pairs(points, alpha * sqrt(2), rng):
        if components[one] != components[other]:
            components.union(one, other)
        elif links_for_cycles and (one, other) not in lengths:
            links_for_cycles -= 1
        else:
            continue
        lengths[one, other] = dist(points[one], points[other])
        if len(lengths) == link_count:
            break
    scale = delay / fmean(lengths.values())
    edges = [Edge(_name(a), _name(b), length * scale) for (a, b), length in sorted(lengths.items())]
    return RouterGraph(f"waxman-{routers}", list(map(_name, range(routers))), edges)


def brite(routers: int, links: int = 2, *, model: str = "waxman", seed: int = 0) -> RouterGraph:
    """Generate a graph by incremental growth, as the BRITE generator's router models do.

    Routers are placed at random in a square of 1,000 km, and signals travel at the speed of light.
    Each new router links to `links` earlier ones, so `links=1` gives a tree. In the model `waxman`
    it prefers near routers, and in `barabasi-albert` those with many links. The model `top-down`
    makes a Waxman graph of areas, each of which is a Waxman graph of about 50 routers. A link
    between two areas connects a random router of each.
    """
    _check_size(routers, routers * links, min_routers=2)
    if model not in BRITE_MODELS:
        raise LabError(f"there is no model {model!r}; there are {', '.join(BRITE_MODELS)}")
    if not 1 <= links < routers:
        raise LabError(f"with {routers} routers, a new one can have from 1 to {routers - 1} links")
    rng = Random(seed)
    points = [(rng.random(), rng.random()) for _ in range(routers)]
    if model == "top-down":
        area_count = max(2, routers // _BRITE_ROUTERS_PER_AREA)
        # An area's side is 0.1 of the square's side, so its lowest corner is at most at 0.9.
        corners = [(0.9 * rng.random(), 0.9 * rng.random()) for _ in range(area_count)]
        areas = [range(first, routers, area_count) for first in range(area_count)]
        pairs = [
            (rng.choice(areas[one]), rng.choice(areas[other]))
            for one, other in _incremental_links(corners, links, rng)
        ]
        for (x, y), area in zip(corners, areas, strict=True):
            pairs += [
                (area[a], area[b])
                for a, b in _incremental_links([points[n] for n in area], links, rng)
            ]
            for n in area:  # Scale the area down, and move it to its corner.
                points[n] = x + points[n][0] / 10, y + points[n][1] / 10
    else:
        pairs = _incremental_links(points, links, rng, by_degree=model == "barabasi-albert")
    edges = [
        Edge(_name(a), _name(b), dist(points[a], points[b]) * _BRITE_SIDE_DELAY) for a, b in pairs
    ]
    return RouterGraph(f"brite-{model}-{routers}", list(map(_name, range(routers))), edges)


def _incremental_links(
    points: list[Point], links: int, rng: Random, by_degree: bool = False
) -> list[Pair]:
    """Link each point to `links` earlier ones, which are chosen by distance or by degree."""
    pairs: list[Pair] = []
    for new in range(1, len(points)):
        chosen = set(range(new)) if new <= links else set()
        while len(chosen) < min(new, links):
            if by_degree:
                # A random end of a random link selects each point in proportion to its degree.
                chosen.add(rng.choice(rng.choice(pairs)))
                continue
            old = rng.randrange(new)
            if rng.random() < exp(-dist(points[old], points[new]) / (_BRITE_BETA * sqrt(2))):
                chosen.add(old)
        pairs += [(old, new) for old in sorted(chosen)]
    return pairs


def _random_pairs(points: list[Point], decay_length: float, rng: Random) -> Iterator[Pair]:
    """Yield random pairs, weighted by their link probability.

    Small graphs sort all pairs, and large ones use rejection sampling. The order in which pairs
    first appear has the same distribution with both methods.
    """

    def probability(pair: Pair) -> float:
        return exp(-dist(points[pair[0]], points[pair[1]]) / decay_length)

    count = len(points)
    if count <= _MAX_ROUTERS_TO_SORT_PAIRS:
        # Each pair draws an exponential waiting time, which is shorter if the pair is more likely.
        yield from sorted(
            combinations(range(count), 2), key=lambda p: rng.expovariate(probability(p))
        )
        return
    while True:
        pair = int(rng.random() * count), int(rng.random() * count)
        if pair[0] < pair[1] and rng.random() < probability(pair):
            yield pair


def _graph_with_equal_delays(
    name: str, routers: int, pairs: Iterable[Pair], delay: float
) -> RouterGraph:
    edges = [Edge(_name(one), _name(other), delay) for one, other in pairs]
    return RouterGraph(name, list(map(_name, range(routers))), edges)


def _name(index: int) -> str:
    return f"r{index + 1}"


def _check_size(routers: int, links: int, min_routers: int = 1) -> None:
    if routers < min_routers:
        raise LabError(
            f"this shape needs at least {min_routers} router{'s' if min_routers > 1 else ''}"
        )
    if routers > MAX_NODES:
        raise LabError(f"{routers:,} routers are more than the {MAX_NODES:,} nodes of a lab")
    if links > MAX_LINKS:
        raise LabError(f"{links:,} links are more than the {MAX_LINKS:,} of a lab")
