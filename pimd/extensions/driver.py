"""Drivers do the I/O that an extension needs beyond PIM messages and forwarding entries.

An extension does no I/O itself, so that the simulator can run it. It appends an `io.DriverRequest`
to `context.outputs`. The request's attribute `driver` names a module. The daemon imports that
module, calls its `make_driver(host)` once, and gives each request to the `Driver` that is returned.
Each router, that is each address family in each VRF, has its own `host` and its own drivers.

In the other direction, a driver passes data to the extension with `host.router.command(...)`. It
then calls `host.serve()`, so that the daemon carries out the extension's response.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from pimd.core.router import Router
    from pimd.wire.address import Address, Family


class Host(Protocol):
    """The part of the daemon that runs one router, as a driver sees it."""

    router: Router
    # The router's address family. Unlike `router`, it is set before `Driver.prepare` is first run.
    family: Family

    def serve(self) -> None:
        """Execute the router's queued outputs, such as packets to send."""


class Driver:
    """The base class of drivers.

    If one of these methods raises OSError or PlaneError (pimd/forwarding/plane.py), the daemon logs
    the error and continues. An argument `interface` is an interface's index.
    """

    def prepare(self, limit: int) -> None:
        """Called before an extension that has this driver in its `drivers` starts or reloads.

        `limit` is the setting `limits.routes`. Raise PlaneError to refuse the start or the reload.
        """

    def carry_out(self, request: Any) -> None:
        """Execute one `DriverRequest` of the extension."""

    def attach(self, interface: int, name: str) -> None:
        """Called when the router starts on an interface, or the interface's MAC or MTU changes."""

    def detach(self, interface: int) -> None:
        """Called when the router has stopped on an interface."""

    def tick(self) -> None:
        """Called once a second."""

    def forwarding_rows(self, group: Address | None) -> Iterator[dict[str, Any]]:
        """Return further rows for `pimd show forwarding`, for one group or, with None, for all."""
        return iter(())

    def close(self) -> None:
        """Called when the daemon stops. Remove everything that the driver has put in the kernel."""
