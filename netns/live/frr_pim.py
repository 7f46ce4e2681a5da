"""Configures, starts and queries a lab's router of kind frr: pimd for IPv4, and pim6d for IPv6."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from netns.errors import LabError
from netns.live import frr
from netns.live.driver import Program, longest_matches, refuse_other_settings
from netns.run.backend import Row
from netns.topology.plan import Node, slugify
from pimd.config.extended import config_type
from pimd.config.families import families, for_family
from pimd.config.model import CandidateBsr, Config
from pimd.extensions.bfd.settings import BfdInterfaceSettings, BfdSettings, on_interface
from pimd.extensions.msdp.settings import MsdpSettings, PeerSettings
from pimd.wire.address import IPV4, IPV6, SSM_GROUPS, Address, Family, format_address

# The settings that can be translated for FRR, by section. None means all keys of the section.
_SUPPORTED_SETTINGS = {
    "interfaces": {"igmp", "igmp_version", "mld", "mld_version", "passive", "dr_priority"}
    | set(BfdInterfaceSettings.__struct_fields__),
    "bfd": None,
    # Only `spt.policy` is translated. The other keys, except `requirements`, are accepted and
    # ignored, because they have no effect with FRR's two policies, immediate and never.
    "spt": set(config_type()().spt.__struct_fields__) - {"requirements"},
    "timers": {
        "hello_period",
        "join_prune_period",
        "keepalive_period",
        "register_suppression_time",
    },
    "igmp": {"query_interval", "query_response_interval", "last_member_query_interval"},
    "ipv6": None,
    "embedded_rp": None,
    "rp": None,
    "candidate_bsr": None,
    "candidate_rp": None,
    "ssm_groups": None,
    "msdp": {"enabled", "address", "peers", "keepalive_period", "hold_time", "connect_retry"},
}
# Maps the lab's message names to the fields of FRR's `show ip pim interface traffic`.
_COUNTERS = {
    "hello": "helloTx",
    "join-prune": "joinTx",
    "register": "registerTx",
    "register-stop": "registerStopTx",
    "assert": "assertTx",
    "bootstrap": "bsmTx",
}
_FIRST_WITH_BSR, _FIRST_WITH_EMBEDDED_RP = (10, 0), (10, 2)  # versions of FRR


class _Words(NamedTuple):
    """The name of one family's daemon, and the words in which its commands differ."""

    daemon: str
    ip: str
    membership: str
    router: str


_WORDS = {
    IPV4: _Words("pimd", "ip", "ip igmp", "router pim"),
    IPV6: _Words("pim6d", "ipv6", "ipv6 mld", "router pim6"),
}


