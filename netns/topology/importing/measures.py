"""Derives a link's delay from the coordinates of its ends, and its rate from its attributes."""

import re
from math import asin, cos, isfinite, radians, sin, sqrt
from typing import NamedTuple

from netns.topology.importing.graph import Element, Graph
from pimd.config.errors import quoted

EARTH_RADIUS = 6371e3  # metres
FIBRE_SPEED = 2e8  # metres a second, which is two thirds of the speed of light

_SI_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_NUMBER = r"\d{1,13}(?:\.\d{1,9})?"
# Matches "10 Gbps", "2x10GE" or "1-10 Gbit/s". The regular expression captures the number of
# parallel links, the lowest and the highest speed, and the SI prefix.
_SPEED = re.compile(
    rf"(?<![\w.,])(?:(\d{{1,3}}) ?[x*] ?)?({_NUMBER})(?: ?- ?({_NUMBER}))? ?([kmgt])"
    r"(?:bps|bit/s|bits?|b/s|b?e)\b",
    re.IGNORECASE,
)
# Matches a SONET or SDH level, such as "OC-192" or "2xSTM-16".
_SONET_LEVEL = re.compile(r"(?<!\w)(?:(\d{1,3}) ?[x*] ?)?(oc|stm)[- ]?(\d{1,3})c?\b", re.IGNORECASE)
_SONET_BASE_RATES = {"oc": 51.84e6, "stm": 155.52e6}  # SONET's OC-1 and SDH's STM-1


class Coordinates(NamedTuple):
    latitude: float  # both in degrees
    longitude: float


class Speed(NamedTuple):
    """A link's rate, as the file gives it."""

    rate: float  # bits a second
    lower_bound: bool = False  # the file gives a range, and this is its lower end


def coordinates(graph: Graph, node: Element) -> Coordinates | None:
    """Return a node's coordinates, or None if it has none."""
    latitude = _number(graph, node, ("latitude", "lat"), -90, 90)
    longitude = _number(graph, node, ("longitude", "lon", "lng"), -180, 360)
    return None if latitude is None or longitude is None else Coordinates(latitude, longitude)


def delay(one: Coordinates, other: Coordinates) -> float:
    """Return the seconds that light needs in fibre along a great circle (haversine formula)."""
    north, east = (radians(b - a) for a, b in zip(one, other, strict=True))
    latitude_factor = cos(radians(one.latitude)) * cos(radians(other.latitude))
    haversine = sin(north / 2) ** 2 + latitude_factor * sin(east / 2) ** 2
    return 2 * EARTH_RADIUS * asin(min(1.0, sqrt(haversine))) / FIBRE_SPEED


def speed(graph: Graph, edge: Element) -> Speed | None:
    """Return an edge's rate, or None if the file gives none.

    It is read from the speed attributes of the Internet Topology Zoo (docs/topologies.md), or else
    from a label such as `10 Gbps` or `OC-192`.
    """
    if raw := _number(graph, edge, ("linkspeedraw",), 0, 1e15):
        return Speed(raw)
    texts = [edge.get(name) for name in ("linkspeed", "linklabel", "linktype", "label")]
    if units := edge.get("linkspeedunits"):
        texts[0] += units if len(units) > 1 else f"{units}bps"  # a bare prefix, such as "G"
    for text in texts:
        if match := _SPEED.search(text):
            count, low, high, prefix = match.groups()
            rate = int(count or 1) * float(low) * _SI_PREFIXES[prefix.lower()]
        elif match := _SONET_LEVEL.search(text):
            count, standard, level = match.groups()
            rate, high = int(count or 1) * int(level) * _SONET_BASE_RATES[standard.lower()], None
        else:
            continue
        if rate:
            return Speed(rate, high is not None)
    return None


def _number(
    graph: Graph, element: Element, names: tuple[str, ...], low: float, high: float
) -> float | None:
    """Read the first attribute in `names` that has a value, and check its range."""
    text = element.get(*names)
    if text.lower() in ("", "nan", "none", "null"):
        return None
    try:
        number = float(text)
    except ValueError:
        fix = "write a decimal point" if "," in text else "correct it, or leave it out"
        graph.fail(element.line, f"{names[0]} {quoted(text)} is not a number; {fix}")
    if not (isfinite(number) and low <= number <= high):
        graph.fail(element.line, f"{names[0]} {quoted(text)} is not between {low:g} and {high:g}")
    return number
