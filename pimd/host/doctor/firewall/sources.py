"""Reads the firewall rules from the kernel, by running nft, iptables-save or ip6tables-save.

Running a program is slow. So each program is run only if the kernel has tables of that firewall,
and only if their rules have changed since the last run.
"""

import ctypes
import json
import os
import shutil
import socket
import struct
import subprocess
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pimd.forwarding.netlink import DUMP
from pimd.host.doctor.firewall import iptables, nftables
from pimd.host.doctor.firewall.rules import BaseChain
from pimd.host.doctor.queries import Attributes, ask, each_attribute
from pimd.host.rtnetlink import SOCKET_FAMILIES
from pimd.wire.address import IPV4, IPV6, Family

TIMEOUT = 20.0  # seconds that one program may run

_NETLINK_NETFILTER = 12
_GETTABLE, _GETCHAIN, _GETGEN = 0xA01, 0xA04, 0xA10  # NFT_MSG_*, in the nftables subsystem (0xA)
_TABLE_NAME, _TABLE_FLAGS, _DORMANT = 1, 2, 1  # NFTA_TABLE_*, NFT_TABLE_F_DORMANT
_CHAIN_TABLE, _CHAIN_NAME, _CHAIN_HOOK, _HOOK_DEV, _HOOK_DEVS = 1, 3, 4, 3, 4  # NFTA_*
_GEN_ID = 1  # NFTA_GEN_ID: the generation, a number that grows with each change of the rules
_NFGENMSG_SIZE = 4  # struct nfgenmsg begins each message, and its first byte is the family
_NET = Path("/proc/thread-self/net")
_IPT_SO_GET_INFO, _IPT_SO_GET_ENTRIES = 64, 65  # IP6T_* has the same numbers


class _Iptables(NamedTuple):
    """What differs between iptables and ip6tables."""

    program: str
    tables_file: str  # in /proc/net; it lists the legacy tables
    socket_level: int
    # Offsets in a rule's struct ipt_entry or ip6t_entry: of its length, and of its two counters.
    length_offset: int
    counters_offset: int


_IPTABLES = {
    IPV4: _Iptables("iptables", "ip_tables_names", socket.IPPROTO_IP, 90, 96),
    IPV6: _Iptables("ip6tables", "ip6_tables_names", socket.IPPROTO_IPV6, 142, 152),
}


class UnreadableError(Exception):
    """The rules cannot be read; the message says why."""


class Nftables:
    """The nftables rules for one address family, including those that iptables-nft has made."""

    name = "nftables"

    def __init__(self, family: Family) -> None:
        self._family = family
        self._nfnetlink_loaded = False
        self._generation: bytes | None = None
        self._tables: set[nftables.Table] = set()

    def version(self) -> object:
        """Return a value that changes whenever the rules change, or None if there are no rules."""
        # If nfnetlink is not loaded, there are no rules, and a request would load kernel modules.
        self._nfnetlink_loaded = self._nfnetlink_loaded or _has_nfnetlink()
        if not self._nfnetlink_loaded:
            return None
        try:
            generation = Attributes(_ask(_GETGEN)[0], _NFGENMSG_SIZE)[_GEN_ID]
            if generation != self._generation:
                self._tables, self._generation = set(_active_tables(self._family)), generation
        except PermissionError:
            raise UnreadableError("reading the rules needs root") from None
        except OSError:
            return None  # the kernel has no nftables
        return generation if self._tables else None

    def may_exist(self) -> bool:
        with suppress(UnreadableError):
            return self.version() is not None
        return True

    def read(self) -> list[BaseChain]:
        """Return all base chains.

        Tables that nft cannot print fully are read with iptables-nft-save.
        """
        ruleset = json.loads(_run("nft", "--json", "list", "ruleset"))["nftables"]
        own, tool = nftables.OWN_FAMILY[self._family], f"{_IPTABLES[self._family].program}-nft"
        iptables_tables = {table for table in nftables.made_by_iptables(ruleset) if table[0] == own}
        saved = iptables.parse(_run(f"{tool}-save"), tool) if iptables_tables else ()
        chains = [chain for chain in saved if (own, chain.table) in iptables_tables]
        already_parsed, devices = {(own, chain.table) for chain in chains}, _hook_devices()
        for table, chain in nftables.parse(ruleset):
            if table in self._tables and table not in already_parsed:
                chain.devices = devices.get((*table, chain.name), ())
                chains.append(chain)
        return chains


