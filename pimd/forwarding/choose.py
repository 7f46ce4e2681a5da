"""Chooses and opens the forwarding plane for a configuration. Only that plane is imported."""

import ctypes
import os
import sys
from collections.abc import Callable
from contextlib import suppress

from pimd.config.model import Config
from pimd.core.extension import Platform
from pimd.forwarding.plane import Plane, PlaneError

# The kernel has 32 virtual interfaces (VIFs), and Registers take one.
IPMR_INTERFACES = 31
_IPMR_PROC_FILE = "/proc/net/ip_mr_vif"  # it exists only if the kernel has multicast routing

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


def open_plane(config: Config, find_problem: FindProblem = lambda config, platform: None) -> Plane:
    """Open the configured plane. "auto" prefers ipmr if it is sufficient. Raises PlaneError."""
    if config.forwarding == "ebpf":
        return _open_ebpf(config)
    if config.forwarding == "ipmr":
        return _open_ipmr(config, find_problem)
    if not os.path.exists(_IPMR_PROC_FILE):
        return _open_ebpf(config)
    try:
        return _open_ipmr(config, find_problem)
    except _UnsuitablePlaneError as unsuitable:
        try:
            return _open_ebpf(config)
        except PlaneError as error:
            raise PlaneError(f"{unsuitable.why}, and as for ebpf, {error}") from None


def check(plane: Plane, config: Config, find_problem: FindProblem) -> None:
    """Raise PlaneError if this plane cannot do what the settings ask."""
    count = len(config.interfaces)
    if plane.name == "ipmr" and count > IPMR_INTERFACES:
        raise _UnsuitablePlaneError(
            f"ipmr forwards on at most {IPMR_INTERFACES} interfaces, not {count}"
        )
    if why := find_problem(config, plane.platform):
        raise _UnsuitablePlaneError(why)


class _UnsuitablePlaneError(PlaneError):
    """The plane works on this kernel, but cannot do what the settings ask."""

    def __init__(self, why: str) -> None:
        super().__init__(f'{why}: start the daemon with forwarding = "ebpf"')
        self.why = why


def _open_ebpf(config: Config) -> Plane:
    from pimd.forwarding.ebpf.plane import EbpfPlane

    return EbpfPlane(config.limits.routes)


def _open_ipmr(config: Config, find_problem: FindProblem) -> Plane:
    from pimd.forwarding.ipmr.plane import IpmrPlane

    plane = IpmrPlane()
    try:
        check(plane, config, find_problem)
    except PlaneError:
        plane.close()
        raise
    return plane
