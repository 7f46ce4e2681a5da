"""Reads the `routers`, `hosts` and `links` of a lab file, and adds them to a plan."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from netns.topology.plan import Impairment, Node, Plan
from netns.topology.reader import Reader
from netns.topology.shaping import Shaping
from pimd.config.errors import KeyPath

MAX_NODES = 20_000
MAX_LINKS = 60_000  # including the hosts' links
MAX_MEMBERS = 250  # the most nodes on one LAN; its subnet is a /24


class _Router(Struct, frozen=True, kw_only=True):
    """The schema of one entry of `routers`."""

    kind: Literal["pimd", "frr", "troglobit"] = "pimd"
    domain: Annotated[int, Meta(ge=1, le=65535)] | None = None
    config: dict[str, Any] = {}


class _Link(Shaping, frozen=True, kw_only=True):
    """The schema of one entry of `links`."""

    between: Any
    name: str | None = None
    state: Literal["up", "down"] = "up"


@dataclass(slots=True)
class _PendingLink:
    """A link that has been read, but not yet added to the plan."""

    path: KeyPath  # its position in the lab file, for errors
    written: _Link  # its keys, as the lab file gives them
    members: list[Node]  # the nodes on the link


def build(
    reader: Reader, plan: Plan, routers: Any, hosts: Any, links: Sequence[Any]
) -> dict[Node, dict[str, Any]]:
    """Add the nodes and links to the plan. Return the `config` of each router that has its own."""
    router_entries = list(_entries(reader, routers, "routers"))
    host_entries = list(_entries(reader, hosts, "hosts"))
    if not router_entries:
        reader.fail(("routers",), "a lab needs at least one router, such as routers: [r1]")
    if (nodes := len(router_entries) + len(host_entries)) > MAX_NODES:
        reader.fail(("routers",), f"{nodes:,} routers and hosts; a lab has at most {MAX_NODES:,}")
    _check_link_count(reader, len(links))

    configs = {}
    for name, data, path in router_entries:
        written: _Router = reader.convert({} if data is None else data, _Router, path)
        router = plan.add_node(_unused_name(reader, plan, name, path), written.kind, written.domain)
        if written.config:
            configs[router] = written.config
    for name, _, path in host_entries:
        plan.add_node(_unused_name(reader, plan, name, path), "host")
    pending_links = [_read_link(reader, plan, data, ("links", i)) for i, data in enumerate(links)]
    _attach_hosts(reader, plan, host_entries, pending_links)
    _check_link_count(reader, len(pending_links))
    _add_links(reader, plan, pending_links)
    return configs


def _check_link_count(reader: Reader, count: int) -> None:
    if count > MAX_LINKS:
        reader.fail(("links",), f"{count:,} links; a lab has at most {MAX_LINKS:,}")


def _entries(reader: Reader, data: Any, key: str) -> Iterator[tuple[Any, Any, KeyPath]]:
    """Yield each node's name, value and key path.

    `data` is the lab file's section `key`, which is "routers" or "hosts". It is a mapping, or a
    list of names and mappings.
    """
    if isinstance(data, dict):
        yield from ((name, value, (key, name)) for name, value in data.items())
    elif isinstance(data, list):
        for position, item in enumerate(data):
            if isinstance(item, dict):
                yield from ((name, value, (key, position, name)) for name, value in item.items())
            else:
                yield item, None, (key, position)
    elif data is not None:
        example = "[r1, r2]" if key == "routers" else "{src: r1, rcv: r2}"
        reader.fail((key,), f"expected a list or a mapping, such as {example}")


def _unused_name(reader: Reader, plan: Plan, written: Any, path: KeyPath) -> str:
    name = reader.name(written, path)
    if name in plan.nodes:
        reader.fail(path, f'"{name}" is the name of another node; give each its own')
    return name


def _read_link(reader: Reader, plan: Plan, data: Any, path: KeyPath) -> _PendingLink:
    is_plain_list = isinstance(data, list)
    written: _Link = reader.convert({"between": data} if is_plain_list else data, _Link, path)
    where = path if is_plain_list else (*path, "between")
    names = reader.names(written.between, where)
    members = [reader.node(plan, name, (*where, i)) for i, name in enumerate(names)]
    return _PendingLink(path, written, members)


def _attach_hosts(
    reader: Reader,
    plan: Plan,
    entries: list[tuple[Any, Any, KeyPath]],
    pending_links: list[_PendingLink],
) -> None:
    """Put each host on a link.

    A host goes on the link that lists it in `between`, or on the LAN that its entry under `hosts`
    names. If that entry names a router and no link lists the host, a link to the router is added.
    """
    host_links: dict[Node, _PendingLink] = {}
    for pending in pending_links:
        for host in (member for member in pending.members if not member.is_router):
            if host_links.setdefault(host, pending) is not pending:
                reader.fail(
                    pending.path, f"{host.name} is on another link, and a host has only one"
                )
    links_by_name = {
        pending.written.name: pending
        for pending in pending_links
        if pending.written.name is not None
    }
    for host, (_, written, path) in zip(plan.hosts, entries, strict=True):
        host_link = host_links.get(host)
        if written is None:
            if host_link is None:
                reader.fail(path, f"{host.name} is on no link; give its router, as {host.name}: r1")
            continue
        # `written` is the host's value under `hosts`: the name of a link or of a router.
        if not isinstance(written, str):
            reader.fail(path, "expected a router's name; for a LAN, name the host in its `between`")
        if written in links_by_name and written not in plan.nodes:
            if host_link is None:
                links_by_name[written].members.append(host)
            elif host_link is not links_by_name[written]:
                reader.fail(path, f"{host.name} is on another link, and a host has only one")
            continue
        router = reader.router(plan, written, path)
        if host_link is None:
            pending_links.append(_PendingLink(path, _Link(between=None), [router, host]))
        elif router not in host_link.members:
            reader.fail(path, f"{host.name}'s link does not reach {router.name}; leave this empty")


def _add_links(reader: Reader, plan: Plan, pending_links: list[_PendingLink]) -> None:
    """Validate the links, give a name to each that has none, and add them to the plan."""
    taken = set(plan.nodes)
    for pending in pending_links:
        if pending.written.name is not None:
            path = (*pending.path, "name")
            if reader.name(pending.written.name, path) in taken:
                reader.fail(path, f'"{pending.written.name}" is taken; give each link its own name')
            taken.add(pending.written.name)
    last_number: dict[str, int] = {}
    for pending in pending_links:
        members, written = pending.members, pending.written
        if not 2 <= len(members) <= MAX_MEMBERS:
            reader.fail(pending.path, f"a link joins 2 to {MAX_MEMBERS} nodes, such as [r1, r2]")
        if not any(member.is_router for member in members):
            reader.fail(pending.path, "this link has only hosts; add a router")
        name = written.name
        if name is None:
            stem = "lan" if len(members) > 2 else "-".join(member.name for member in members)
            while name is None or name in taken:
                serial = last_number[stem] = last_number.get(stem, 0) + 1
                if stem == "lan":
                    name = f"lan{serial}"
                else:
                    name = stem if serial == 1 else f"{stem}-{serial}"
            taken.add(name)
        impairments = [
            Impairment(**fields) for fields in written.read(reader, len(members), pending.path)
        ]
        link = plan.add_link(name, list(zip(members, impairments, strict=True)))
        for port in link.ports:
            port.up = written.state == "up"
