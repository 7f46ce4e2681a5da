"""Parses and formats quantities with units, such as `40ms`.

A parser raises ValueError for bad input. The text of the error gives the cause and a correct
example.
"""

import re
from collections.abc import Mapping
from decimal import Decimal

from pimd.config.errors import quoted

# A decimal number, which may have an exponent, followed by an optional unit.
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*(\S*)\s*", re.ASCII)
_MAX_LENGTH = 100  # characters; longer input is refused, which bounds the time to match it

# The value of each unit of time in seconds, and of each unit of rate in bits per second.
_SECONDS = {
    name: Decimal(factor)
    for names, factor in (
        ("ns", "1e-9"),
        ("us \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s usec", "1e-6"),
        ("ms msec", "1e-3"),
        ("s sec secs second seconds", "1"),
        ("m min mins minute minutes", "60"),
        ("h hour hours", "3600"),
    )
    for name in names.split()
}
_BITS = {
    prefix + unit: Decimal(1000**power)
    for power, prefix in enumerate(("", "k", "m", "g", "t"))
    for unit in ("bit", "bits", "bit/s", "bits/s", "bps", "b/s")
}


def parse_duration(written: object) -> float:
    """Parse a time such as `40ms`, and return seconds."""
    return _parse(written, _SECONDS, "a time", "{}ms or {}s")


def parse_rate(written: object) -> float:
    """Parse a rate, and return bits per second.

    `10Mbps` means ten megabits per second. This differs from Linux's `tc` command, where it means
    megabytes. A unit with a capital B, such as `MB/s`, is refused.
    """
    if re.search(r"B(ps|/s)\s*$", str(written)):
        raise ValueError(f"{quoted(written)} reads as bytes; give bits a second, such as 8mbit")
    return _parse(written, _BITS, "a rate", "{}mbit")


def parse_fraction(written: object) -> float:
    """Parse a percentage such as `5%`, and return it as a fraction of 1."""
    return _parse(written, {"%": Decimal("0.01")}, "a percentage", "{}%")


def format_duration(seconds: float) -> str:
    return _format(seconds, {"s": "1", "ms": "1e-3", "us": "1e-6"})


def format_rate(bits: float) -> str:
    return _format(bits, {"gbit": "1e9", "mbit": "1e6", "kbit": "1e3", "bit": "1"})


def format_fraction(fraction: float) -> str:
    return _format(fraction, {"%": "0.01"})


def _parse(written: object, units: Mapping[str, Decimal], kind: str, example: str) -> float:
    """Parse a number and one of the `units`. Only zero needs no unit.

    `units` gives the size of each unit, by its name in lower case.

    `kind` and `example` are used in error messages. Each `{}` in `example` is replaced by a number.
    """
    text = " ".join(str(written).split())  # this also replaces no-break spaces
    found = _QUANTITY.fullmatch(text[:_MAX_LENGTH])
    if found is None or len(text) > _MAX_LENGTH:
        raise ValueError(f"{quoted(written)} is not {kind}, such as {example.format(5, 5)}")
    number, unit = found.groups()
    if not unit and Decimal(number) == 0:
        return 0.0
    if not unit:
        raise ValueError(
            f"{quoted(written)} needs a unit, such as {example.format(number, number)}"
        )
    if unit.lower() not in units:
        raise ValueError(
            f"{quoted(written)} is not {kind}, such as {example.format(number, number)}"
        )
    return float(Decimal(number) * units[unit.lower()])


def _format(value: float, units: Mapping[str, str]) -> str:
    """Format a value in the largest unit in which it is at least 1, without losing digits.

    `units` gives the size of each unit, from the largest to the smallest.
    """
    exact = Decimal(repr(float(value)))
    fitting = (unit for unit, size in units.items() if abs(exact) >= Decimal(size) or exact == 0)
    unit = next(fitting, list(units)[-1])
    return f"{(exact / Decimal(units[unit])).normalize():f}{unit}"
