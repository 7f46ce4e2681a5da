"""Settings that extensions add to the configuration.

An extension's `settings` module may define these names:

    SETTINGS                          a tuple of its `Table` classes
    enabled(config, platform)         whether it runs; by default, if it is in `extensions`
    check(config, fail)               checks that concern several settings
    check_vrf(config, fail)           further checks of a VRF other than the default one
    plane_problem(config, platform)   why the forwarding plane cannot do what the settings ask

The class that holds a configuration is built at run time, as a subclass of `Config`. It has the
TOML tables of every bundled extension, and of the extensions that the file lists in its setting
`extensions`. In this module, the argument `listed` is the value of that setting.
"""

from collections.abc import Callable, Iterator
from functools import cache
from types import GenericAlias, ModuleType
from typing import Any, ClassVar, Literal, Self, cast, get_args, get_origin

import msgspec
from msgspec import NODEFAULT, defstruct, structs

from pimd.config import discovery
from pimd.config.errors import InputError, quoted
from pimd.config.model import Config, InterfaceConfig, Section, VrfConfig

_Field = tuple[str, Any, Any]  # name, type and default, as `defstruct` takes them


class Table(Section, frozen=True, kw_only=True):
    """Settings of an extension. Every field needs a default.

    `table` is the name of a TOML table. If the core has that table already, such as `limits` or
    `interfaces`, the fields are added to it. If a `Literal` field has the same name as a `Literal`
    field of the core, the setting accepts the values of both. In this way `spt.policy` gets the
    value "coordinated".
    """

    table: ClassVar[str]

    @classmethod
    def of(cls, config: Section) -> Self:
        """Extract these settings from a `Config`.

        If `table` is "interfaces", pass one interface's `InterfaceConfig` instead.
        """
        found = config if cls.table == "interfaces" else getattr(config, cls.table, None)
        # A plain `Config()` has only the core's fields. In that case, return the defaults.
        has_our_fields = hasattr(found, cls.__struct_fields__[-1])
        return cast(Self, found) if has_our_fields else cls()


def module_names(listed: tuple[str, ...]) -> list[str]:
    """Return the module names of the bundled extensions, followed by the listed ones."""
    return list(dict.fromkeys([*discovery.bundled(), *listed]))


@cache
def settings_modules(listed: tuple[str, ...] = ()) -> dict[str, ModuleType]:
    """Return the `settings` module of each extension that has one. Raises InputError."""
    parts = {name: discovery.part(name, "settings") for name in module_names(listed)}
    return {name: part for name, part in parts.items() if part}


@cache
def config_type(listed: tuple[str, ...] = ()) -> type[Config]:
    """Return the `Config` subclass for a file that lists these extensions. Raises InputError."""
    core = {field.name: field for field in structs.fields(Config)}
    added: dict[str, _Field] = {}  # the new and the extended tables, by name
    for name, table in _tables(listed):
        key = table.table
        if key == "interfaces":
            continue  # `interface_type` handles these
        if key in core and isinstance(core[key].default, Section):
            # Extend the core's table, or the class that an earlier extension has made from it.
            base = added[key][1] if key in added else type(core[key].default)
            table = _with_fields(base, table, name)
        elif key in core or key in added:
            raise _error(name, f"the table {quoted(key)} exists already; choose another name")
        added[key] = key, table, table()
    interfaces: _Field = "interfaces", GenericAlias(dict, (str, interface_type(listed))), {}
    # A VRF has its own copy of each table that an extension adds.
    in_vrfs = [added[key] for key in added if key not in core or key in VrfConfig.__struct_fields__]
    vrfs: _Field = "vrfs", GenericAlias(dict, (str, _subclass(VrfConfig, in_vrfs))), {}
    fields = [interfaces, vrfs, *added.values()]
    return cast(type[Config], _subclass(Config, fields, _pickle_as_json))


@cache
def interface_type(listed: tuple[str, ...] = ()) -> type[InterfaceConfig]:
    """Return the `InterfaceConfig` subclass with the extensions' fields. Raises InputError."""
    kind = InterfaceConfig
    for name, table in _tables(listed):
        if table.table == "interfaces":
            kind = _with_fields(kind, table, name)
    return kind


def from_json(data: bytes) -> Config:
    """Decode a configuration that another process has encoded with `msgspec.json.encode`."""
    listed = msgspec.json.decode(data, type=_ExtensionsSetting).extensions
    return msgspec.json.decode(data, type=config_type(listed))


class _ExtensionsSetting(Section, frozen=True):
    """The `extensions` setting alone. It is decoded first, to find the class for the rest."""

    extensions: tuple[str, ...] = ()


def _pickle_as_json(config: Config) -> tuple[Callable[[bytes], Config], tuple[bytes]]:
    """Tell pickle to store a configuration as JSON.

    pickle cannot find a class that was built at run time.
    """
    return from_json, (msgspec.json.encode(config),)


def _tables(listed: tuple[str, ...]) -> Iterator[tuple[str, type[Table]]]:
    """Check each extension's `Table` classes, and yield each with the extension's name."""
    for name, module in settings_modules(listed).items():
        tables = getattr(module, "SETTINGS", ())
        if not isinstance(tables, tuple | list):
            raise _error(name, "SETTINGS must be a tuple, such as SETTINGS = (MySettings,)")
        for table in tables:
            if not (isinstance(table, type) and issubclass(table, Table)):
                raise _error(name, f"SETTINGS holds {table!r}, which is no Table class")
            if not isinstance(getattr(table, "table", None), str):
                raise _error(name, f'{table.__name__} needs its name, such as table = "mine"')
            fields = structs.fields(table)
            if not fields or any(field.required for field in fields):
                raise _error(name, f"{table.__name__} needs fields, each with a default")
            yield name, table


def _with_fields(base: Any, table: type[Table], extension: str) -> Any:
    """Return a subclass of `base` that also has the fields of an extension's table."""
    known = {field.name: field.type for field in structs.fields(base)}
    fields = []
    for field in structs.fields(table):
        kind, existing = field.type, known.get(field.name)
        if get_origin(kind) is get_origin(existing) is Literal:
            kind = Literal[(*get_args(existing), *get_args(kind))]
        elif existing and existing != kind:
            key = f"{table.table}.{field.name}"
            raise _error(extension, f"the setting {key} exists already; choose another name")
        default = field.default_factory() if field.default is NODEFAULT else field.default
        fields.append((field.name, kind, default))
    return _subclass(base, fields)


def _subclass(base: type[Section], fields: list[_Field], reduce: object = None) -> Any:
    """Return a subclass with more fields. `reduce` becomes its `__reduce__`, for pickle."""
    namespace = {"__reduce__": reduce} if reduce else {}
    return defstruct(
        base.__name__, fields, bases=(base,), namespace=namespace, frozen=True, kw_only=True
    )


def _error(extension: str, cause: str) -> InputError:
    return InputError(cause, f"extension {quoted(extension)}")
