"""Chooses and opens the forwarding plane for a configuration. Only that plane is imported."""

import ctypes
import os
import socket
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress

from pimd.config.model import Config
from pimd.core.extension import Platform
from pimd.forwarding.plane import Kept, Plane, PlaneError, Vrf
from pimd.wire.address import IPV4, Family

# The kernel has 32 virtual interfaces (VIFs), and Registers take one.
IPMR_INTERFACES = 31
# A daemon adopts an earlier daemon's ipmr entries only if this value is the same in both (see
# `Kept`). Change it if the use of the multicast routing socket or of its VIFs changes.
IPMR_LAYOUT = "1"
_IPMR_PROC_FILE = "/proc/net/ip_mr_vif"  # it exists only if the kernel has multicast routing
_MRT_TABLE, _DEFAULT_TABLE = 209, 253

# A function that returns why a plane is not sufficient for the extensions, or None if it is.
FindProblem = Callable[[Config, Platform], str | None]


def available() -> list[str]:
    """Return the planes that this machine supports, even if this process lacks the rights."""
    planes = ["ipmr"] if os.path.exists(_IPMR_PROC_FILE) else []
    with suppress(OSError):
        ctypes.CDLL("libbpf.so.1")
        # The eBPF programs are compiled only for little-endian machines.
        planes += ["ebpf"] if sys.byteorder == "little" else []
    return planes


def has_ipmr_tables() -> bool:
    """Whether the kernel can have a multicast routing table for each VRF. This test needs root."""
    with socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_IGMP) as probe:
        try:
            probe.setsockopt(socket.IPPROTO_IP, _MRT_TABLE, _DEFAULT_TABLE)
        except OSError:
            return False
    return True


def open_plane(
    config: Config,
    find_problem: FindProblem = lambda config, platform: None,
    family: Family = IPV4,
    vrf: Vrf | None = None,
    earlier: Mapping[Family, Kept] | None = None,
) -> Plane:
    """Open the configured plane for one family in one VRF. `vrf` is None for the default VRF.

    "auto" prefers ipmr if it is sufficient. `earlier` has the planes that an earlier daemon has
    left in the default VRF; one of the same kind and family is adopted. Raises PlaneError.
    """
    if config.forwarding == "ebpf":
        return _open_ebpf(config, family, vrf, earlier)
    if config.forwarding == "ipmr":
        return _open_ipmr(config, find_problem, family, vrf, earlier)
    if not os.path.exists(_IPMR_PROC_FILE):
        return _open_ebpf(config, family, vrf, earlier)
    try:
        return _open_ipmr(config, find_problem, family, vrf, earlier)
    except UnsuitablePlaneError as unsuitable:
        try:
            return _open_ebpf(config, family, vrf, earlier)
        except PlaneError as error:
            raise PlaneError(f"{unsuitable.why}, and as for ebpf, {error}") from None


def layout_of(plane: str) -> str:
    """Return the name of the form in which this version stores a plane's entries."""
    if plane == "ipmr":
        return IPMR_LAYOUT
    from pimd.forwarding.ebpf import layout

    return layout.NAME


def remove_stale_ebpf_filters() -> None:
    """Remove the eBPF filters of an earlier daemon that this one has not replaced."""
    from pimd.forwarding.ebpf.filters import remove_stale_filters

    remove_stale_filters()


def check(plane: Plane, config: Config, find_problem: FindProblem) -> None:
    """Raise PlaneError if this plane cannot do what the settings ask."""
    count = len(config.interfaces)
    if plane.name == "ipmr" and count > IPMR_INTERFACES:
        raise UnsuitablePlaneError(
            f"ipmr forwards on at most {IPMR_INTERFACES} interfaces, not {count}"
        )
    # Check this now, because a configured VRF's device may be created later, when the daemon can no
    # longer change to another plane.
    if plane.name == "ipmr" and config.vrfs and not has_ipmr_tables():
        raise UnsuitablePlaneError(
            "on ipmr, VRFs need a kernel with CONFIG_IP_MROUTE_MULTIPLE_TABLES"
        )
    if why := find_problem(config, plane.platform):
        raise UnsuitablePlaneError(why)


class UnsuitablePlaneError(PlaneError):
    """The plane works on this kernel, but cannot do what the settings ask."""

    def __init__(self, why: str) -> None:
        super().__init__(f'{why}: start the daemon with forwarding = "ebpf"')
        self.why = why


def _open_ebpf(
    config: Config, family: Family, vrf: Vrf | None, earlier: Mapping[Family, Kept] | None
) -> Plane:
    from pimd.forwarding.ebpf.plane import EbpfPlane

    return EbpfPlane(config.limits.routes, family, vrf, earlier)


def _open_ipmr(
    config: Config,
    find_problem: FindProblem,
    family: Family,
    vrf: Vrf | None,
    earlier: Mapping[Family, Kept] | None,
) -> Plane:
    from pimd.forwarding.ipmr.mroute import MissingFeatureError
    from pimd.forwarding.ipmr.plane import IpmrPlane

    kept = earlier.get(family) if earlier and not vrf else None
    try:
        plane = IpmrPlane(family, vrf, kept if kept and kept.plane == "ipmr" else None)
    except MissingFeatureError as missing:
        if family is IPV4 and not vrf:
            raise
        raise UnsuitablePlaneError(missing.why) from None
    try:
        check(plane, config, find_problem)
    except PlaneError:
        plane.close()
        raise
    return plane
