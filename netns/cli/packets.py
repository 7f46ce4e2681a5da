"""`pimlab send`, `recv` and `capture`, which handle packets in a running lab.

Ctrl-C is a normal way to end each of them.
"""

from __future__ import annotations

import argparse
import json
import select
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from math import inf
from random import SystemRandom
from typing import TYPE_CHECKING, Any

from netns.cli.labs import Commands, add_command
from netns.errors import LabError

if TYPE_CHECKING:
    from netns.run.backend import Backend

_POLL_INTERVAL = 0.05  # seconds
_FOR_HELP = "stop after this time, such as 10s (default: run until Ctrl-C)"


def register(commands: Commands) -> None:
    send = add_command(commands, "send", "send a test stream from a host", takes_lab_name=True)
    send.add_argument("host", metavar="HOST")
    send.add_argument("group", metavar="GROUP")
    send.add_argument("--pps", metavar="N", help="packets a second (default 100)")
    send.add_argument("--rate", help="a bit rate instead of --pps, such as 2mbit")
    send.add_argument("--size", metavar="BYTES", help="size of the IP packet (default 320)")
    send.add_argument("--for", metavar="TIME", help=_FOR_HELP)
    send.add_argument("--count", metavar="N", help="stop after this many packets")
    send.add_argument("--port", help="UDP port (default 5004)")
    send.add_argument("--ttl", help="default 255")
    send.add_argument("--df", action="store_true", help="set Don't Fragment")
    send.add_argument("--no-rtp", dest="rtp", action="store_false", help="send plain UDP")
    send.set_defaults(run=_send)

    recv = add_command(
        commands, "recv", "join a group on a host, and count what arrives", takes_lab_name=True
    )
    recv.epilog = "It exits 1 if nothing arrived."
    recv.add_argument("host", metavar="HOST")
    recv.add_argument("group", metavar="GROUP")
    recv.add_argument("--source", metavar="HOST", help="join only this source (SSM)")
    recv.add_argument("--port", help="UDP port (default 5004)")
    recv.add_argument("--for", metavar="TIME", help=_FOR_HELP)
    recv.add_argument("--json", action="store_true", help="print only the totals, as JSON")
    recv.set_defaults(run=_recv)

    capture = add_command(commands, "capture", "record links as pcapng", takes_lab_name=True)
    capture.epilog = "To watch live: pimlab capture NAME | wireshark -k -i -"
    link_help = "a link's ends or its name, or one node for all its links; by default every link"
    capture.add_argument("link", metavar="END", nargs="*", help=link_help)
    file_help = "a new file; by default standard output"
    capture.add_argument("-w", "--write", metavar="FILE", default="-", help=file_help)
    capture.add_argument("--for", metavar="TIME", help=_FOR_HELP)
    capture.set_defaults(run=_capture)


def _send(arguments: argparse.Namespace) -> int:
    from netns.lab import Lab
    from netns.report.text import counted
    from netns.run.traffic import stream_of
    from netns.topology import steps
    from netns.topology.reader import Reader

    keys = ("group", "pps", "rate", "size", "for", "count", "port", "ttl", "df", "rtp")
    with Lab.attach(arguments.name) as lab:
        reader, sent = Reader(), 0
        data = reader.plain({"send": arguments.host, **_given_options(arguments, keys)})
        step = steps.read(reader, lab.plan, data, ())
        assert isinstance(step, steps.Send)
        stream_id = SystemRandom().randrange(1, 2**32)  # other processes may send in this lab too
        stream = stream_of(step, lab.plan, stream_id)
        lab.backend.send(stream)
        with suppress(KeyboardInterrupt):
            for _ in _run_in_intervals(lab.backend, inf):
                departures, _arrivals = lab.backend.collect()
                sent += len(departures)
                if sent == stream.count:
                    break
    print(f"{step.host} sent {counted(sent, 'packet')} to {arguments.group}")
    return 0


def _recv(arguments: argparse.Namespace) -> int:
    from netns.lab import Lab
    from netns.results.reception import Reception
    from netns.run.traffic import Subscription
    from netns.topology import steps
    from netns.topology.reader import Reader

    duration = _duration(arguments)
    with Lab.attach(arguments.name) as lab:
        reader, backend, reception = Reader(), lab.backend, Reception(lab.plan)
        data = {"join": arguments.host, **_given_options(arguments, ("group", "source", "port"))}
        step = steps.read(reader, lab.plan, reader.plain(data), ())
        assert isinstance(step, steps.Join)
        nodes = lab.plan.nodes
        source = None if step.source is None else nodes[step.source].address_for(step.group)
        backend.join(
            Subscription(id=1, host=step.host, group=step.group, source=source, port=step.port)
        )
        print(f"{step.host} has joined {arguments.group}, port {step.port}", file=sys.stderr)

        def record_arrivals() -> None:
            _departures, arrivals = backend.collect()
            reception.record(arrivals)

        last_printed_second = 0
        with suppress(KeyboardInterrupt):
            for elapsed in _run_in_intervals(backend, duration):
                record_arrivals()
                if int(elapsed) > last_printed_second and not arguments.json:
                    last_printed_second = int(elapsed)
                    print(f"{last_printed_second:>4} s  {reception.progress()}", flush=True)
        record_arrivals()
    totals = reception.totals()
    print(json.dumps(totals, indent=2) if arguments.json else f"total   {reception}")
    return 0 if totals else 1


def _capture(arguments: argparse.Namespace) -> int:
    from netns.lab import Lab
    from netns.topology.reader import Reader
    from netns.topology.steps import find_ports

    duration, piped = _duration(arguments), arguments.write == "-"
    if piped and sys.stdout.isatty():
        raise LabError("a capture is binary; give -w FILE, or pipe it into `wireshark -k -i -`")
    with ExitStack() as files, Lab.attach(arguments.name) as lab:
        links, names = lab.plan.links, arguments.link
        if len(names) == 1 and names[0] in lab.plan.nodes:
            links = [port.link for port in lab.plan.nodes[names[0]].ports]
        elif names:
            links = [find_ports(Reader(), lab.plan, names, ("link",))[0].link]
        try:
            file = sys.stdout.buffer if piped else files.enter_context(open(arguments.write, "xb"))
        except FileExistsError:
            raise LabError(f"{arguments.write} exists; remove it, or name another file") from None
        lab.backend.capture(links, file)
        print(f"capturing on {', '.join(link.name for link in links)}", file=sys.stderr)
        pipe_errors = select.poll()
        pipe_errors.register(file, select.POLLERR)
        with suppress(KeyboardInterrupt):
            for _ in _run_in_intervals(lab.backend, duration):
                if pipe_errors.poll(0):  # the pipe's reader has gone
                    break
    return 0


def _given_options(arguments: argparse.Namespace, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(arguments, key)) is not None}


def _duration(arguments: argparse.Namespace) -> float:
    """Return the value of --for in seconds, or infinity if the option was not given."""
    from netns.topology.reader import Reader, Time

    written = getattr(arguments, "for")
    return inf if written is None else float(Reader().convert(written, Time, ("for",)))


def _run_in_intervals(backend: Backend, duration: float) -> Iterator[float]:
    """Run the network for `duration` seconds, and yield the elapsed time at short intervals."""
    start = backend.now()
    while (now := backend.now()) < start + duration:
        backend.advance(min(now + _POLL_INTERVAL, start + duration))
        yield backend.now() - start