class LegacyIptables:
    """The rules of iptables-legacy or ip6tables-legacy."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self.name = f"{_IPTABLES[family].program}-legacy"

    def may_exist(self) -> bool:
        with suppress(UnreadableError):
            return bool(_legacy_tables(self._family))
        return True

    def version(self) -> object:
        """Return a checksum of the rules of each table, or None if there are no tables.

        The kernel has no generation number for these rules.
        """
        try:
            tables = _legacy_tables(self._family)
            return tuple(_legacy_checksum(table, self._family) for table in tables) or None
        except PermissionError:
            raise UnreadableError("reading the rules needs root") from None

    def read(self) -> list[BaseChain]:
        return list(iptables.parse(_run(f"{self.name}-save"), self.name))


def _ask(kind: int, flags: int = 0) -> list[bytes]:
    return ask(kind, bytes(_NFGENMSG_SIZE), flags, _NETLINK_NETFILTER)


def _has_nfnetlink() -> bool:
    """Whether the kernel's nfnetlink module is loaded. If that is unknown, assume that it is."""
    with suppress(OSError):
        # The file lists the netlink sockets, with the protocol in the second column.
        sockets = (line.split() for line in (_NET / "netlink").read_bytes().splitlines())
        return any(each[1] == b"%d" % _NETLINK_NETFILTER for each in sockets)
    return True


def _active_tables(family: Family) -> Iterator[nftables.Table]:
    """Yield the tables that see a family's packets and are not dormant (disabled)."""
    for message in _ask(_GETTABLE, DUMP):
        table = Attributes(message, _NFGENMSG_SIZE)
        kind = nftables.FAMILIES.get(message[0], "")
        if nftables.sees(kind, family) and not int.from_bytes(table[_TABLE_FLAGS]) & _DORMANT:
            yield kind, table.text(_TABLE_NAME)


def _hook_devices() -> dict[tuple[str, ...], tuple[str, ...]]:
    """Return the devices of each chain, by family, table and chain.

    Some versions of nft leave them out of the JSON output.
    """
    found: dict[tuple[str, ...], tuple[str, ...]] = {}
    for message in _ask(_GETCHAIN, DUMP):
        chain = Attributes(message, _NFGENMSG_SIZE)
        hook, family = chain.nested(_CHAIN_HOOK), nftables.FAMILIES.get(message[0], "")
        device_list = (name for _, name in each_attribute(hook.get(_HOOK_DEVS, b"")))
        names = (hook.text(_HOOK_DEV), *(os.fsdecode(name.rstrip(b"\0")) for name in device_list))
        found[family, chain.text(_CHAIN_TABLE), chain.text(_CHAIN_NAME)] = names
    return found


def _legacy_tables(family: Family) -> list[bytes]:
    try:
        return (_NET / _IPTABLES[family].tables_file).read_bytes().split()
    except PermissionError:
        raise UnreadableError("reading the rules needs root") from None
    except OSError:
        return []


def _legacy_checksum(table: bytes, family: Family) -> int:
    """Return a checksum of a table's rules.

    This calls libc directly, because socket.getsockopt cannot pass the table's name to the kernel.
    """

    def get(option: int, request: bytes) -> bytearray:
        buffer = ctypes.create_string_buffer(request, len(request))
        size = ctypes.c_uint(len(request))
        if libc.getsockopt(sock.fileno(), layout.socket_level, option, buffer, ctypes.byref(size)):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return bytearray(buffer.raw)

    libc, layout = ctypes.CDLL(None, use_errno=True), _IPTABLES[family]
    with socket.socket(SOCKET_FAMILIES[family], socket.SOCK_DGRAM) as sock:
        # A struct ipt_getinfo has 84 bytes. Its last field is the size of the rules.
        (size,) = struct.unpack_from("I", get(_IPT_SO_GET_INFO, table.ljust(84, b"\0")), 80)
        head = struct.pack("32sI0Q", table, size)  # struct ipt_get_entries
        entries = get(_IPT_SO_GET_ENTRIES, head + bytes(size))
    offset = len(head)
    # Each rule's packet and byte counters are cleared, because they change with the traffic.
    while offset < len(entries):
        counters = offset + layout.counters_offset
        entries[counters : counters + 16] = bytes(16)
        offset += struct.unpack_from("H", entries, offset + layout.length_offset)[0] or len(entries)
    return zlib.crc32(entries)


def _run(name: str, *arguments: str) -> str:
    """Run a program, and return its output. Raises UnreadableError."""
    program = shutil.which(name, path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin")
    if program is None:
        raise UnreadableError(f"there are rules, but {name} is not installed")
    try:
        done = subprocess.run(
            [program, *arguments], stdin=subprocess.DEVNULL, capture_output=True, timeout=TIMEOUT
        )
    except subprocess.TimeoutExpired:
        raise UnreadableError(f"{name} did not finish in {TIMEOUT:g} s") from None
    if done.returncode:
        raise UnreadableError(f"{name} failed: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout.decode(errors="replace")
