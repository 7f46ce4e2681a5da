"""The entry point of the `pimd` command: its parser, and a function for each subcommand."""

import json
import os
import shutil
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pimd import __version__
from pimd.cli.tables import render
from pimd.config.errors import InputError
from pimd.host import client

TOPICS_HELP = (
    "neighbors, interfaces, groups, routes, asserts, rp, bsr, counters, forwarding, status; and "
    "the topics of the extensions that are on, which an unknown topic lists"
)
# For these subcommands, the extensions' subcommands are not imported, which makes the start faster.
_WITHOUT_EXTENSIONS = ("run", "show", "explain", "events", "reload")
_VRF_HELP = "the VRF to use in place of the default VRF"
_FAMILIES = ("ipv4", "ipv6")

# A `Build` function turns the arguments of an extension's subcommand into a request for the daemon
# and a confirmation to print. See pimd.extensions.command.AddSubcommand.
Build = Callable[[Namespace], tuple[Any, str]]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand, and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    args = _parser(argv[0] if argv else "").parse_args(argv)
    try:
        status: int = args.run(args)
        sys.stdout.flush()
    except (InputError, client.ControlError) as error:
        return _fail(error)
    except BrokenPipeError:  # the reader, such as `head`, has closed the pipe
        # Redirect the output, so that Python prints no error when it flushes the output at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130  # 128 + SIGINT, as shells report it
    return status


def _parser(chosen: str) -> ArgumentParser:
    """Build the parser.

    `chosen` is the subcommand that the user typed. Modules that are slow to import are imported
    only if that subcommand needs them.
    """
    parser = ArgumentParser(prog="pimd", description="A PIM-SM multicast router.")
    parser.add_argument("--version", action="version", version=f"pimd {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str,
        run: Callable[[Namespace], int],
        about: str,
        *,
        socket: bool = True,
        vrf: str | None = None,  # the help text of --vrf, if the subcommand takes it
        parent: Any = commands,
    ) -> ArgumentParser:
        sub: ArgumentParser = parent.add_parser(name, help=about, description=about)
        sub.set_defaults(run=run)
        if socket:
            sub.add_argument(
                "--socket",
                metavar="PATH",
                default=client.default_socket(),
                help="the control socket (default: $PIMD_SOCKET, or %(default)s)",
            )
        if vrf:
            sub.add_argument("--vrf", metavar="NAME", help=vrf)
        return sub

    run = command("run", _run, "run in the foreground; SIGHUP reloads, SIGTERM stops it")
    run.add_argument("--config", metavar="FILE", type=Path, required=True)
    run.add_argument("--log-level", choices=("debug", "info", "warning"), default="info")
    run.add_argument(
        "--events", metavar="FILE", type=Path, help="append every event, as JSON lines"
    )
    check = command("check", _check, "check a configuration file", socket=False)
    check.add_argument("file", metavar="FILE", type=Path)
    show = command("show", _show, "print the running daemon's state", vrf=f"{_VRF_HELP}, or `all`")
    show.add_argument("topic", metavar="TOPIC", help=TOPICS_HELP)
    show.add_argument("group", metavar="GROUP", nargs="?", help="print only the rows of this group")
    show.add_argument("--family", choices=_FAMILIES, help="print only this address family")
    show.add_argument("--json", action="store_true")
    explain = command(
        "explain", _explain, "say why a flow is or is not forwarded here", vrf=_VRF_HELP
    )
    explain.add_argument("group", metavar="GROUP")
    explain.add_argument("source", metavar="SOURCE", nargs="?")
    doctor = command("doctor", _doctor, "find settings of this machine that break multicast")
    doctor.add_argument(
        "--config",
        metavar="FILE",
        type=Path,
        help="the configuration (default: the running daemon's, or /etc/pimd.toml)",
    )
    doctor.add_argument("--json", action="store_true")
    events = command(
        "events",
        _events,
        "print recent state changes, as JSON lines",
        vrf="print only this VRF's events",
    )
    events.add_argument("--family", choices=_FAMILIES, help="print only this family's events")
    events.add_argument("-f", "--follow", action="store_true", help="keep printing new events")
    command("reload", _reload, "have the running daemon read its configuration again")
    # The parsers under each first word, such as "qos". The empty word is the top level.
    subparsers: dict[str, Any] = {"": commands}

    def add_for_extension(name: str, about: str, build: Build | None = None) -> ArgumentParser:
        """Add an extension's subcommand.

        Without `build`, the name is only the first word of other subcommands, as `qos` is in
        `qos request`.
        """
        first_word, _, last_word = name.rpartition(" ")
        if build:
            return command(
                last_word,
                partial(_extension_command, build),
                about,
                vrf=_VRF_HELP,
                parent=subparsers[first_word],
            )
        sub = commands.add_parser(name, help=about)
        subparsers[name] = sub.add_subparsers(required=True, metavar="ACTION")
        return sub

    if chosen not in _WITHOUT_EXTENSIONS:
        from pimd.config import discovery

        for name in discovery.bundled():
            if module := discovery.part(name, "commands"):
                module.add_subcommands(add_for_extension)
    dissector = command(
        "dissector", _dissector, "print the path of the Wireshark dissector", socket=False
    )
    dissector.add_argument(
        "--extension",
        metavar="MODULE",
        action="append",
        default=[],
        help="include the messages of this Python module; may be repeated",
    )
    dissector.add_argument(
        "--output",
        metavar="FILE",
        type=Path,
        help="write it to this file (default with --extension: a file in ~/.cache/pimd)",
    )
    decode = commands.add_parser("decode", help="print the PIM and IGMP in a pcap or pcapng file")
    if chosen == "decode":
        from pimd.cli import decode as decoder

        decoder.add_arguments(decode)
        decode.set_defaults(run=decoder.run)
    return parser