class Frr:
    """Implements `Driver` for a router of kind frr."""

    def check(self, router: Node) -> None:
        config = router.config
        for daemon in _daemons(config):
            frr.find(daemon)
        if config.ipv6 and _bfd_interfaces(config):
            raise LabError(
                f"{router.name}: the lab gives FRR BFD only for IPv4; set its ipv6 or bfd to false"
            )
        if (config.candidate_bsr or config.candidate_rp) and frr.version() < _FIRST_WITH_BSR:
            raise LabError(
                f"{router.name}: FRR {frr.version()[0]} can be neither BSR nor candidate RP; make "
                "it a static RP, or set PIMLAB_FRR to the folder of a later version's daemons"
            )
        if (bsr := config.candidate_bsr) and bsr != CandidateBsr(
            address=bsr.address, ipv6_address=bsr.ipv6_address, priority=bsr.priority
        ):
            raise LabError(f"{router.name}: FRR as BSR takes only an address and a priority")
        if config.spt.policy not in ("immediate", "never"):
            policy = config.spt.policy
            raise LabError(
                f"{router.name}: FRR has no spt.policy {policy}; give it immediate or never"
            )
        if config.ipv6 and (
            not config.ssm_groups or any(each.family is IPV6 for each in config.ssm_groups)
        ):
            raise LabError(f"{router.name}: the lab cannot change the IPv6 SSM range of FRR")
        for peer in MsdpSettings.of(config).active_peers:
            plain = PeerSettings(address=peer.address, local=peer.local, mesh_group=peer.mesh_group)
            if peer != plain:
                raise LabError(
                    f"{router.name}: FRR's MSDP peers take only address, local and mesh_group"
                )
        refuse_other_settings(router, _SUPPORTED_SETTINGS)

    def configure(self, router: Node, directory: Path) -> None:
        for family in families(router.config):
            lines = _config_lines(for_family(router.config, family), family)
            path = directory / f"{_WORDS[family].daemon}.conf"
            path.write_text("".join(f"{line}\n" for line in lines))
        if _bfd_interfaces(router.config):
            (directory / "bfdd.conf").write_text("\n".join([*_bfdd_lines(router.config), ""]))

    def programs(self, router: Node, directory: Path, *, record: bool) -> list[Program]:
        return list(map(frr.program, _daemons(router.config)))

    def is_ready(self, router: Node, directory: Path) -> bool:
        """Return whether FRR's PIM daemons answer and have learnt their interfaces from zebra."""
        daemons = _daemons(router.config)
        return all(frr.is_listening(directory, daemon) for daemon in daemons) and all(
            known.get(port.name, {}).get("state") == "up"
            for known in _show_pim(router, directory, "interface")
            for port in router.ports
            if port.running
        )

    def reload(self, router: Node, directory: Path) -> bool:
        """Return False, which tells the lab to restart FRR to apply a new configuration."""
        return False

    def show(
        self, router: Node, directory: Path, topic: str, group: Address | None
    ) -> list[Row] | Row | None:
        def items(subject: str) -> list[tuple[str, Any]]:
            return [item for each in _show_pim(router, directory, subject) for item in each.items()]

        match topic:
            case "neighbors":
                return [
                    {"interface": interface, "address": address}
                    for interface, rows in items("neighbor")
                    for address in rows
                ]
            case "interfaces":
                return [
                    {"name": name, "state": row["state"], "dr": row.get("pimDesignatedRouter")}
                    for name, row in items("interface")
                    if router.port(name)
                ]
            case "rp":
                rows = [
                    {"groups": row["group"], "address": address, "origin": row["source"].lower()}
                    for address, found in items("rp-info")
                    for row in found
                ]
                return longest_matches(rows, group)
            case "bfd" if _bfd_interfaces(router.config):
                return [
                    {
                        "interface": row.get("interface"),
                        "neighbor": row["peer"],
                        "state": row["status"],
                    }
                    for row in frr.query(directory, "bfdd", "show bfd peers")
                ]
            case "msdp":
                peers = frr.query(directory, "pimd", "show ip msdp peer")
                return [{"peer": address, "state": row["state"]} for address, row in peers.items()]
            case "counters":
                traffic = items("interface traffic")
                return {
                    "sent": {
                        name: sum(row.get(key, 0) for _, row in traffic)
                        for name, key in _COUNTERS.items()
                    }
                }
        return None


def _daemons(config: Config) -> list[str]:
    bfdd = ["bfdd"] if _bfd_interfaces(config) else []
    return [*bfdd, *(_WORDS[family].daemon for family in families(config))]


def _bfd_interfaces(config: Config) -> dict[str, BfdSettings]:
    found = {name: on_interface(config, each) for name, each in config.interfaces.items()}
    return {name: settings for name, settings in found.items() if settings.enabled}


def _bfdd_lines(config: Config) -> Iterator[str]:
    """Yield the lines of bfdd.conf. Each interface has a BFD profile that is named after it."""
    yield "bfd"
    for name, settings in _bfd_interfaces(config).items():
        yield f" profile {name}"
        yield f"  transmit-interval {round(settings.transmit_interval * 1000)}"
        yield f"  receive-interval {round(settings.receive_interval * 1000)}"
        yield f"  detect-multiplier {settings.multiplier}"
        yield " exit"
    yield "exit"


