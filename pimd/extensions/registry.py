"""Finds the extensions that a configuration turns on, and creates them.

An extension is a module with a function `make(platform)`, whether it comes with pimd or a user has
written it. `platform` says what the forwarding plane can do. If an extension is off, only its
settings are imported.
"""

import traceback
from collections.abc import Callable, Sequence
from importlib import import_module

from pimd.config.errors import InputError, quoted
from pimd.config.extended import module_names, settings_modules
from pimd.config.model import Config
from pimd.core.extension import Extension, Platform
from pimd.wire.address import IPV4, Family


class Registry:
    """The extensions of one router. Those that stay on through a reload keep their state."""

    def __init__(self, platform: Platform, family: Family = IPV4) -> None:
        self._platform = platform
        self._family = family
        self._running: dict[str, Extension] = {}

    def extensions(
        self, config: Config, prepare: Callable[[Sequence[Extension]], None] | None = None
    ) -> Sequence[Extension]:
        """Return the extensions for `Router`, in the order in which their hooks are called.

        Raise InputError if an extension cannot be created. `prepare` is called with the list before
        the registry stores it. If `prepare` raises an error, the registry stays as it was.
        """
        chosen = {
            name: self._running.get(name) or self._make(name)
            for name in _enabled(config, self._platform)
        }
        in_family = [each for each in chosen.values() if self._family in each.families]
        ordered = sorted(in_family, key=lambda extension: extension.priority)
        if prepare:
            prepare(ordered)
        self._running = chosen
        return ordered

    def _make(self, name: str) -> Extension:
        extension = _make(name, self._platform)
        if self._family in extension.families:
            return extension
        return extension.substitute() or extension


def plane_problem(config: Config, platform: Platform) -> str | None:
    """Why a forwarding plane cannot do what the extensions' settings ask, or None if it can."""
    for module in settings_modules(config.extensions).values():
        if hasattr(module, "plane_problem") and (why := module.plane_problem(config, platform)):
            return str(why)
    return None


def check_listed(config: Config) -> None:
    """Check the extensions in the setting `extensions`.

    Raise InputError if an extension cannot be created, or if it uses the same code or name
    as another.
    """
    if not config.extensions:
        return
    from pimd.extensions import catalog

    known = catalog.load(*config.extensions)
    for name in config.extensions:
        for kind in _make(name, Platform("any")).message_types:
            if kind not in known.messages:
                cause = f"{kind.__name__} is among its message_types; add it to MESSAGES too"
                raise InputError(cause, f"extension {quoted(name)}")


def _enabled(config: Config, platform: Platform) -> list[str]:
    """Return the module names of the extensions that the configuration turns on."""
    settings = settings_modules(config.extensions)

    def is_on(name: str) -> bool:
        # An extension's settings module may decide with a function `enabled`. Without one, the
        # extension is on if the setting `extensions` lists it.
        enabled = getattr(settings.get(name), "enabled", None)
        return bool(enabled(config, platform)) if enabled else name in config.extensions

    return list(filter(is_on, module_names(config.extensions)))


def _make(name: str, platform: Platform) -> Extension:
    """Import an extension and call its `make`. Turn any failure of `make` into an InputError."""
    place = f"extension {quoted(name)}"
    make = getattr(import_module(name), "make", None)
    if not callable(make):
        raise InputError("it has no function make(platform), which returns an Extension", place)
    try:
        extension = make(platform)
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"make() failed at {frame.filename}:{frame.lineno}: {type(error).__name__}: {error}"
        raise InputError(cause, place) from error
    if not isinstance(extension, Extension):
        raise InputError(f"make() returned {extension!r}, which is not an Extension object", place)
    return extension
