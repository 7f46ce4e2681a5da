"""Computes each router's daemon settings.

The lab's defaults come first. The lab file's `config` overrides them, and the router's own `config`
overrides both.

Settings are written as in the daemon's file, with two conveniences. A node's name can replace its
address, and an interface is named after the neighbour or link that it leads to.
"""

from collections.abc import Callable, Mapping
from statistics import fmean
from typing import Any

from msgspec.structs import replace

from netns.errors import LabError
from netns.topology import domains, qos
from netns.topology.plan import Node, Plan, Port
from netns.topology.reader import Reader, ports_towards
from pimd.config.errors import KeyPath
from pimd.config.extended import interface_type
from pimd.config.model import Config
from pimd.config.schema import to_data
from pimd.wire.address import format_address

Data = dict[str, Any]

# With the RFCs' timers a lab would need 5 s to be ready, or a minute or more with a BSR.
_QUICK_START: Data = {"timers": {"triggered_hello_delay": "100ms"}}
_QUICK_BSR: Data = {"timers": {"bootstrap_period": "2s", "candidate_rp_period": "2s"}}
# These roles use the router's loopback address, unless their settings give an address.
_CANDIDATE_ROLES = ("candidate_rp", "candidate_bsr")
_BSR_PRIORITY = 64  # of the first candidate BSR; each further one has 1 less
# Seconds. Even on links without delay, the daemons need some time to pass a Join on.
_SHORTEST_RECOVERY_TIMER = 0.01


def assign(
    reader: Reader,
    plan: Plan,
    common: Data,
    own: Mapping[Node, Data],
    rp: Any,
    bsr: Any,
    roots: Data,
) -> None:
    """Give every router of the plan its `config`.

    `common` is the lab file's top-level `config`, and `own` holds the `config` of each router that
    has one. `rp`, `bsr` and `roots` are the values of the lab file's keys of those names.
    """
    roles = _bsr_roles(reader, plan, rp, bsr)
    static_rps = []
    if domains.has_several_domains(plan):
        roles = _domain_roles(reader, plan, roles, rp, roots)
    elif roots:
        reader.fail(("roots",), "roots need several domains; give each router a domain")
    elif rp is not None and not isinstance(rp, list):
        static_rps.append({"address": format_address(reader.router(plan, rp, ("rp",)).address)})
    has_bsr = any("candidate_bsr" in data for data in (common, *own.values(), *roles.values()))
    base = _merged(_QUICK_START, _QUICK_BSR if has_bsr else {})
    base = _merged(base, _recovery_timer(plan))

    def validated(data: Data, router: Node, path: KeyPath) -> Config:
        if isinstance(listed := data.get("rp", []), list):
            data = data | {"rp": listed + static_rps}
        return _validated_config(reader, router, data, path)

    common_interfaces = _mapping(reader, common.get("interfaces"), ("config", "interfaces"))
    for name in common_interfaces:
        if not any(ports_towards(router, name) for router in plan.routers):
            known = [*plan.nodes, *(link.name for link in plan.links)]
            reader.unknown(name, "node or link", known, ("config", "interfaces", name))
    # Most routers differ only in their interface names, so they share one validated configuration.
    default_config: Config | None = None
    for router in plan.routers:
        interface_settings = {
            name: value for name, value in common_interfaces.items() if ports_towards(router, name)
        }
        has_own_settings = (
            interface_settings
            or router in own
            or router in roles
            or common.keys() & _CANDIDATE_ROLES
        )
        if default_config and not has_own_settings:
            names = (port.name for port in router.ports)
            router.config = replace(
                default_config,
                interfaces=dict.fromkeys(names, interface_type(default_config.extensions)()),
            )
            continue
        overrides = _resolve_names(
            reader, plan, router, common | {"interfaces": interface_settings}, ("config",)
        )
        data = _merged(_merged(base, roles.get(router, {})), overrides)
        if router in own:
            path = ("routers", router.name, "config")
            overrides = _resolve_names(
                reader, plan, router, own[router], path, data.get("extensions")
            )
            try:
                router.config = validated(_merged(data, overrides), router, path)
            except LabError:
                # If the mistake is in the top-level `config`, this reports it there.
                validated(data, router, ("config",))
                raise
        else:
            router.config = validated(data, router, ("config",))
        if not has_own_settings:
            default_config = router.config
    for router in plan.routers:
        router.config = qos.with_link_settings(plan, router, router.config)


def changed(
    plan: Plan, router: Node, changes: Data, reader: Reader | None = None, path: KeyPath = ()
) -> Config:
    """Return a router's settings with some of them changed."""
    reader = reader or Reader()
    overrides = _resolve_names(reader, plan, router, changes, path, list(router.config.extensions))
    config = _validated_config(reader, router, _merged(to_data(router.config), overrides), path)
    if qos.needs_link_settings(router.config):  # the old settings already had them
        return config
    return qos.with_link_settings(plan, router, config)