def _run(args: Namespace) -> int:
    from pimd.config.file import load_config

    config = load_config(args.config)
    if sys.platform != "linux":
        return _fail("the daemon needs Linux; elsewhere, try `pimlab run --sim`")
    from pimd.host import daemon, service

    try:
        service.run(args.config.absolute(), config, Path(args.socket), args.log_level, args.events)
    except daemon.StartError as error:
        return _fail(error)
    return 0


def _check(args: Namespace) -> int:
    from pimd.config.file import load_config
    from pimd.extensions.registry import check_listed

    config = load_config(args.file)
    check_listed(config)
    count = len(config.interfaces)
    advice = "" if count else "; name one, such as [interfaces.eth0], or nothing is routed"
    print(f"{args.file}: valid, with {count} interface{'s' * (count != 1)}{advice}")
    return 0


def _show(args: Namespace) -> int:
    answer = client.request(
        args.socket, "show", topic=args.topic, group=args.group, **_selection(args)
    )
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
    print(json.dumps(answer, indent=2) if args.json else render(args.topic, answer, width))
    return 0


def _explain(args: Namespace) -> int:
    flow = {"group": args.group, "source": args.source}
    print("\n".join(client.request(args.socket, "explain", **flow, **_selection(args))))
    return 0


def _doctor(args: Namespace) -> int:
    if sys.platform != "linux":
        return _fail("the doctor needs Linux")
    from pimd.cli import doctor

    return doctor.run(args)


def _events(args: Namespace) -> int:
    timeout = None if args.follow else client.TIMEOUT
    for answer in client.answers(
        args.socket, "events", timeout, follow=args.follow, **_selection(args)
    ):
        for row in answer.get("rows", ()):
            print(json.dumps(row))
        sys.stdout.flush()
    return 0


def _reload(args: Namespace) -> int:
    print(f"reloaded {client.request(args.socket, 'reload')['reloaded']}")
    return 0


def _extension_command(build: Build, args: Namespace) -> int:
    """Send the request that an extension builds from the arguments, and print its confirmation."""
    import msgspec

    request, confirmation = build(args)
    fields = msgspec.to_builtins(request)
    del fields["vrf"]
    client.request(args.socket, **fields, **_selection(args))
    print(confirmation)
    return 0


def _selection(args: Namespace) -> dict[str, str]:
    """Return the fields of a request for --vrf and --family, if they were given."""
    given = {key: getattr(args, key, None) for key in ("vrf", "family")}
    return {key: value for key, value in given.items() if value is not None}


def _dissector(args: Namespace) -> int:
    from pimd.cli import dissector

    print(dissector.path(args.extension, args.output))
    return 0


def _fail(error: object) -> int:
    print(f"pimd: {error}", file=sys.stderr)
    return 1
