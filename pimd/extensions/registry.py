"""Which extensions a configuration turns on. One that is off is not even imported."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import NamedTuple

from pimd.config.model import Config, Scheme
from pimd.core.seams import Extension


class Platform(NamedTuple):
    """What an extension may need to know of the world that its router runs in."""

    best_scheme: Scheme  # of tree recovery, among those that the forwarding plane can run


class _Known(NamedTuple):
    package: str  # its module `extension` has `make(platform) -> Extension`
    on: Callable[[Config, Platform], bool]


def scheme(config: Config, platform: Platform) -> Scheme:
    return platform.best_scheme if config.recovery.scheme == "auto" else config.recovery.scheme


# Seams ask the extensions in this order.
_KNOWN = (
    _Known("switching", lambda config, _: config.spt.policy == "coordinated"),
    _Known("relocation", lambda config, _: config.relocation.enabled),
    _Known("interdomain", lambda config, _: config.interdomain.domain is not None),
    _Known("linkcast", lambda config, _: bool(config.linkcast.groups)),
    _Known("qos", lambda config, _: config.qos.enabled),
    _Known("recovery", lambda config, platform: scheme(config, platform) != "standard"),
)


class Registry:
    """The extensions of one router. Those that stay on through a reload keep their state."""

    def __init__(self, platform: Platform) -> None:
        self._platform = platform
        self._made: dict[str, Extension] = {}

    def extensions(self, config: Config) -> Sequence[Extension]:
        self._made = {
            known.package: self._made.get(known.package) or self._make(known.package)
            for known in _KNOWN
            if known.on(config, self._platform)
        }
        return list(self._made.values())

    def _make(self, package: str) -> Extension:
        made: Extension = import_module(f"pimd.extensions.{package}.extension").make(self._platform)
        return made