def _recovery_timer(plan: Plan) -> Data:
    """Return the default of `recovery.timer`: five times the mean delay of links between routers.

    The paper on tree recovery recommends this value (see docs/recovery.md).
    """
    delays = [
        port.impairment.delay
        for router in plan.routers
        for port in router.ports
        if any(peer.node.is_router for peer in port.peers)
    ]
    timer = max(_SHORTEST_RECOVERY_TIMER, 5 * fmean(delays or [0]))
    return {"recovery": {"timer": f"{timer * 1000:.3f}ms"}}


def _validated_config(reader: Reader, router: Node, data: Data, path: KeyPath) -> Config:
    """Add the router's interfaces and the default addresses of its roles, and validate it all."""
    interfaces = {port.name: {} for port in router.ports} | data.get("interfaces", {})
    for role in _CANDIDATE_ROLES:
        if isinstance(data.get(role), dict):
            data = data | {role: {"address": format_address(router.address)} | data[role]}
    return reader.config(data | {"interfaces": interfaces}, path)


def _bsr_roles(reader: Reader, plan: Plan, rp: Any, bsr: Any) -> dict[Node, Data]:
    """Assign the BSR roles. Candidate RPs are candidate BSRs too, unless `bsr` names others.

    The first candidate BSR has the highest priority.
    """

    def routers(written: Any, key: str) -> list[Node]:
        names = reader.names(written, (key,))
        return [reader.router(plan, name, (key, position)) for position, name in enumerate(names)]

    candidates = routers(rp, "rp") if isinstance(rp, list) else []
    roles: dict[Node, Data] = {router: {"candidate_rp": {}} for router in candidates}
    for rank, router in enumerate(candidates if bsr is None else routers(bsr, "bsr")):
        role = {"priority": max(0, _BSR_PRIORITY - rank)}
        roles.setdefault(router, {})["candidate_bsr"] = role
    return roles


def _domain_roles(
    reader: Reader, plan: Plan, bsr_roles: dict[Node, Data], rp: Any, roots: Data
) -> dict[Node, Data]:
    """Return each router's interdomain settings and BSR roles.

    A domain with one RP uses it as a static RP. Only a domain with several RPs runs a BSR.
    """
    rps = [router for router, role in bsr_roles.items() if "candidate_rp" in role]
    if rp is not None and not isinstance(rp, list):
        rps = [reader.router(plan, rp, ("rp",))]
    return {
        router: data if "rp" in data else data | bsr_roles.get(router, {})
        for router, data in domains.router_settings(reader, plan, rps, roots).items()
    }


def _merged(old: Data, new: Data) -> Data:
    """Merge mappings key by key. Any other value replaces the old one, and None removes it."""
    merged = dict(old)
    for key, value in new.items():
        if value is None:
            merged.pop(key, None)
        elif isinstance(value, dict):
            merged[key] = _merged(old[key] if isinstance(old.get(key), dict) else {}, value)
        else:
            merged[key] = value
    return merged


def _resolve_names(
    reader: Reader, plan: Plan, router: Node, data: Data, path: KeyPath, extensions: Any = None
) -> Data:
    """Replace the node and link names in settings with addresses and device names.

    Malformed values are left as they are, because the schema reports them later. `extensions` are
    the router's extension modules, for the case that `data` does not list them.
    """

    def address(value: Any) -> Any:
        node = plan.nodes.get(value) if isinstance(value, str) else None
        return format_address(node.address) if node else value

    def all_addresses(node: Node) -> list[int]:
        return list(dict.fromkeys([node.address, *(port.address for port in node.ports)]))

    def names_to_prefixes(value: Any, addresses: Callable[[Node], list[int]]) -> Any:
        if not isinstance(value, list):
            return value
        texts = []
        for item in value:
            node = plan.nodes.get(item) if isinstance(item, str) else None
            texts += [f"{format_address(a)}/32" for a in addresses(node)] if node else [item]
        return texts

    def resolve(key: str, value: Any, port: Port | None = None) -> Any:
        if isinstance(value, dict):
            return {name: resolve(name, item, port) for name, item in value.items()}
        if key in ("address", "source"):
            return address(value)
        if key == "neighbors" and port:
            peers = port.peers
            return names_to_prefixes(
                value, lambda node: [p.address for p in peers if p.node is node]
            )
        if key in ("senders", "sources", "candidate_rps"):
            return names_to_prefixes(value, all_addresses)
        return [resolve(key, item, port) for item in value] if isinstance(value, list) else value

    resolved = {key: resolve(key, value) for key, value in data.items() if key != "interfaces"}
    interfaces = resolved["interfaces"] = {}
    for name, value in _mapping(reader, data.get("interfaces"), (*path, "interfaces")).items():
        where = (*path, "interfaces", name)
        for port in ports_towards(router, name) or [reader.port(router, name, where)]:
            interface = resolve("", _mapping(reader, value, where), port)
            # Validate here, where an error can still use the interface name from the lab file.
            loaded = reader.config({"extensions": data.get("extensions", extensions)}, path)
            reader.convert(_merged({}, interface), interface_type(loaded.extensions), where)
            interfaces[port.name] = interfaces.get(port.name, {}) | interface
    return resolved


def _mapping(reader: Reader, value: Any, path: KeyPath) -> Data:
    if value is not None and not isinstance(value, dict):
        reader.fail(path, "expected a mapping, such as {r2: {dr_priority: 10}}")
    return value or {}
