"""Loads drivers, which do I/O for extensions (see pimd/extensions/driver.py)."""

from collections.abc import Iterator, Sequence
from importlib import import_module

from pimd.core.extension import Extension
from pimd.extensions.driver import Driver, Host


class Drivers:
    """The loaded drivers, by module name. Each is imported when it is first needed."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._loaded: dict[str, Driver] = {}

    def __iter__(self) -> Iterator[Driver]:
        return iter(list(self._loaded.values()))

    def get(self, module: str) -> Driver:
        if module not in self._loaded:
            self._loaded[module] = import_module(module).make_driver(self._host)
        return self._loaded[module]

    def prepare(self, extensions: Sequence[Extension], max_routes: int) -> None:
        """Load the drivers that these extensions need in order to start.

        `max_routes` is the setting `limits.routes`. Raises PlaneError if a driver refuses to start.
        """
        for extension in extensions:
            for module in extension.drivers:
                self.get(module).prepare(max_routes)

    def close(self) -> None:
        for driver in self:
            driver.close()