def _show_pim(router: Node, directory: Path, subject: str) -> Iterator[Any]:
    """Yield the answer of each family's daemon to a command such as `show ip pim neighbor`."""
    for words in map(_WORDS.__getitem__, families(router.config)):
        yield frr.query(directory, words.daemon, f"show {words.ip} pim {subject}")


def _config_lines(config: Config, family: Family) -> Iterator[str]:
    """Translate one family's settings to the lines of FRR's pimd.conf or pim6d.conf."""
    timers, words = config.timers, _WORDS[family]
    pim = f"{words.ip} pim"
    yield from _interface_lines(config, family)
    for rp in config.rp:
        for groups in rp.groups:
            yield f"{pim} rp {format_address(rp.address)} {groups}"
    yield f"{pim} join-prune-interval {math.ceil(timers.join_prune_period)}"
    yield f"{pim} keep-alive-timer {math.ceil(timers.keepalive_period)}"
    yield f"{pim} register-suppress-time {math.ceil(timers.register_suppression_time)}"
    if config.spt.policy == "never":
        yield f"{pim} spt-switchover infinity-and-beyond"
    if family is IPV4 and config.ssm_groups != (SSM_GROUPS,):
        for groups in config.ssm_groups:
            yield f"ip prefix-list ssm permit {groups}" + (" le 32" if groups.length < 32 else "")
        yield "ip pim ssm prefix-list ssm"
    if family is IPV6 and config.embedded_rp and frr.version() >= _FIRST_WITH_EMBEDDED_RP:
        yield from (words.router, " embedded-rp", "exit")
    if family is IPV4:
        yield from _msdp_lines(MsdpSettings.of(config))
    if bsr := config.candidate_bsr:
        address = format_address(bsr.address)
        yield words.router
        yield f" bsr candidate-bsr priority {bsr.priority} source address {address}"
        yield "exit"
    if candidate := config.candidate_rp:
        address = format_address(candidate.address)
        period = math.ceil(timers.candidate_rp_period)
        yield words.router
        options = f"priority {candidate.priority} interval {period}"
        yield f" bsr candidate-rp {options} source address {address}"
        yield from (f" bsr candidate-rp group {groups}" for groups in candidate.groups)
        yield "exit"


def _msdp_lines(msdp: MsdpSettings) -> Iterator[str]:
    if msdp.active_peers:
        timers = msdp.keepalive_period, msdp.hold_time, msdp.connect_retry
        yield "ip msdp timers " + " ".join(str(math.ceil(timer)) for timer in timers)
    for peer in msdp.active_peers:
        address, local = format_address(peer.address), format_address(msdp.local_address(peer))
        if peer.mesh_group is None:
            yield f"ip msdp peer {address} source {local}"
        else:
            yield f"ip msdp mesh-group {slugify(peer.mesh_group)} source {local}"
            yield f"ip msdp mesh-group {slugify(peer.mesh_group)} member {address}"


def _interface_lines(config: Config, family: Family) -> Iterator[str]:
    igmp, pim, membership = config.igmp, f"{_WORDS[family].ip} pim", _WORDS[family].membership
    yield from ("interface lo", f" {pim}", "exit")
    for name, interface in config.interfaces.items():
        yield from (f"interface {name}", f" {pim}")
        yield f" {pim} hello {math.ceil(config.timers.hello_period)}"
        if interface.dr_priority != 1:
            yield f" {pim} drpriority {interface.dr_priority}"
        if interface.passive:
            yield f" {pim} passive"
        if on_interface(config, interface).enabled:
            yield f" {pim} bfd profile {name}"
        if interface.igmp:
            yield f" {membership}"
            version = max(2, interface.igmp_version) if family is IPV4 else interface.mld_version
            yield f" {membership} version {version}"
            tenths = round(igmp.query_response_interval * 10)  # of a second
            yield f" {membership} query-max-response-time {tenths}"
            yield f" {membership} query-interval {round(igmp.query_interval)}"
            tenths = round(igmp.last_member_query_interval * 10)
            yield f" {membership} last-member-query-interval {tenths}"
        yield "exit"
