"""Finds the bundled extensions, and the parts of any extension, by the names of their modules."""

import pkgutil
import traceback
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from pimd.config.errors import InputError, quoted


def bundled() -> list[str]:
    """Return the full module name of each package in pimd/extensions, without importing any."""
    found = pkgutil.iter_modules(import_module("pimd.extensions").__path__, "pimd.extensions.")
    return sorted(module.name for module in found if module.ispkg)


def part(module_name: str, name: str) -> ModuleType | None:
    """The module that holds one part of an extension, such as its "messages".

    For a package, that is its submodule of that name, or None if it has none. An extension in a
    single file holds all its parts itself. Raises InputError if a module is missing or fails.
    """
    module = _import(module_name)
    if not hasattr(module, "__path__"):
        return module
    submodule = f"{module_name}.{name}"
    return _import(submodule) if find_spec(submodule) else None


def _import(name: str) -> ModuleType:
    place = f"extension {quoted(name)}"
    if name.endswith(".py") or not all(word.isidentifier() for word in name.split(".")):
        raise InputError("give the name of a Python module, such as my_module, not a file", place)
    try:
        return import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            cause = "no such module on Python's path; install it, or add its folder to PYTHONPATH"
        else:
            cause = f"importing it failed{_where(error)}: {type(error).__name__}: {error}"
        raise InputError(cause, place) from error


def _where(error: BaseException) -> str:
    """Return " at FILE:LINE" for the innermost module that was being imported, or "".

    The text of a SyntaxError already contains its own file and line.
    """
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"]
    return f" at {frames[-1].filename}:{frames[-1].lineno}" if frames else ""
