"""`pimlab import` and `pimlab generate`. Each prints a lab file, with its notes on standard error.

The work is imported when a command runs, so that no other command waits for networkx.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from netns.cli.options import at_least
from netns.errors import LabError
from pimd.config.units import parse_duration

if TYPE_CHECKING:
    from netns.topology.sketch import Sketch

LONGEST_DELAY = 1.0  # seconds; a Waxman graph's longest link has several times the mean


def register(commands: argparse._SubParsersAction[Any]) -> None:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument(
        "--receivers",
        type=at_least(0),
        default=3,
        metavar="N",
        help="add an RP, a source, N receivers and a stream; 0 adds none of them (default: 3)",
    )
    common.add_argument(
        "--seed", type=int, default=0, metavar="N", help="for all that is random (default: 0)"
    )
    _register_import(commands, common)
    _register_generate(commands, common)


def _register_import(
    commands: argparse._SubParsersAction[Any], common: argparse.ArgumentParser
) -> None:
    summary = "print a lab file for a GraphML or GML topology"
    parser = commands.add_parser("import", parents=[common], help=summary, description=summary)
    parser.add_argument("file", type=Path, metavar="FILE", help="such as the Topology Zoo's")
    parser.add_argument(
        "--delay",
        type=_delay,
        help="for links with an end that has no coordinates (default: the median of the others)",
    )
    parser.add_argument(
        "--all-parts", action="store_true", help="keep what is disconnected from the largest part"
    )
    parser.set_defaults(run=_import)


def _register_generate(
    commands: argparse._SubParsersAction[Any], common: argparse.ArgumentParser
) -> None:
    summary = "print a lab file for a random or regular topology"
    parser = commands.add_parser("generate", help=summary, description=summary)
    parser.set_defaults(run=_generate)
    shapes = parser.add_subparsers(title="shapes", metavar="SHAPE", dest="shape", required=True)

    def shape(name: str, what: str, *sizes: str) -> Callable[..., object]:
        own: argparse.ArgumentParser = shapes.add_parser(
            name, parents=[common], help=what, description=what
        )
        for size in sizes or ["routers"]:
            own.add_argument(size, type=at_least(1), metavar=size.upper())
        delay = "the links' mean delay" if name == "waxman" else "each link's delay"
        own.add_argument("--delay", type=_delay, default="1ms", help=f"{delay} (default: 1ms)")
        return own.add_argument

    option = shape("waxman", "routers scattered on a square, most linked to near ones")
    option("--degree", type=float, default=4.0, help="mean links of a router (default: 4)")
    option("--alpha", type=float, default=0.15, help="more gives longer links (default: 0.15)")
    option = shape("barabasi-albert", "a few hubs, grown by preferential attachment")
    option("--links", type=at_least(1), default=2, help="that each router brings (default: 2)")
    shape("line", "routers in a row")
    shape("ring", "routers in a circle")
    shape("grid", "rows and columns", "rows", "columns")
    option = shape("tree", "a tree, filled level by level")
    option("--fanout", type=at_least(1), default=2, help="children of a router (default: 2)")


def _import(arguments: argparse.Namespace) -> int:
    from netns.topology.importing import import_file

    sketch = import_file(arguments.file, delay=arguments.delay, all_parts=arguments.all_parts)
    return _print(sketch, arguments)


def _generate(arguments: argparse.Namespace) -> int:
    from netns.topology import generators

    given, delay, seed = arguments, arguments.delay, arguments.seed
    match arguments.shape:
        case "waxman":
            sketch = generators.waxman(
                given.routers, given.degree, alpha=given.alpha, seed=seed, delay=delay
            )
        case "barabasi-albert":
            sketch = generators.barabasi_albert(given.routers, given.links, seed=seed, delay=delay)
        case "line":
            sketch = generators.line(given.routers, delay=delay)
        case "ring":
            sketch = generators.ring(given.routers, delay=delay)
        case "grid":
            sketch = generators.grid(given.rows, given.columns, delay=delay)
        case _:
            sketch = generators.tree(given.routers, given.fanout, delay=delay)
    return _print(sketch, arguments)


def _print(sketch: Sketch, arguments: argparse.Namespace) -> int:
    from netns.topology.sketch import to_yaml

    if arguments.receivers > (room := sketch.room_for_receivers()):
        raise LabError(f"{sketch.name} has room for {room:,} receivers; lower --receivers")
    text = to_yaml(sketch.lab(arguments.receivers, arguments.seed), sketch.notes)
    if not sys.stdout.isatty():  # otherwise they are read at the top of the file
        for note in sketch.notes:
            print(f"note: {note}", file=sys.stderr)
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode())  # a lab file is UTF-8, whatever the locale
    return 0


def _delay(text: str) -> float:
    try:
        seconds = parse_duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if not 0 <= seconds <= LONGEST_DELAY:
        raise argparse.ArgumentTypeError(f"{text} is not between 0s and {LONGEST_DELAY:g}s")
    return seconds
