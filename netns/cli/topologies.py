"""`pimlab import` and `pimlab generate`, which print a lab file and write notes to standard error.

networkx is imported only when one of them runs, so that other commands start quickly.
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
    from netns.topology.router_graph import RouterGraph

# The largest --delay, in seconds. It is far below a lab file's limit, because the longest link of a
# Waxman graph has several times the mean delay.
LONGEST_DELAY = 1.0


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
        "--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)"
    )
    _register_import(commands, common)
    _register_generate(commands, common)


def _register_import(
    commands: argparse._SubParsersAction[Any], common: argparse.ArgumentParser
) -> None:
    summary = "print a lab file for a GraphML or GML topology"
    parser = commands.add_parser("import", parents=[common], help=summary, description=summary)
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="such as a file of the Internet Topology Zoo"
    )
    parser.add_argument(
        "--delay",
        type=_delay,
        help="for links with an end that has no coordinates (default: the median of the others)",
    )
    parser.add_argument(
        "--all-parts",
        action="store_true",
        help="keep all connected components, not only the largest",
    )
    parser.set_defaults(run=_import)


def _register_generate(
    commands: argparse._SubParsersAction[Any], common: argparse.ArgumentParser
) -> None:
    summary = "print a lab file for a random or regular topology"
    parser = commands.add_parser("generate", help=summary, description=summary)
    parser.set_defaults(run=_generate)
    shapes = parser.add_subparsers(title="shapes", metavar="SHAPE", dest="shape", required=True)

    def add_shape(name: str, summary: str, *sizes: str) -> Callable[..., object]:
        """Add the subcommand for one shape, and return a function that adds options to it."""
        shape_parser: argparse.ArgumentParser = shapes.add_parser(
            name, parents=[common], help=summary, description=summary
        )
        for size in sizes or ["routers"]:
            shape_parser.add_argument(size, type=at_least(1), metavar=size.upper())
        delay = "the links' mean delay" if name == "waxman" else "each link's delay"
        shape_parser.add_argument(
            "--delay", type=_delay, default="1ms", help=f"{delay} (default: 1ms)"
        )
        return shape_parser.add_argument

    add_option = add_shape(
        "waxman", "routers at random in a square; near ones are linked more often"
    )
    add_option("--degree", type=float, default=4.0, help="mean links of a router (default: 4)")
    add_option(
        "--alpha", type=float, default=0.15, help="higher gives longer links (default: 0.15)"
    )
    add_option = add_shape(
        "barabasi-albert", "new routers prefer to link to routers that have many links"
    )
    add_option("--links", type=at_least(1), default=2, help="links of each new router (default: 2)")
    add_shape("line", "routers in a row")
    add_shape("ring", "routers in a circle")
    add_shape("grid", "rows and columns", "rows", "columns")
    add_option = add_shape("tree", "a tree, filled level by level")
    add_option("--fanout", type=at_least(1), default=2, help="children of a router (default: 2)")


def _import(arguments: argparse.Namespace) -> int:
    from netns.topology.importing import import_file

    topology = import_file(arguments.file, delay=arguments.delay, all_parts=arguments.all_parts)
    return _print_lab_file(topology, arguments)


def _generate(arguments: argparse.Namespace) -> int:
    from netns.topology import generators

    delay, seed = arguments.delay, arguments.seed
    match arguments.shape:
        case "waxman":
            topology = generators.waxman(
                arguments.routers, arguments.degree, alpha=arguments.alpha, seed=seed, delay=delay
            )
        case "barabasi-albert":
            topology = generators.barabasi_albert(
                arguments.routers, arguments.links, seed=seed, delay=delay
            )
        case "line":
            topology = generators.line(arguments.routers, delay=delay)
        case "ring":
            topology = generators.ring(arguments.routers, delay=delay)
        case "grid":
            topology = generators.grid(arguments.rows, arguments.columns, delay=delay)
        case _:
            topology = generators.tree(arguments.routers, arguments.fanout, delay=delay)
    return _print_lab_file(topology, arguments)


def _print_lab_file(topology: RouterGraph, arguments: argparse.Namespace) -> int:
    from netns.topology.router_graph import to_yaml

    if arguments.receivers > (max_receivers := topology.max_receivers()):
        raise LabError(
            f"{topology.name} has room for {max_receivers:,} receivers; lower --receivers"
        )
    text = to_yaml(topology.lab(arguments.receivers, arguments.seed), topology.notes)
    if not sys.stdout.isatty():  # on a terminal, the file's own comments show the notes
        for note in topology.notes:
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
