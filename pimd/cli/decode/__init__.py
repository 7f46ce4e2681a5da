"""`pimd decode`: prints the control messages in a capture, as the daemon would read them.

The work has five steps. The names below are modules of this package:

- `capture` reads the frames from the file.
- `datagrams` finds the IP packets in the frames, and `reassembly` joins their fragments.
- `sessions` reassembles TCP streams.
- `rows` converts each message to a row, which is a dictionary that can be written as JSON.
- `text` formats a row as one line of text.

No step waits for the end of the input, so the input can be a capture that is still running. The
formats of the extensions' messages come from `pimd.extensions.catalog`.
"""

import argparse
import json
import os
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import BinaryIO

from pimd.cli.decode import capture, datagrams, rows, sessions, text
from pimd.extensions.catalog import Catalog, load
from pimd.wire import tcp


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "capture", metavar="CAPTURE", help="a pcap or pcapng file, or - for standard input"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")
    parser.add_argument(
        "--extension",
        metavar="MODULE",
        action="append",
        default=[],
        help="include the messages of this Python module; may be repeated",
    )


def run(args: argparse.Namespace) -> int:
    """Run `pimd decode`, and return its exit status."""
    catalog = load(*args.extension)
    piped = args.capture == "-"
    name = "standard input" if piped else args.capture
    if piped and sys.stdin.isatty():
        return _fail(name, "a terminal; pipe a capture in, as from `tcpdump -U -w -`")
    try:
        with nullcontext(sys.stdin.buffer) if piped else open(name, "rb") as file:
            return _print(name, file, args.json, catalog)
    except BrokenPipeError:
        # The reader, such as `head`, has closed the pipe. Redirect the output to /dev/null, so that
        # Python prints no error when it flushes the output at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        return _fail(name, error.strerror or str(error))
    except capture.CaptureError as error:
        return _fail(name, str(error))


def _print(name: str, file: BinaryIO, as_json: bool, catalog: Catalog) -> int:
    """Print every message of the capture, and return the exit status."""
    is_stream = not file.seekable()
    unknown_link_types: Counter[int] = Counter()
    found, first_time = False, None
    for row in rows_of(capture.frames(file), unknown_link_types, catalog):
        found = True
        if first_time is None:
            first_time = row["time"]
        print(json.dumps(row) if as_json else text.line(row, first_time, catalog), flush=is_stream)
    for link_type, count in unknown_link_types.items():
        _fail(
            name,
            f"{count} frames of link type {link_type} left out; {datagrams.SUPPORTED_LINK_TYPES}",
        )
    if not (found or unknown_link_types):
        print(f"{name}: no PIM or IGMP packets", file=sys.stderr)
    return 1 if unknown_link_types else 0


def rows_of(
    frames: Iterable[capture.Frame],
    unknown_link_types: Counter[int],
    catalog: Catalog | None = None,
) -> Iterator[rows.Row]:
    """Yield a row for each message.

    Frames of an unsupported link type are left out. `unknown_link_types` counts them by link type.
    """
    catalog = catalog or load()
    streams = sessions.Sessions(catalog)
    for datagram in datagrams.find(frames, unknown_link_types, catalog):
        if datagram.protocol == tcp.PROTOCOL:
            yield from (rows.row(datagram, *message) for message in streams.read(datagram))
        else:
            yield rows.describe(datagram, catalog)


def _fail(name: str, cause: str) -> int:
    sys.stdout.flush()
    print(f"{name}: {cause}", file=sys.stderr)
    return 1
