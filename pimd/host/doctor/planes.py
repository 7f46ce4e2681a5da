"""Predicts which forwarding plane a configuration would use, without opening one."""

import os

from pimd.config.model import Config
from pimd.core.extension import Platform
from pimd.extensions.registry import plane_problem
from pimd.forwarding import choose
from pimd.host.doctor.model import Finding

_IP6MR_PROC_FILE = "/proc/net/ip6_mr_vif"


def predict(config: Config) -> tuple[str | None, list[Finding]]:
    """Return the plane's name, or None and a finding that says why none can be used."""
    available, why_unusable = choose.available(), {}
    if "ipmr" not in available:
        why_unusable["ipmr"] = "this kernel has no multicast routing (CONFIG_IP_MROUTE)"
    elif config.ipv6 and not os.path.exists(_IP6MR_PROC_FILE):
        why_unusable["ipmr"] = "this kernel has no IPv6 multicast routing (CONFIG_IPV6_MROUTE)"
    elif config.vrfs and os.geteuid() == 0 and not choose.has_ipmr_tables():
        why_unusable["ipmr"] = "VRFs need CONFIG_IP_MROUTE_MULTIPLE_TABLES, which this kernel lacks"
    elif len(config.interfaces) > choose.IPMR_INTERFACES:
        why_unusable["ipmr"] = f"ipmr forwards on at most {choose.IPMR_INTERFACES} interfaces"
    elif why := plane_problem(config, Platform("ipmr")):
        why_unusable["ipmr"] = why
    if "ebpf" not in available:
        why_unusable["ebpf"] = "libbpf.so.1, which ebpf needs, is missing"
    allowed = ["ipmr", "ebpf"] if config.forwarding == "auto" else [config.forwarding]
    for plane in allowed:
        if plane not in why_unusable:
            return plane, []
    reasons = ", and ".join(why_unusable[name] for name in allowed)
    problem = f"No forwarding plane can be used: {reasons}."
    if "ebpf" in allowed:
        return None, [Finding("no-plane", problem, "Install libbpf", ("apt install libbpf1",))]
    return None, [Finding("no-plane", problem, 'Set forwarding = "auto" in the configuration')]
