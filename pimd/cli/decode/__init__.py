"""`pimd decode`: prints the control messages in a capture, as the daemon would read them.

`capture` reads frames from the file, `datagrams` finds the IP packets in them, `sessions`
reassembles TCP streams, `rows` turns each message into JSON, and `text` turns that into a line.
Each step passes a frame on as soon as it has it, so a capture may be endless. The extensions'
formats come from `pimd.extensions.catalog`.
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
    catalog = load(*args.extension)
    piped = args.capture == "-"
    name = "standard input" if piped else args.capture
    if piped and sys.stdin.isatty():
        return _fail(name, "a terminal; pipe a capture in, as from `tcpdump -U -w -`")
    try:
        with nullcontext(sys.stdin.buffer) if piped else open(name, "rb") as file:
            return _print(name, file, args.json, catalog)
    except BrokenPipeError:  # as under `head`; this keeps Python's last flush quiet too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        return _fail(name, error.strerror or str(error))
    except capture.CaptureError as error:
        return _fail(name, str(error))


def _print(name: str, file: BinaryIO, as_json: bool, catalog: Catalog) -> int:
    live = not file.seekable()
    unreadable: Counter[int] = Counter()
    found, start = False, None
    for row in rows_of(capture.frames(file), unreadable, catalog):
        found, start = True, row["time"] if start is None else start
        print(json.dumps(row) if as_json else text.line(row, start, catalog), flush=live)
    for link_type, count in unreadable.items():
        _fail(name, f"{count} frames of link type {link_type} left out; {datagrams.LINK_TYPES}")
    if not (found or unreadable):
        print(f"{name}: no PIM or IGMP packets", file=sys.stderr)
    return 1 if unreadable else 0


def rows_of(
    frames: Iterable[capture.Frame], unreadable: Counter[int], catalog: Catalog | None = None
) -> Iterator[rows.Row]:
    """A row for each message. Frames of an unknown link type are counted in `unreadable`."""
    catalog = catalog or load()
    streams = sessions.Sessions(catalog)
    for datagram in datagrams.find(frames, unreadable, catalog):
        if datagram.protocol == tcp.PROTOCOL:
            yield from (rows.row(datagram, *message) for message in streams.read(datagram))
        else:
            yield rows.describe(datagram, catalog)


def _fail(name: str, cause: str) -> int:
    sys.stdout.flush()
    print(f"{name}: {cause}", file=sys.stderr)
    return 1
