"""`pimlab compare`, which runs one lab under several settings and prints the results together."""

import argparse
import json
import sys

from netns.cli.labs import Commands, add_command, add_lab_options


def register(commands: Commands) -> None:
    parser = add_command(
        commands, "compare", "run a lab under several settings, and print one table"
    )
    add_lab_options(parser)
    parser.add_argument(
        "--set",
        action="append",
        required=True,
        metavar="KEY=A,B",
        help="a daemon setting and its values; if --set is repeated, every combination is run",
    )
    parser.set_defaults(run=_compare)


def _compare(arguments: argparse.Namespace) -> int:
    import msgspec

    from netns.lab import Lab
    from netns.report.comparison import as_table
    from netns.results import comparison
    from netns.topology.file import load_file

    variants, runs = comparison.variants(load_file(arguments.lab), arguments.set), []
    try:
        for number, variant in enumerate(variants, 1):
            if sys.stderr.isatty():
                print(f"run {number} of {len(variants)}", end="\r", file=sys.stderr)
            with Lab(variant.scenario, sim=arguments.sim, seed=arguments.seed) as lab:
                runs.append((variant, lab.play()))
    finally:  # print the runs that finished, even if a later one failed
        if runs and arguments.json:
            rows = [{"set": variant.settings, "result": result} for variant, result in runs]
            print(json.dumps(msgspec.to_builtins(rows), indent=2))
        elif runs:
            print(as_table(runs))
    return 0
