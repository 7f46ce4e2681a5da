"""A ctypes binding for the parts of libbpf that the plane needs. Failures raise OSError."""

import ctypes
import errno
import os
import time
from collections.abc import Callable, Iterator, Mapping
from ctypes import c_bool, c_char_p, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import Any

LIBRARY = "libbpf.so.1"

_RingCallback = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t)
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "libbpf_set_print": (c_void_p, c_void_p),
    "bpf_object__open_mem": (c_void_p, c_char_p, c_size_t, c_void_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_object__find_map_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__find_program_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__next_map": (c_void_p, c_void_p, c_void_p),
    "bpf_object__next_program": (c_void_p, c_void_p, c_void_p),
    "bpf_program__name": (c_char_p, c_void_p),
    "bpf_program__set_autoload": (c_int, c_void_p, c_bool),
    "bpf_map__reuse_fd": (c_int, c_void_p, c_int),
    "bpf_map__set_max_entries": (c_int, c_void_p, c_uint32),
    "bpf_map__fd": (c_int, c_void_p),
    "bpf_map__key_size": (c_uint32, c_void_p),
    "bpf_map__value_size": (c_uint32, c_void_p),
    "bpf_program__fd": (c_int, c_void_p),
    "bpf_map_update_elem": (c_int, c_int, c_char_p, c_char_p, c_uint64),
    "bpf_map_lookup_elem": (c_int, c_int, c_char_p, c_char_p),
    "bpf_map_delete_elem": (c_int, c_int, c_char_p),
    "bpf_map_get_next_key": (c_int, c_int, c_char_p, c_char_p),
    "bpf_prog_test_run_opts": (c_int, c_int, c_void_p),
    "bpf_tc_hook_create": (c_int, c_void_p),
    "bpf_tc_attach": (c_int, c_void_p, c_void_p),
    "bpf_tc_detach": (c_int, c_void_p, c_void_p),
    "bpf_tc_query": (c_int, c_void_p, c_void_p),
    "ring_buffer__new": (c_void_p, c_int, _RingCallback, c_void_p, c_void_p),
    "ring_buffer__consume": (c_int, c_void_p),
    "ring_buffer__free": (None, c_void_p),
}


@cache
def _lib() -> ctypes.CDLL:
    """Load the library once, and declare the signatures of its functions."""
    lib = ctypes.CDLL(LIBRARY, use_errno=True)
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(lib, name)
        function.restype, function.argtypes = result, arguments
    if not os.environ.get("PIMD_LIBBPF_LOG"):
        lib.libbpf_set_print(None)  # turn off libbpf's own messages
    return lib


def _check(result: int, *harmless: int) -> int:
    """Raise OSError for a negative result, unless its error number is among `harmless`."""
    if result < 0 and -result not in harmless:
        raise OSError(-result, os.strerror(-result))
    return result


def _non_null(pointer: int | None) -> int:
    """Return a pointer that libbpf has returned, or raise OSError if it is NULL."""
    if not pointer:
        _check(-(ctypes.get_errno() or errno.EINVAL))
    return pointer or 0


def _structure(*fields: tuple[str, Any]) -> Any:
    """Define one of libbpf's option structures, which begin with their own size."""
    return type("Options", (ctypes.Structure,), {"_fields_": [("sz", c_size_t), *fields]})


def _options(kind: Any, **values: object) -> Any:
    """Return a pointer to a new option structure with these values."""
    return ctypes.pointer(kind(sz=ctypes.sizeof(kind), **values))


_TcHook = _structure(("ifindex", c_int), ("attach_point", c_int), ("parent", c_uint32))
_TcOptions = _structure(
    ("prog_fd", c_int), *((name, c_uint32) for name in ("flags", "prog_id", "handle", "priority"))
)
_TestRunOptions = _structure(
    ("data_in", c_char_p),
    ("data_out", c_void_p),
    ("data_size_in", c_uint32),
    ("data_size_out", c_uint32),
    ("ctx_in", c_char_p),
    ("ctx_out", c_void_p),
    ("ctx_size_in", c_uint32),
)
# How many times an update of a map is tried while the kernel reports a lack of memory.
_UPDATE_ATTEMPTS = 20
_BPF_TC_F_REPLACE = 1
_INGRESS_IFINDEX_OFFSET = 36  # in struct __sk_buff; the next field is ifindex


class Hook(IntEnum):
    """The tc hook to which a program is attached."""

    INGRESS = 1
    EGRESS = 2


class Map:
    """An eBPF map whose keys and values are bytes."""

    def __init__(self, fd: int, key_size: int, value_size: int) -> None:
        self._lib = _lib()
        self.fd = fd
        self._key = ctypes.create_string_buffer(key_size)
        self._value = ctypes.create_string_buffer(value_size)

    def like(self, fd: int) -> "Map":
        """Return the map of another descriptor, which must have the same sizes as this one."""
        return Map(fd, len(self._key), len(self._value))

    def get(self, key: bytes) -> bytes | None:
        found = _check(self._lib.bpf_map_lookup_elem(self.fd, key, self._value), errno.ENOENT) == 0
        return self._value.raw if found else None

    def set(self, key: bytes, value: bytes) -> None:
        for attempts_left in reversed(range(_UPDATE_ATTEMPTS)):
            result = self._lib.bpf_map_update_elem(self.fd, key, value, 0)
            if result != -errno.ENOMEM or not attempts_left:
                break
            # Some kernels refill their pool of free map elements only at the next timer tick, so a
            # burst of updates can empty it.
            time.sleep(0.002)
        _check(result)

    def delete(self, key: bytes) -> None:
        _check(self._lib.bpf_map_delete_elem(self.fd, key), errno.ENOENT)

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        key: bytes | None = None
        while _check(self._lib.bpf_map_get_next_key(self.fd, key, self._key), errno.ENOENT) == 0:
            key = self._key.raw
            if (value := self.get(key)) is not None:
                yield key, value


