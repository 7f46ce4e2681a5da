"""The I/O that reservations need. A daemon without them never imports it."""

from collections.abc import Callable

from pimd.core.io import Opaque, Shape
from pimd.core.router import Router
from pimd.host.ospf import OspfApi
from pimd.host.shaping import Shaper


class Reserving:
    def __init__(self, router: Router, serve: Callable[[], None]) -> None:
        self._router = router
        self._serve = serve
        self._shaper = Shaper()
        self._ospf: OspfApi | None = None

    def carry_out(self, output: Shape | Opaque) -> None:
        if isinstance(output, Shape):
            self._shaper.apply(output)
            return
        if self._ospf is None:
            self._ospf = OspfApi(self._router.context.config.qos.ospf_port, self._learn, self._warn)
        self._ospf.originate(output)
        if self._ospf.idle:
            self._close_ospf()

    def close(self) -> None:
        self._shaper.close()
        self._close_ospf()

    def _close_ospf(self) -> None:
        if self._ospf:
            self._ospf.close()
            self._ospf = None

    def _learn(self, lsa: Opaque) -> None:
        self._router.command(lsa)
        self._serve()

    def _warn(self, why: str) -> None:
        self._router.context.warn("ospf", "the link state cannot be exchanged", why=why)
        self._serve()
