"""Reads and writes a router's configuration file, which is TOML."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import tomli_w

from pimd.config import checks
from pimd.config.errors import InputError, KeyPath, quoted
from pimd.config.extended import config_type
from pimd.config.model import Config, VrfConfig
from pimd.config.schema import Locate, convert, nowhere, to_data
from pimd.config.text import read_text

# The position at the end of tomllib's error messages.
_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")
# A value without quotes, as in `delay = 5ms`.
_BARE_VALUE = re.compile(r"=\s*([^\s\"'\[{#][^#\"']*?)\s*(?:#.*)?$")


def load_config(path: str | Path) -> Config:
    """Read and check a configuration file. Raises InputError."""
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), text, str(path)) from None
    except RecursionError:
        raise InputError("nested too deeply", str(path)) from None
    return config_from(data, lambda keys: f"{path}:{_line_of(keys, text)}")


def config_from(data: Any, locate: Locate = nowhere, path: KeyPath = ()) -> Config:
    """Convert parsed data to a `Config`, and run the checks that involve several settings.

    `locate` and `path` are used to name the file and the line in an error. `path` holds the keys
    that lead to `data` in its file, and `locate` returns `file:line` for such keys.
    """
    where = (*path, "extensions")
    written = data.get("extensions") if isinstance(data, Mapping) else None
    listed = convert(written, tuple[str, ...], locate, where)
    try:
        kind = config_type(listed)
    except InputError as error:
        raise InputError(str(error), locate(where), where) from error

    def fail(cause: str, *keys: str | int) -> NoReturn:
        raise InputError(cause, locate((*path, *keys)), (*path, *keys))

    _refuse_shared_settings_in_vrfs(data, fail)
    config: Config = convert(data, kind, locate, path)
    checks.check(config, fail)
    return config


def dump_config(config: Config) -> str:
    """Return TOML text that `load_config` reads back as the same settings."""
    return tomli_w.dumps(to_data(config))


def _refuse_shared_settings_in_vrfs(data: Any, fail: checks.Fail) -> None:
    """Give a better error than "unknown key" for a setting that belongs at the top of the file."""
    tables = data.get("vrfs") if isinstance(data, Mapping) else None
    for name, table in tables.items() if isinstance(tables, Mapping) else ():
        for key in table if isinstance(table, Mapping) else ():
            if key in Config.__struct_fields__ and key not in VrfConfig.__struct_fields__:
                cause = "all VRFs share this setting, so it goes outside [vrfs]"
                if key == "interfaces":
                    cause += "; an interface belongs to the VRF that it is enslaved to"
                fail(cause, "vrfs", name, key)


def _syntax_error(message: str, text: str, name: str) -> InputError:
    """Convert tomllib's error message to an InputError, with advice for common mistakes."""
    lines = text.split("\n")
    position = _POSITION.search(message)
    line_number = int(position[1]) if position and position[1] else len(lines)
    cause, line = _POSITION.sub("", message), lines[min(line_number, len(lines)) - 1]
    if "overwrite" in cause or "twice" in cause:
        cause = f"{quoted(line.partition('=')[0].strip())} was already given; keep one of them"
    elif re.search("[\u201c\u201d\u2018\u2019]", line):
        cause = 'not valid TOML: curly quotes; use plain ones, "like this"'
    elif "\xa0" in line.partition("#")[0]:
        cause = "not valid TOML: a no-break space, as from a web page; type a plain space"
    elif bare := _BARE_VALUE.search(line):
        cause = f"not valid TOML: {cause.lower()}; text and units go in quotes: {quoted(bare[1])}"
    else:
        cause = f"not valid TOML: {cause}"
    return InputError(cause, f"{name}:{line_number}")


def _line_of(keys: KeyPath, text: str) -> int:
    """Find the line on which a key is defined.

    tomllib does not record positions. So this searches for the smallest number of lines, from the
    start of the file, that contains the key.
    """
    lines = text.split("\n")

    def keys_defined(count: int) -> int:
        """Count how many keys of the path the first `count` lines define.

        If those lines end inside a statement, that statement is ignored.
        """
        for end in range(count, 0, -1):
            try:
                data: Any = tomllib.loads("\n".join(lines[:end]))
            except tomllib.TOMLDecodeError:
                continue
            for found, key in enumerate(keys):
                try:
                    data = data[key]
                except (LookupError, TypeError):
                    return found
            return len(keys)
        return 0

    # Binary search. If the key is missing from the file, this finds the table that should have it.
    in_whole_file = keys_defined(len(lines))
    low, high = 1, len(lines)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if keys_defined(middle) >= in_whole_file else (middle + 1, high)
    return low
