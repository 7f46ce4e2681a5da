"""A host in a lab that sends what the test gives it. As a program, this file is the sender."""

import json
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress


def send(net, host, packets):
    """Send whole IP packets, whatever their source addresses."""
    text = json.dumps([packet.hex() for packet in packets])
    net.exec(host, [sys.executable, "-S", __file__], input=text, check=True, timeout=120)


@contextmanager
def connection(net, host, source, address, port, data):
    """A TCP connection that sends the data, and stays open until the block ends."""
    argv = [sys.executable, "-S", __file__, source, address, str(port), data.hex()]
    command = net.backend.command(net.plan.nodes[host], argv)
    with subprocess.Popen(command, stdin=subprocess.PIPE):
        yield


def _send_packets():
    with socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw:
        raw.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        for packet in map(bytes.fromhex, json.load(sys.stdin)):
            raw.sendto(packet, (socket.inet_ntoa(packet[16:20]), 0))


def _connect(source, address, port, data):
    with socket.create_connection((address, int(port)), 20, (source, 0)) as stream:
        with suppress(ConnectionError):  # the router may have refused us already
            stream.sendall(bytes.fromhex(data))
        sys.stdin.read()


if __name__ == "__main__":
    _connect(*sys.argv[1:]) if sys.argv[1:] else _send_packets()
