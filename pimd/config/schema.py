"""Converts parsed TOML or YAML to msgspec Structs and back. Errors name the line and a fix.

msgspec's own `convert` knows nothing about lines or units. So this module does the conversion
itself, guided by msgspec's description of the type. Any scalar may be given as a string, because
the lab's YAML reader returns all scalars as strings.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple, NoReturn

from msgspec import NODEFAULT, Struct, inspect

from pimd.config import units
from pimd.config.errors import InputError, KeyPath, quoted, suggestion
from pimd.wire import address
from pimd.wire.address import Prefix

Locate = Callable[[KeyPath], str]  # returns `file:line` for a key, or ""

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def nowhere(path: KeyPath) -> str:
    """The `Locate` function for data that does not come from a file."""
    return ""


def convert(data: Any, kind: Any, locate: Locate = nowhere, path: KeyPath = ()) -> Any:
    """Convert `data` to the type `kind`. `path` is its position in the file. Raises InputError."""
    return _Reader(locate).value(data, _describe(kind), path)


def to_data(struct: Struct) -> dict[str, Any]:
    """Convert a Struct to plain data as a person would write it: with units, and no defaults."""
    data: dict[str, Any] = _to_plain(struct, _describe(type(struct)))
    return data


def addresses_in(struct: Struct) -> Iterator[tuple[KeyPath, int]]:
    """Yield every address in a Struct, with its keys. A prefix gives its first address."""
    return _addresses_in(struct, _describe(type(struct)), ())


class _Unit(NamedTuple):
    """How the values of one unit are parsed and formatted."""

    parse: Callable[[Any], Any]
    format: Callable[[Any], str]


def _address_parser(is_valid: Callable[[int], bool], what: str) -> Callable[[Any], int]:
    """Return a parser of the addresses that pass `is_valid`. `what` describes them in errors."""

    def parse(written: Any) -> int:
        try:
            parsed = address.parse_address(str(written).strip())
        except ValueError:
            raise ValueError(f"{quoted(written)} is not {what}") from None
        if is_valid(parsed):
            return parsed
        if address.is_link_local(parsed):
            raise ValueError(f"{quoted(written)} is link-local, so other links cannot reach it")
        raise ValueError(f"{quoted(written)} is not {what}")

    return parse


def _prefix(written: Any) -> Prefix:
    """Parse a prefix. If it has host bits set, the error suggests the prefix without them."""
    text = str(written).strip()
    try:
        return Prefix.parse(text)
    except ValueError as error:
        if "host bits" not in str(error):
            raise ValueError(f"{quoted(written)} is not a prefix, such as 10.0.0.0/8") from None
    start, _, length = text.partition("/")
    # The length may also be written as a netmask, so let `Prefix.parse` read it.
    zero = "::" if ":" in start else "0.0.0.0"
    meant = Prefix.of(address.parse_address(start), Prefix.parse(f"{zero}/{length}").length)
    raise ValueError(f"{quoted(written)} has bits set past its length; did you mean {meant}?")


def _group_prefix(written: Any) -> Prefix:
    prefix = _prefix(written)
    if not (address.is_multicast(prefix.address) and address.is_multicast(prefix.last)):
        raise ValueError(f"{quoted(written)} is not a range of groups, such as 239.0.0.0/8")
    return prefix


_UNITS = {
    "duration": _Unit(units.parse_duration, units.format_duration),
    "rate": _Unit(units.parse_rate, units.format_rate),
    "fraction": _Unit(units.parse_fraction, units.format_fraction),
    "unicast": _Unit(
        _address_parser(address.is_unicast, "a unicast address, such as 10.0.0.1"),
        address.format_address,
    ),
    "group": _Unit(
        _address_parser(address.is_multicast, "a multicast group, such as 239.1.1.1"),
        address.format_address,
    ),
    "prefix": _Unit(_prefix, str),
    "group-prefix": _Unit(_group_prefix, str),
}

# Returns msgspec's description of a type.
_describe: Callable[[Any], inspect.Type] = cache(inspect.type_info)


def _unit(kind: inspect.Metadata) -> _Unit | None:
    return _UNITS[kind.extra["unit"]] if kind.extra and "unit" in kind.extra else None


def _without_none(kind: inspect.UnionType) -> inspect.Type:
    """Return X for the type `X | None`. No other union is supported."""
    (only,) = (each for each in kind.types if not isinstance(each, inspect.NoneType))
    return only


class _Reader:
    """Converts data recursively, and tracks the key path for error messages."""

    def __init__(self, locate: Locate) -> None:
        self._locate = locate

    def value(self, data: Any, kind: inspect.Type, path: KeyPath) -> Any:
        match kind:
            case inspect.AnyType():
                return data
            case inspect.UnionType():
                return None if data is None else self.value(data, _without_none(kind), path)
            case inspect.StructType():
                return self._struct(self._mapping(data, path), kind, path)
            case inspect.DictType():
                items = self._mapping(data, path).items()
                return {key: self.value(item, kind.value_type, (*path, key)) for key, item in items}
            case inspect.VarTupleType():
                if data is not None and not isinstance(data, list | tuple):
                    self._fail(path, "expected a list; put it in [ ]")
                entries = enumerate(data or ())
                return tuple(self.value(item, kind.item_type, (*path, i)) for i, item in entries)
        if data is None:
            self._fail(path, "has no value")
        if isinstance(data, Mapping | list | tuple):
            self._fail(path, "expected one value, not a list or a table")
        try:
            return _scalar(data, kind)
        except ValueError as error:
            self._fail(path, str(error))

    def _struct(self, data: Mapping[str, Any], kind: inspect.StructType, path: KeyPath) -> Any:
        fields = {field.encode_name: field for field in kind.fields}
        values = {}
        for key, item in data.items():
            field = fields.get(key)
            if field is None:
                hint = suggestion(key, fields) or f"; the keys here are {', '.join(fields)}"
                self._fail((*path, key), f"unknown key{hint}")
            values[field.name] = self.value(item, field.type, (*path, key))
        for key, field in fields.items():
            if field.required and field.name not in values:
                self._fail(path, f'"{key}" is missing')
        return kind.cls(**values)

    def _mapping(self, data: Any, path: KeyPath) -> Mapping[str, Any]:
        if data is not None and not isinstance(data, Mapping):
            found = "a list" if isinstance(data, list | tuple) else quoted(data)
            self._fail(path, f"expected a table of keys and values, not {found}")
        return {str(key): item for key, item in (data or {}).items()}

    def _fail(self, path: KeyPath, cause: str) -> NoReturn:
        raise InputError(cause, self._locate(path), path) from None


def _scalar(data: Any, kind: inspect.Type) -> Any:
    """Convert one value that is neither a list nor a table. Raises ValueError."""
    text = str(data).strip()
    match kind:
        case inspect.Metadata():
            unit = _unit(kind)
            if unit is None:
                return _scalar(data, kind.type)
            return _check_range(unit.parse(data), kind.type, unit.format)
        case inspect.StrType():
            return str(data)
        case inspect.BoolType():
            if text.lower() not in _BOOLEANS:
                raise ValueError(f"{quoted(data)} is neither true nor false")
            return _BOOLEANS[text.lower()]
        case inspect.LiteralType():
            choices = {str(choice): choice for choice in kind.values}
            if text.lower() not in choices:
                hint = suggestion(text, choices)
                raise ValueError(f"{quoted(data)} is not one of {', '.join(choices)}{hint}")
            return choices[text.lower()]
        case inspect.IntType() | inspect.FloatType():
            return _check_range(_number(text, whole=isinstance(kind, inspect.IntType)), kind, str)
    raise TypeError(f"no reader for {kind}")


def _number(text: str, whole: bool) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (whole and not number.is_integer()):
        raise ValueError(f"{quoted(text)} is not a {'whole number' if whole else 'number'}")
    return int(number) if whole else number


def _check_range(value: Any, kind: inspect.Type, show: Callable[[Any], str]) -> Any:
    """Return the value, or raise ValueError if it is outside the range of its type."""
    if isinstance(kind, inspect.IntType | inspect.FloatType):
        if kind.ge is not None and value < kind.ge:
            raise ValueError(f"{show(value)} is too small; the least is {show(kind.ge)}")
        if kind.gt is not None and value <= kind.gt:
            raise ValueError(f"{show(value)} is too small; it must be over {show(kind.gt)}")
        if kind.le is not None and value > kind.le:
            raise ValueError(f"{show(value)} is too large; the most is {show(kind.le)}")
    return value


def _to_plain(value: Any, kind: inspect.Type) -> Any:
    """Convert a value to plain data. This is the reverse of `_Reader.value`."""
    match kind:
        case inspect.UnionType():
            return None if value is None else _to_plain(value, _without_none(kind))
        case inspect.Metadata():
            unit = _unit(kind)
            return unit.format(value) if unit else _to_plain(value, kind.type)
        case inspect.StructType():
            return {
                field.encode_name: _to_plain(getattr(value, field.name), field.type)
                for field in kind.fields
                if getattr(value, field.name) != _default(field)
            }
        case inspect.DictType():
            return {key: _to_plain(item, kind.value_type) for key, item in value.items()}
        case inspect.VarTupleType():
            return [_to_plain(item, kind.item_type) for item in value]
    return value


def _addresses_in(value: Any, kind: inspect.Type, path: KeyPath) -> Iterator[tuple[KeyPath, int]]:
    match kind:
        case inspect.UnionType() if value is not None:
            yield from _addresses_in(value, _without_none(kind), path)
        case inspect.Metadata(extra={"unit": "unicast" | "group" | "prefix" | "group-prefix"}):
            yield path, value.address if isinstance(value, Prefix) else value
        case inspect.StructType():
            for field in kind.fields:
                item = getattr(value, field.name)
                yield from _addresses_in(item, field.type, (*path, field.encode_name))
        case inspect.DictType():
            for key, item in value.items():
                yield from _addresses_in(item, kind.value_type, (*path, key))
        case inspect.VarTupleType():
            for position, item in enumerate(value):
                yield from _addresses_in(item, kind.item_type, (*path, position))


def _default(field: inspect.Field) -> Any:
    return field.default if field.default_factory is NODEFAULT else field.default_factory()
