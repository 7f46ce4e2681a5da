"""Which plane a configuration gets on this kernel. Only the chosen one is imported."""

import ctypes
import os
import sys
from contextlib import suppress

from pimd.config.model import Config
from pimd.forwarding.plane import Plane, PlaneError

IPMR_INTERFACES = 31  # the kernel has 32 VIFs, and Registers take one


def available() -> list[str]:
    """The planes that this machine has the parts for, whatever our privileges."""
    planes = ["ipmr"] if os.path.exists("/proc/net/ip_mr_vif") else []
    with suppress(OSError):
        ctypes.CDLL("libbpf.so.1")
        planes += ["ebpf"] if sys.byteorder == "little" else []
    return planes


def open_plane(config: Config) -> Plane:
    """Raises PlaneError."""
    if config.forwarding == "ebpf":
        return _open_ebpf(config)
    if config.forwarding == "ipmr":
        return _open_ipmr(config)
    if not os.path.exists("/proc/net/ip_mr_vif"):
        return _open_ebpf(config)
    try:
        return _open_ipmr(config)
    except _UnfitError as unfit:
        try:
            return _open_ebpf(config)
        except PlaneError as error:
            raise PlaneError(f"{unfit.why}, and as for ebpf, {error}") from None


def check(plane: Plane, config: Config) -> None:
    """Raise PlaneError if this plane cannot do what the settings ask."""
    count, scheme = len(config.interfaces), config.recovery.scheme
    if plane.name == "ipmr" and count > IPMR_INTERFACES:
        raise _UnfitError(f"ipmr forwards on at most {IPMR_INTERFACES} interfaces, not {count}")
    if scheme != "auto" and scheme not in plane.schemes:
        lack = (
            "cannot recognise a packet's second copy"
            if scheme == "complete"
            else "has no second table in this kernel (CONFIG_IP_MROUTE_MULTIPLE_TABLES)"
        )
        raise _UnfitError(f'ipmr {lack}, which recovery.scheme = "{scheme}" needs')


class _UnfitError(PlaneError):
    def __init__(self, why: str) -> None:
        super().__init__(f'{why}: start the daemon with forwarding = "ebpf"')
        self.why = why


def _open_ebpf(config: Config) -> Plane:
    from pimd.forwarding.ebpf.plane import EbpfPlane

    return EbpfPlane(config.limits.routes)


def _open_ipmr(config: Config) -> Plane:
    from pimd.forwarding.ipmr.plane import IpmrPlane

    plane = IpmrPlane()
    try:
        check(plane, config)
    except PlaneError:
        plane.close()
        raise
    return plane