class Ring:
    """The reading side of an eBPF ring buffer."""

    def __init__(self, ring: Map) -> None:
        self._records: list[bytes] = []
        self._max_records = 0
        self._callback = _RingCallback(self._on_record)
        self._pointer = _non_null(_lib().ring_buffer__new(ring.fd, self._callback, None, None))

    def read(self, max_records: int) -> list[bytes]:
        self._records, self._max_records = [], max_records
        _lib().ring_buffer__consume(self._pointer)
        return self._records

    def close(self) -> None:
        _lib().ring_buffer__free(self._pointer)

    def _on_record(self, _: int, data: int, size: int) -> int:
        self._records.append(ctypes.string_at(data, size))
        # A negative result makes libbpf stop reading.
        return 0 if len(self._records) < self._max_records else -1


class Program:
    """A loaded tc program."""

    def __init__(self, pointer: int) -> None:
        self._fd: int = _lib().bpf_program__fd(pointer)

    def attach(self, interface: int, side: Hook, priority: int, handle: int) -> None:
        """Attach the program to an interface, replacing a filter of this priority and handle."""
        hook = _options(_TcHook, ifindex=interface, attach_point=side)
        _check(_lib().bpf_tc_hook_create(hook), errno.EEXIST)
        where = _options(
            _TcOptions, prog_fd=self._fd, flags=_BPF_TC_F_REPLACE, handle=handle, priority=priority
        )
        _check(_lib().bpf_tc_attach(hook, where))

    def run(self, frame: bytes, interface: int, ingress_ifindex: int) -> None:
        """Run the program on a frame as if the frame had just arrived on `interface`.

        This uses the kernel's test run, but the copies that the program forwards are really sent.
        """
        context = bytes(_INGRESS_IFINDEX_OFFSET) + bytes((c_uint32 * 2)(ingress_ifindex, interface))
        run = _options(
            _TestRunOptions,
            data_in=frame,
            data_size_in=len(frame),
            ctx_in=context,
            ctx_size_in=len(context),
        )
        _check(_lib().bpf_prog_test_run_opts(self._fd, run))


def is_attached(interface: int, side: Hook, priority: int, handle: int) -> bool:
    hook = _options(_TcHook, ifindex=interface, attach_point=side)
    return not _lib().bpf_tc_query(hook, _options(_TcOptions, handle=handle, priority=priority))


def detach(interface: int, side: Hook, priority: int, handle: int) -> None:
    """Remove the filter that `Program.attach` added, if it and the interface still exist."""
    hook = _options(_TcHook, ifindex=interface, attach_point=side)
    _lib().bpf_tc_detach(hook, _options(_TcOptions, handle=handle, priority=priority))


class Object:
    """A compiled object file, loaded into the kernel. `sizes` sets the capacity of some maps.

    The kernel needs a tenth of a second to verify a large program. So the program `on_demand` is
    loaded only when `program` is asked for it.
    """

    def __init__(self, path: Path, sizes: Mapping[str, int], on_demand: str | None = None) -> None:
        # The file's bytes are kept, because an upgrade may replace the file before the second load.
        self._file, self._on_demand = path.read_bytes(), on_demand
        self._pointer, self._on_demand_pointer = self._open(), 0
        try:
            for name, size in sizes.items():
                _check(_lib().bpf_map__set_max_entries(self._find_map(name), size))
            _load(self._pointer, lambda name: name != on_demand)
        except OSError:
            self.close()
            raise

    def map(self, name: str) -> Map:
        lib, found = _lib(), self._find_map(name)
        return Map(
            lib.bpf_map__fd(found), lib.bpf_map__key_size(found), lib.bpf_map__value_size(found)
        )

    def program(self, name: str) -> Program:
        pointer = self._load_on_demand() if name == self._on_demand else self._pointer
        return Program(_non_null(_lib().bpf_object__find_program_by_name(pointer, name.encode())))

    def close(self) -> None:
        _lib().bpf_object__close(self._on_demand_pointer)  # libbpf ignores a null pointer
        _lib().bpf_object__close(self._pointer)

    def _open(self) -> int:
        return _non_null(_lib().bpf_object__open_mem(self._file, len(self._file), None))

    def _load_on_demand(self) -> int:
        """Load the file a second time, with the same maps and only the program `on_demand`."""
        if not self._on_demand_pointer:
            lib, pointer = _lib(), self._open()
            try:
                maps = (_members(lib.bpf_object__next_map, p) for p in (self._pointer, pointer))
                for loaded, new in zip(*maps, strict=True):
                    _check(lib.bpf_map__reuse_fd(new, lib.bpf_map__fd(loaded)))
                _load(pointer, lambda name: name == self._on_demand)
            except OSError:
                lib.bpf_object__close(pointer)
                raise
            self._on_demand_pointer = pointer
        return self._on_demand_pointer

    def _find_map(self, name: str) -> int:
        return _non_null(_lib().bpf_object__find_map_by_name(self._pointer, name.encode()))


def _members(following: Callable[[int, int | None], int | None], pointer: int) -> Iterator[int]:
    """Yield an object's maps or programs. `following` is libbpf's function for the next one."""
    member = None
    while member := following(pointer, member):
        yield member


def _load(pointer: int, wanted: Callable[[str], bool]) -> None:
    """Load an object's maps, and those of its programs whose names are wanted."""
    lib = _lib()
    for program in _members(lib.bpf_object__next_program, pointer):
        name = lib.bpf_program__name(program).decode()
        _check(lib.bpf_program__set_autoload(program, wanted(name)))
    _check(lib.bpf_object__load(pointer))
