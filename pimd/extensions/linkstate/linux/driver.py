"""Keeps a connection to FRR's ospfd while this router has opaque LSAs (RFC 5250) of its own."""

from pimd.extensions.driver import Driver, Host
from pimd.extensions.linkstate.linux.ospf_api import OspfApi
from pimd.extensions.linkstate.requests import OpaqueLsa
from pimd.extensions.qos.settings import QosSettings


class OspfDriver(Driver):
    """Passes opaque LSAs between the router and `OspfApi`.

    `host` is the part of the pimd daemon that runs the router.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._api: OspfApi | None = None

    def carry_out(self, request: OpaqueLsa) -> None:
        if self._api is None:
            port = QosSettings.of(self._host.router.context.config).ospf_port
            self._api = OspfApi(port, self._on_lsa, self._warn)
        self._api.originate(request)
        if self._api.idle:  # the request has withdrawn our last LSA
            self.close()

    def close(self) -> None:
        if self._api:
            self._api.close()
            self._api = None

    def _on_lsa(self, lsa: OpaqueLsa) -> None:
        """Pass an LSA from ospfd to the router."""
        self._host.router.command(lsa)
        # `serve` executes the router's queued outputs.
        self._host.serve()

    def _warn(self, why: str) -> None:
        self._host.router.context.warn("ospf", "the link state cannot be exchanged", why=why)
        self._host.serve()  # the warning is a queued output too, and `serve` logs it


make_driver = OspfDriver
