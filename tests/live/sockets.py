"""Test helpers: ordinary sockets and shell commands in any node of a live lab, routers included."""

import ctypes
import os
import select
import socket
import struct
import subprocess
import time
from contextlib import contextmanager

from tests.waiting import until

CLONE_NEWNET = 0x40000000
IP_ADD_SOURCE_MEMBERSHIP = 39
PORT = 6000


def shell(net, node, script):
    """Run a shell script in a node, check that it succeeds, and return its output."""
    done = net.exec(node, ["sh", "-ec", script])
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def inside(net, node):
    """Sockets that are made in this block belong to the node."""
    libc = ctypes.CDLL(None, use_errno=True)
    # A socket's descriptor is the only handle on the node's namespace that crosses to this process.
    near, far = socket.socketpair()
    script = "import os, socket; socket.send_fds(socket.socket(fileno=0), [b'x'], [os.open(%r, 0)])"
    argv = ["python3", "-Sc", script % "/proc/self/ns/net"]
    with near, far:
        subprocess.run(net.backend.command(net.plan.nodes[node], argv), stdin=far, check=True)
        (namespace,) = socket.recv_fds(near, 1, 1)[1]
    with open("/proc/thread-self/ns/net") as home:
        assert libc.setns(namespace, CLONE_NEWNET) == 0
        try:
            yield
        finally:
            assert libc.setns(home.fileno(), CLONE_NEWNET) == 0
            os.close(namespace)


def _interface(group, device):
    return struct.pack("4s4xi", socket.inet_aton(group), socket.if_nametoindex(device))


class Receiver(socket.socket):
    """A UDP socket in a node that has joined a group."""

    def __init__(self, net, node, group, device="eth0", source=None, address=None):
        """A join of one `source` names the interface by its `address`."""
        with inside(net, node):
            super().__init__(socket.AF_INET, socket.SOCK_DGRAM)
            self.bind((group, PORT))
            if source:
                request = b"".join(map(socket.inet_aton, (group, address, source)))
                self.setsockopt(socket.IPPROTO_IP, IP_ADD_SOURCE_MEMBERSHIP, request)
            else:
                request = _interface(group, device)
                self.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        self._numbers = []

    def gets(self, number, seconds):
        """Return whether this packet arrives in time. Earlier packets may still come before it."""
        deadline = time.monotonic() + seconds
        while number not in self.numbers():
            if not select.select([self], [], [], max(0, deadline - time.monotonic()))[0]:
                return False
        return True

    def numbers(self, wait=0.0):
        """Return the sequence numbers of all packets so far.

        `wait` is the time to wait for one more.
        """
        while select.select([self], [], [], wait)[0]:
            self._numbers.append(int.from_bytes(self.recv(100)))
            wait = 0.0
        return self._numbers


class Sender(socket.socket):
    """A UDP socket in a node that sends numbered packets to a group."""

    def __init__(self, net, node, group, device="eth0", source="0.0.0.0"):
        with inside(net, node):
            super().__init__(socket.AF_INET, socket.SOCK_DGRAM)
            self.bind((source, 0))
            self.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, _interface(group, device))
        self.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 16)
        self._group = group
        self.count = 0

    def send_next(self):
        self.sendto(self.count.to_bytes(4), (self._group, PORT))
        self.count += 1


def once_each(sender, receiver, count=50):
    """Send until `count` packets in a row have each arrived exactly once.

    Returns the numbers of the packets that were lost or duplicated before that.
    """

    def in_step():
        first = sender.count
        for number in range(first, first + count):
            sender.send_next()
            # Once the tree delivers, a missing packet is more likely to be late than lost.
            if not receiver.gets(number, 0.05 if number == first else 0.5):
                return False
        return [n for n in receiver.numbers(0.05) if n >= first] == list(range(first, sender.count))

    until(in_step)
    return [n for n in range(sender.count) if receiver.numbers().count(n) != 1]


def serve(net, router, device):
    """Add a device that the lab does not know to a router's configuration, and reload it."""
    path = net.show(router, "status")["config"]
    shell(net, router, f"printf '\\n[interfaces.{device}]\\n' >>{path}; pimd reload")
    net.wait(
        lambda: (device, "up") in {(r["name"], r["state"]) for r in net.show(router, "interfaces")}
    )
