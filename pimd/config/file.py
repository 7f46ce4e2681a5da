"""A router's configuration file."""

import re
import tomllib
from pathlib import Path
from typing import Any, NoReturn

import tomli_w

from pimd.config.errors import InputError, KeyPath, quoted
from pimd.config.model import Config
from pimd.config.schema import Locate, convert, nowhere, to_data
from pimd.config.text import read_text
from pimd.config.units import format_duration
from pimd.wire.address import is_routable_group

LONGEST_DEVICE_NAME = 15

_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")
_BARE_VALUE = re.compile(r"=\s*([^\s\"'\[{#][^#\"']*?)\s*(?:#.*)?$")


def load_config(path: str | Path) -> Config:
    """Raises InputError."""
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), text, str(path)) from None
    except RecursionError:
        raise InputError("nested too deeply", str(path)) from None
    return config_from(data, lambda keys: f"{path}:{_line_of(keys, text)}")


def config_from(data: Any, locate: Locate = nowhere, path: KeyPath = ()) -> Config:
    """Convert, and check what no single value shows."""
    config: Config = convert(data, Config, locate, path)

    def fail(cause: str, *keys: str | int) -> NoReturn:
        raise InputError(cause, locate((*path, *keys)), (*path, *keys))

    timers, igmp = config.timers, config.igmp
    for section, key, value, limit, of in (
        (
            "timers",
            "register_probe_time",
            timers.register_probe_time,
            timers.register_suppression_time / 2,
            "half of register_suppression_time",
        ),
        (
            "timers",
            "assert_override_interval",
            timers.assert_override_interval,
            timers.assert_time,
            "assert_time",
        ),
        (
            "igmp",
            "query_response_interval",
            igmp.query_response_interval,
            igmp.query_interval,
            "query_interval",
        ),
    ):
        if value >= limit:
            shown = format_duration(value), format_duration(limit)
            fail(f"{shown[0]} must be less than {of}, which is {shown[1]}", section, key)
    if config.spt.trial >= 2 * config.spt.coordination:
        fail("must be less than twice spt.coordination, by when an answer is due", "spt", "trial")
    for position, requirement in enumerate(config.spt.requirements):
        if config.spt.policy != "coordinated":
            fail('they have no effect without spt.policy = "coordinated"', "spt", "requirements")
        if config.is_ssm(requirement.group):
            fail(
                "a group in the SSM range has only the source's tree",
                "spt",
                "requirements",
                position,
            )
    for position, request in enumerate(config.qos.requests):
        if not config.qos.enabled:
            fail("nothing is reserved without qos.enabled = true", "qos", "requests")
        if not is_routable_group(request.group):
            fail("routers never forward 224.0.0.0/24", "qos", "requests", position)
    for name, interface in config.interfaces.items():
        if not 0 < len(name.encode()) <= LONGEST_DEVICE_NAME or re.search(r"[\s/:]", name):
            fail(
                f"{quoted(name)} cannot be a Linux device's name; see `ip link`", "interfaces", name
            )
        for position, join in enumerate(interface.joins):
            where = ("interfaces", name, "joins", position)
            if not is_routable_group(join.group):
                fail("routers never forward 224.0.0.0/24", *where)
            if join.source is None and config.is_ssm(join.group):
                fail("a group in the SSM range needs a source", *where)
    return config


def dump_config(config: Config) -> str:
    """TOML that `load_config` reads back to the same settings."""
    return tomli_w.dumps(to_data(config))


def _syntax_error(message: str, text: str, name: str) -> InputError:
    lines = text.split("\n")
    position = _POSITION.search(message)
    number = int(position[1]) if position and position[1] else len(lines)
    cause, line = _POSITION.sub("", message), lines[min(number, len(lines)) - 1]
    if "overwrite" in cause or "twice" in cause:
        cause = f"{quoted(line.partition('=')[0].strip())} was already given; keep one of them"
    elif re.search("[\u201c\u201d\u2018\u2019]", line):
        cause = 'not valid TOML: curly quotes; use plain ones, "like this"'
    elif bare := _BARE_VALUE.search(line):
        cause = f"not valid TOML: {cause.lower()}; text and units go in quotes: {quoted(bare[1])}"
    else:
        cause = f"not valid TOML: {cause}"
    return InputError(cause, f"{name}:{number}")


def _line_of(keys: KeyPath, text: str) -> int:
    """tomllib keeps no positions: find the shortest start of the file that has the key."""
    lines = text.split("\n")

    def depth(count: int) -> int:
        """How many of the keys exist in the first lines, less any statement that they cut."""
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

    deepest, low, high = depth(len(lines)), 1, len(lines)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if depth(middle) >= deepest else (middle + 1, high)
    return low
