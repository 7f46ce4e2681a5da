"""The client of the daemon's control socket.

A request is one line of JSON, `{"command": ..., ...}`. The answer is any number of lines
`{"rows": [...]}`, followed by `{"done": VALUE}` or `{"error": TEXT}`.
"""

import json
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

DEFAULT_SOCKET = "/run/pimd/pimd.sock"
TIMEOUT = 60.0  # seconds to wait for each line of the answer


class ControlError(Exception):
    """The request could not be sent, or the daemon answered it with an error."""


class NotRunning(ControlError):
    """No daemon answers on the socket."""


def default_socket() -> str:
    return os.environ.get("PIMD_SOCKET") or DEFAULT_SOCKET


def request(path: str | Path, command: str, **arguments: object) -> Any:
    """Send a command. Return the value of `done`, or all rows if that value is null."""
    rows = []
    for answer in answers(path, command, TIMEOUT, **arguments):
        if answer.get("done") is not None:
            return answer["done"]
        rows += answer.get("rows", [])
    return rows


def answers(
    path: str | Path, command: str, timeout: float | None, **arguments: object
) -> Iterator[dict[str, Any]]:
    """Send a command, and yield each line of the answer when it arrives."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(timeout)
            connection.connect(os.fspath(path))
            connection.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            with connection.makefile("rb") as lines:
                for line in lines:
                    if not line.endswith(b"\n"):
                        break
                    answer = json.loads(line)
                    if "error" in answer:
                        raise ControlError(answer["error"])
                    yield answer
                    if "done" in answer:
                        return
    except PermissionError:
        raise ControlError(f"{path}: only the daemon's owner may use it; try sudo") from None
    except (FileNotFoundError, ConnectionError):
        raise NotRunning(
            f"{path}: no daemon is there; start `pimd run`, or give --socket"
        ) from None
    except TimeoutError:
        raise ControlError(f"{path}: the daemon did not answer in {timeout:g} s") from None
    except (OSError, ValueError) as error:
        raise ControlError(f"{path}: {error}") from None
    raise NotRunning(f"{path}: the daemon has stopped")
