"""Wrappers for Linux system calls and socket options, most of which Python 3.11 lacks.

This module imports little, because every `pimlab exec` loads it.
"""

import ctypes
import fcntl
import os
import select
import signal
import socket
import struct
import time
from contextlib import suppress
from pathlib import Path

# The kinds of namespace: CLONE_NEWNS, CLONE_NEWUSER, CLONE_NEWPID and CLONE_NEWNET.
MOUNT, USER, PID, NET = 0x20000, 0x10000000, 0x20000000, 0x40000000

_MS_BIND, _MS_REC, _MS_SLAVE = 0x1000, 0x4000, 0x80000
_NO_SUID_DEV_EXEC = 0xE  # MS_NOSUID | MS_NODEV | MS_NOEXEC
_PR_SET_PDEATHSIG, _PR_SET_TIMERSLACK = 1, 29
_SIOCETHTOOL, _ETHTOOL_STXCSUM = 0x8946, 0x17
_TUNSETIFF, _TUNSETPERSIST, _TUNSETIFINDEX, _IFF_TUN = 0x400454CA, 0x400454CB, 0x400454DA, 1
_MRT_INIT = 200
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 32, 33, 35
_SOCKET_BUFFER_BYTES = 32 << 20
_TIMESPEC = struct.Struct("@ll")
_ANCILLARY_BYTES = 64  # enough for the control message with a timestamp
# Seconds. If it takes longer than this to read the clocks, the process was preempted.
_MAX_CLOCK_READING_TIME = 1e-4

SOL_PACKET = 263
LARGEST_FRAME = 65535 + 64  # the largest IP packet, with room for the headers before it

_libc = ctypes.CDLL(None, use_errno=True)


def unshare(kinds: int) -> None:
    _check(_libc.unshare(kinds))


def setns(namespace: int, kind: int) -> None:
    _check(_libc.setns(namespace, kind))


def open_namespace(name: str) -> int:
    """Open one of this thread's namespaces, such as "net", and return the descriptor."""
    return os.open(f"/proc/thread-self/ns/{name}", os.O_RDONLY)


def become_root_of_new_user_namespace() -> None:
    user, group = os.geteuid(), os.getegid()
    unshare(USER)
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"0 {user} 1")
    Path("/proc/self/gid_map").write_text(f"0 {group} 1")


def unshare_mounts() -> None:
    """Enter a new mount namespace, with a /proc and /sys that show this process's namespaces."""
    unshare(MOUNT)
    _mount("none", "/", None, _MS_REC | _MS_SLAVE)
    for kind, target in ("proc", "/proc"), ("sysfs", "/sys"):
        with suppress(OSError):  # a container may forbid this; the existing mount is enough
            _mount(kind, target, kind, _NO_SUID_DEV_EXEC)


def bind(source: str, target: str) -> None:
    """Make a recursive bind mount."""
    _mount(source, target, None, _MS_BIND | _MS_REC)


def die_with_parent() -> None:
    """Make the kernel send SIGKILL to this process when its parent exits."""
    _check(_libc.prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL), 0, 0, 0))


def raise_priority(nice: int = -20) -> None:
    """Make this process's timers precise and, if permitted, give it this nice value."""
    _check(_libc.prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(1), 0, 0, 0))
    with suppress(PermissionError):
        os.setpriority(os.PRIO_PROCESS, 0, nice)


def has_ended(pidfd: int, timeout: float) -> bool:
    """Wait up to `timeout` seconds for a pidfd's process to exit, and return whether it did."""
    poll = select.poll()
    poll.register(pidfd, select.POLLIN)
    return bool(poll.poll(timeout * 1000))


def set_sysctl(name: str, value: int) -> None:
    """Set a sysctl in this thread's network namespace.

    `name` is a path below /proc/sys/net. It is ignored if this kernel lacks it.
    """
    with suppress(FileNotFoundError):
        descriptor = os.open(f"/proc/sys/net/{name}", os.O_WRONLY)
        try:
            os.write(descriptor, b"%d" % value)
        finally:
            os.close(descriptor)


def stop_checksum_offload(device: str) -> None:
    """Turn off TX checksum offload, so that packets leave with complete checksums."""
    request = ctypes.create_string_buffer(struct.pack("II", _ETHTOOL_STXCSUM, 0))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        ifreq = struct.pack("16sP16x", device.encode(), ctypes.addressof(request))
        fcntl.ioctl(sock, _SIOCETHTOOL, ifreq)


def add_tun(name: str, index: int) -> None:
    """Create a persistent tun device with this interface index, in this thread's network namespace.

    No process keeps the device open, so nothing reads its packets. It only serves to hold an
    address on a point-to-point device.
    """
    with open("/dev/net/tun", "r+b", buffering=0) as tun:
        fcntl.ioctl(tun, _TUNSETIFINDEX, struct.pack("I", index))
        fcntl.ioctl(tun, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN))
        fcntl.ioctl(tun, _TUNSETPERSIST, 1)


def has_multicast_routing() -> bool:
    """Return whether the kernel has ipmr.

    Call this only in a lab's namespace, because it briefly takes the multicast routing socket.
    """
    with socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_IGMP) as sock:
        try:
            sock.setsockopt(socket.IPPROTO_IP, _MRT_INIT, 1)
        except OSError:
            return False
    return True


def has_ipv6() -> bool:
    return os.path.exists("/proc/thread-self/net/if_inet6")


def has_ipv6_multicast_routing() -> bool:
    """Return whether the kernel has ip6mr."""
    return os.path.exists("/proc/thread-self/net/ip6_mr_cache")


def enlarge_buffers(sock: socket.socket) -> None:
    """Enlarge a socket's buffers for bursts. In a user namespace, the system's limit applies."""
    for force_option, plain_option in (
        (_SO_RCVBUFFORCE, socket.SO_RCVBUF),
        (_SO_SNDBUFFORCE, socket.SO_SNDBUF),
    ):
        try:
            sock.setsockopt(socket.SOL_SOCKET, force_option, _SOCKET_BUFFER_BYTES)
        except PermissionError:
            sock.setsockopt(socket.SOL_SOCKET, plain_option, _SOCKET_BUFFER_BYTES)


def stamp_arrivals(sock: socket.socket) -> None:
    """Make the kernel timestamp the packets that a socket receives, for `receive_stamped`."""
    sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)


def receive_stamped(sock: socket.socket) -> tuple[bytes, str, float]:
    """Return a packet, its origin, and the kernel's wall-clock timestamp.

    The origin is the source address for an IP socket, and the device's name for a packet socket.
    """
    data, ancillary, _, origin = sock.recvmsg(LARGEST_FRAME, _ANCILLARY_BYTES)
    _level, _type, timespec = ancillary[0]
    seconds, nanoseconds = _TIMESPEC.unpack(timespec)
    return data, origin[0], seconds + nanoseconds * 1e-9


def to_monotonic(timestamp: float) -> float:
    """Convert a recent wall-clock time to the monotonic clock."""
    return min(timestamp + monotonic_offset(), time.monotonic())


def monotonic_offset() -> float:
    """Return the monotonic clock's time minus the wall clock's."""
    while True:
        before, wall, after = time.monotonic(), time.time(), time.monotonic()
        if after - before < _MAX_CLOCK_READING_TIME:
            return after - wall


def _mount(source: str, target: str, kind: str | None, flags: int) -> None:
    paths = os.fsencode(source), os.fsencode(target)
    _check(_libc.mount(*paths, kind and kind.encode(), ctypes.c_ulong(flags), None))


def _check(result: int) -> None:
    """Raise OSError if a C library call has failed."""
    if result:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
