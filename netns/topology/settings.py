"""Computes each router's daemon settings.

The lab's defaults come first. The lab file's `config` overrides them, and the router's own `config`
overrides both.

Settings are written as in the daemon's file, with two conveniences. A node's name can replace its
address, and an interface is named after the neighbour or link that it leads to.
"""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

from msgspec.structs import replace

from netns.errors import LabError
from netns.topology import anycast, domains, dual_stack, qos
from netns.topology.names import CANDIDATE_ROLES, Names
from netns.topology.plan import Node, Plan
from netns.topology.reader import Reader, ports_towards
from pimd.config.errors import KeyPath
from pimd.config.extended import interface_type
from pimd.config.model import Config
from pimd.config.schema import to_data
from pimd.wire.address import IPV4, IPV6, format_address

Data = dict[str, Any]

# With the RFCs' timers a lab would need 5 s to be ready, or a minute or more with a BSR.
_QUICK_START: Data = {"timers": {"triggered_hello_delay": "100ms"}}
_QUICK_BSR: Data = {"timers": {"bootstrap_period": "2s", "candidate_rp_period": "2s"}}
_QUICK_MSDP: Data = {"connect_retry": "1s"}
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
    static_rps: list[Data] = []
    if isinstance(rp, dict):
        static_rps, member_roles = anycast.assign(reader, plan, rp, roots)
        roles = {r: roles.get(r, {}) | member_roles.get(r, {}) for r in roles | member_roles}
    elif domains.has_several_domains(plan):
        roles = _domain_roles(reader, plan, roles, rp, roots)
    elif roots:
        reader.fail(("roots",), "roots need several domains; give each router a domain")
    elif rp is not None and not isinstance(rp, list):
        static_rps.append({"address": reader.router(plan, rp, ("rp",)).name})
    has_bsr = any("candidate_bsr" in data for data in (common, *own.values(), *roles.values()))
    base = _merged(_QUICK_START, _QUICK_BSR if has_bsr else {})
    base = _merged(base, _recovery_timer(plan))
    if plan.ipv6:
        base["ipv6"] = True

    def validated(data: Data, router: Node, path: KeyPath) -> Config:
        names = _names(reader, plan, data, path)
        if isinstance(listed := data.get("rp", []), list):
            static = anycast.in_families(static_rps, names.families)
            data = data | {"rp": listed + names.resolve("rp", static)}
        return _validated_config(reader, names, router, data, path)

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
            or common.keys() & {*CANDIDATE_ROLES, "msdp"}
        )
        if default_config and not has_own_settings:
            devices = (port.name for port in router.ports)
            router.config = replace(
                default_config,
                interfaces=dict.fromkeys(devices, interface_type(default_config.extensions)()),
            )
            continue
        path: KeyPath = ("routers", router.name, "config")
        if "ipv6" in own.get(router, {}):
            names = _names(reader, plan, own[router], path)
        else:
            names = _names(reader, plan, base | common, ("config",))
        overrides = _resolve_names(
            reader, names, router, common | {"interfaces": interface_settings}, ("config",)
        )
        data = _merged(_merged(base, roles.get(router, {})), overrides)
        if router in own:
            overrides = _resolve_names(
                reader, names, router, own[router], path, data.get("extensions")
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
        if router.kind == "troglobit" and router.config.ipv6:
            cause = "troglobit's pimd has no IPv6; give this router config: {ipv6: false}"
            reader.fail(("routers", router.name), cause)


def changed(
    plan: Plan, router: Node, changes: Data, reader: Reader | None = None, path: KeyPath = ()
) -> Config:
    """Return a router's settings with some of them changed."""
    reader = reader or Reader()
    before = to_data(router.config)
    names = _names(reader, plan, before | changes, path)
    overrides = _resolve_names(reader, names, router, changes, path, list(router.config.extensions))
    config = _validated_config(reader, names, router, _merged(before, overrides), path)
    if qos.needs_link_settings(router.config):  # link rates and costs were added earlier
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


def _names(reader: Reader, plan: Plan, data: Data, path: KeyPath) -> Names:
    """Return the resolver of names for the address families that these settings turn on."""
    ipv6 = reader.convert(data.get("ipv6") or False, bool, (*path, "ipv6"))
    if ipv6 and not plan.ipv6:
        reader.fail((*path, "ipv6"), f"this lab has no IPv6 addresses; {dual_stack.TURN_ON}")
    return Names(plan, (IPV4, IPV6) if ipv6 else (IPV4,))


def _validated_config(
    reader: Reader, names: Names, router: Node, data: Data, path: KeyPath
) -> Config:
    """Add the router's interfaces and the default addresses of its roles, and validate it all."""
    interfaces = {port.name: {} for port in router.ports} | data.get("interfaces", {})
    for role in CANDIDATE_ROLES:
        if isinstance(data.get(role), dict) and "address" not in data[role]:
            data = data | {role: names.candidate_addresses(router, data[role]) | data[role]}
    if isinstance(msdp := data.get("msdp"), dict) and msdp.get("peers"):
        data = data | {"msdp": _QUICK_MSDP | {"address": format_address(router.address)} | msdp}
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
    reader: Reader, names: Names, router: Node, data: Data, path: KeyPath, extensions: Any = None
) -> Data:
    """Replace the node and link names in settings with addresses and device names.

    Malformed values are left as they are, because the schema reports them later. `extensions` names
    the router's extension modules. It is used only if `data` has no key `extensions`.
    """
    resolved = {key: names.resolve(key, item) for key, item in data.items() if key != "interfaces"}
    interfaces = resolved["interfaces"] = {}
    for name, value in _mapping(reader, data.get("interfaces"), (*path, "interfaces")).items():
        where = (*path, "interfaces", name)
        for port in ports_towards(router, name) or [reader.port(router, name, where)]:
            interface = names.resolve("", _mapping(reader, value, where), port)
            # Validate here, where an error can still use the interface name from the lab file.
            loaded = reader.config({"extensions": data.get("extensions", extensions)}, path)
            reader.convert(_merged({}, interface), interface_type(loaded.extensions), where)
            interfaces[port.name] = interfaces.get(port.name, {}) | interface
    return resolved


def _mapping(reader: Reader, value: Any, path: KeyPath) -> Data:
    if value is not None and not isinstance(value, dict):
        reader.fail(path, "expected a mapping, such as {r2: {dr_priority: 10}}")
    return value or {}
