"""The entry point of `pimlab`. The exit status is 1 if an expectation failed, and 2 on an error."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Callable, Sequence
from types import FrameType

from netns.cli import compare, examples, experiment, inside, labs, packets, topologies
from netns.errors import LabError

_EXAMPLES = """\
examples:
  pimlab run diamond --sim          an example lab, simulated; needs no root
  sudo pimlab run my-lab.yaml       your own lab, in namespaces
  sudo pimlab up demo               leave a lab running, to look inside it
"""


class Interrupted(KeyboardInterrupt):
    """Raised on SIGTERM or SIGHUP, so that these signals clean up in the same way as Ctrl-C."""


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="pimlab",
        description="Run networks of PIM routers on one machine, in namespaces or simulated.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in (labs, examples, compare, inside, packets, topologies, experiment):
        module.register(commands)
    arguments = parser.parse_args(argv)
    if "run" not in arguments:
        parser.print_help()
        return 2
    return run_and_report_errors(lambda: arguments.run(arguments))


def run_and_report_errors(job: Callable[[], int]) -> int:
    """Run a command, and turn its errors and signals into a message and an exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the locale cannot encode
    signals = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    with_default_handler = [
        number for number in signals if signal.getsignal(number) == signal.SIG_DFL
    ]
    for number in with_default_handler:
        signal.signal(number, _interrupt)
    try:
        status = job()
        sys.stdout.flush()
        return status
    except LabError as error:
        print(error, *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # Python flushes standard output at exit, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141  # 128 + SIGPIPE, as a shell reports it
    except OSError as error:
        print(f"{error.filename or 'pimlab'}: {error.strerror or error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interrupt:
        for note in getattr(interrupt, "__notes__", ()):
            print(note, file=sys.stderr)
        return 128 + int(interrupt.args[0] if isinstance(interrupt, Interrupted) else signal.SIGINT)
    finally:
        for number in with_default_handler:
            signal.signal(number, signal.SIG_DFL)


def _interrupt(number: int, _: FrameType | None) -> None:
    raise Interrupted(number)
