"""Predicts which forwarding plane a configuration would use, without opening one."""

from pimd.config.model import Config
from pimd.core.extension import Platform
from pimd.extensions.registry import plane_problem
from pimd.forwarding import choose
from pimd.host.doctor.model import Finding


def predict(config: Config) -> tuple[str | None, list[Finding]]:
    """Return the plane's name, or None and a finding that says why none can be used."""
    present, lacks = choose.available(), {}
    if "ipmr" not in present:
        lacks["ipmr"] = "this kernel has no multicast routing (CONFIG_IP_MROUTE)"
    elif len(config.interfaces) > choose.IPMR_INTERFACES:
        lacks["ipmr"] = f"ipmr forwards on at most {choose.IPMR_INTERFACES} interfaces"
    elif why := plane_problem(config, Platform("ipmr", deduplicate=False)):
        lacks["ipmr"] = why
    if "ebpf" not in present:
        lacks["ebpf"] = "libbpf.so.1, which ebpf needs, is missing"
    wanted = ["ipmr", "ebpf"] if config.forwarding == "auto" else [config.forwarding]
    for plane in wanted:
        if plane not in lacks:
            return plane, []
    problem = f"No forwarding plane can be used: {', and '.join(lacks[name] for name in wanted)}."
    if "ebpf" in wanted:
        return None, [Finding("no-plane", problem, "Install libbpf", ("apt install libbpf1",))]
    return None, [Finding("no-plane", problem, 'Set forwarding = "auto" in the configuration')]
