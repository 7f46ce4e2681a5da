"""`pimlab run`, `up`, `exec`, `down` and `list`, which start, enter and remove labs."""

from __future__ import annotations

import argparse
import json
import os
import shlex
import signal
import sys
import time
from typing import TypeAlias

from netns.errors import LabError

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

_LAB_HELP = "a YAML file, or the name of an example"


def register(commands: Commands) -> None:
    run = add_command(commands, "run", "build a lab, run its steps, report, and take it down")
    add_lab_options(run)
    run.add_argument("--out", metavar="DIR", help="keep a report page, logs, configs and a capture")
    run.set_defaults(run=_run)

    up = add_command(commands, "up", "build a lab and leave it up, without running its steps")
    up.add_argument("lab", metavar="LAB", help=_LAB_HELP)
    up.add_argument("--name", help="another name for the lab, to start one file several times")
    up.set_defaults(run=_up)

    enter = add_command(commands, "exec", "run a command in a router or host", takes_lab_name=True)
    enter.usage = "pimlab exec [-h] NAME NODE -- COMMAND..."
    enter.add_argument("node", metavar="NODE")
    enter.add_argument("argv", metavar="COMMAND", nargs=argparse.REMAINDER)
    enter.set_defaults(run=_exec)

    add_command(commands, "down", "remove a lab", takes_lab_name=True).set_defaults(run=_down)

    listing = add_command(commands, "list", "list the labs that are up")
    listing.add_argument("--json", action="store_true", help="print them as JSON")
    listing.set_defaults(run=_list)


def add_command(
    commands: Commands, name: str, summary: str, *, takes_lab_name: bool = False
) -> argparse.ArgumentParser:
    """Add a subcommand's parser. With `takes_lab_name`, its first argument names a running lab."""
    parser = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )
    if takes_lab_name:
        parser.add_argument("name", metavar="NAME", help="a lab, as `pimlab list` names it")
    return parser


def add_lab_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `run` and `compare` share."""
    parser.add_argument("lab", metavar="LAB", help=_LAB_HELP)
    parser.add_argument(
        "--sim", action="store_true", help="use the simulator, which needs neither root nor Linux"
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the random seed")


def _run(arguments: argparse.Namespace) -> int:
    from netns.lab import Lab
    from netns.report.text import report
    from netns.topology.file import load_file

    scenario = load_file(arguments.lab)
    with Lab(scenario, sim=arguments.sim, seed=arguments.seed, out=arguments.out) as lab:
        result = lab.play()
    if arguments.json:
        sys.stdout.buffer.write(result.to_json().encode() + b"\n")
        for failure in result.failures:
            print(failure, file=sys.stderr)
    else:
        print(report(scenario, result), end="")
    if arguments.out is not None:
        print(f"report.html, the logs, configs and capture are in {arguments.out}", file=sys.stderr)
    return 1 if result.failures else 0


def _up(arguments: argparse.Namespace) -> int:
    from netns.lab import Lab
    from netns.report.text import size
    from netns.topology.file import load_file

    with Lab.up(load_file(arguments.lab), arguments.name) as lab:
        name = shlex.quote(lab.plan.name)
        print(f"{lab.plan.name} is up: {size(lab.plan)}.")
        print(f"`pimlab show {name}` lists them, and `pimlab down {name}` removes them.")
    return 0


def _exec(arguments: argparse.Namespace) -> int:
    from netns import backends
    from netns.topology.reader import Reader

    if not arguments.argv:
        raise LabError("give a command after --, such as: -- pimd show neighbors")
    backend = backends.registry().attach(arguments.name)
    try:
        argv = backend.command(Reader().node(backend.plan, arguments.node, ()), arguments.argv)
    finally:
        backend.detach()
    # Python ignores SIGPIPE, and the command must not inherit that.
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.execvp(argv[0], argv)


def _down(arguments: argparse.Namespace) -> int:
    from netns import backends

    backends.registry().down(arguments.name)
    return 0


def _list(arguments: argparse.Namespace) -> int:
    import msgspec

    from netns import backends
    from netns.report.text import table

    labs = backends.registry().labs()
    if arguments.json:
        print(json.dumps(msgspec.to_builtins(labs), indent=2))
    elif labs:
        rows = [
            [lab.name, lab.state, lab.routers, lab.hosts, _local_time(lab.started)] for lab in labs
        ]
        print(table(["name", "state", "routers", "hosts", "started"], rows))
    else:
        print("no lab is up", file=sys.stderr)
    return 0


def _local_time(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(seconds))
