"""Finds and imports the modules of extensions.

The bundled extensions, which come with pimd, are the packages in pimd/extensions. An extension has
parts with fixed names, such as `settings`, `messages` and `commands`. Each can be imported alone.
"""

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
    """Import and return the module that contains one part of an extension, such as "messages".

    If the extension is a package, the result is its submodule `name`, or None if there is no such
    submodule. If the extension is a single file, the result is that file's module. Raises
    InputError if the extension is missing or its import fails.
    """
    module = _import(module_name)
    if not hasattr(module, "__path__"):
        return module
    submodule = f"{module_name}.{name}"
    return _import(submodule) if find_spec(submodule) else None


def _import(name: str) -> ModuleType:
    """Import a module. Raises InputError, with advice, if that fails."""
    place = f"extension {quoted(name)}"
    if name.endswith(".py") or not all(word.isidentifier() for word in name.split(".")):
        raise InputError("give the name of a Python module, such as my_module, not a file", place)
    try:
        return import_module(name)
    except (Exception, SystemExit) as error:
        # Is the module or its package missing, and not something else that the module imports?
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
