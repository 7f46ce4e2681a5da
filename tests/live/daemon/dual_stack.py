"""Plays the hosts and routers of both address families on the rig's wires."""

import json
import socket
from contextlib import suppress
from pathlib import Path

from pimd.host.client import request
from pimd.wire import checksum, igmp, ip, membership, pim
from pimd.wire.address import IPV4, family_of, is_multicast, parse_address
from tests.forwarding.rig import SENDER_MAC, run

A = parse_address
ETHERTYPES = {4: b"\x08\x00", 6: b"\x86\xdd"}
PEER_MAC = SENDER_MAC.hex(":")


def sysctl(device, setting, value):
    Path("/proc/sys/net/ipv6/conf", device, setting).write_text(str(value))


def batch(text):
    run("ip -batch -", text + "\n")


def udp(source, group, text, size=100):
    source, group = A(source), A(group)
    body = text.encode().ljust(size - family_of(group).header_size - 8)
    datagram = b"\x13\x88\x13\x88" + (8 + len(body)).to_bytes(2) + b"\0\0" + body
    pseudo = checksum.pseudo_header(source, group, 17, len(datagram))
    return ip.encode(ip.Packet(source, group, 17, 8, payload=checksum.fill(datagram, 6, pseudo)))


def events(pimd, name, **selection):
    return [row for row in request(pimd.socket, "events", **selection) if row["event"] == name]


def show(pimd, topic, *fields, **selection):
    rows = request(pimd.socket, "show", topic=topic, **selection)
    return [tuple(row[field] for field in fields) for row in rows]


class Wire:
    """The far end of one of the router's interfaces. The router's link-local address is fe80::1."""

    def __init__(self, rig, number):
        self.name = f"r{number}"
        sysctl(f"w{number}", "disable_ipv6", 1)
        sysctl(self.name, "disable_ipv6", 0)
        sysctl(self.name, "addr_gen_mode", 1)
        sysctl(self.name, "accept_dad", 0)
        run(f"ip -6 address flush dev {self.name}")
        run(f"ip address add fe80::1/64 dev {self.name} nodad")
        (link,) = json.loads(run(f"ip -json link show dev {self.name}"))
        self._router_mac = bytes.fromhex(link["address"].replace(":", ""))
        self._tap = rig.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
        self._tap.bind((f"w{number}", 3))
        self._tap.setblocking(False)
        self._packets = []

    def send(self, packet):
        destination, mac = ip.addresses(packet)[1], self._router_mac
        if is_multicast(destination) and family_of(destination) is IPV4:
            mac = b"\x01\x00\x5e" + (destination & 0x7FFFFF).to_bytes(3)
        elif is_multicast(destination):
            mac = b"\x33\x33" + packet[36:40]
        self._tap.send(mac + SENDER_MAC + ETHERTYPES[packet[0] >> 4] + packet)

    def pim(self, sender, message, to=None):
        sender = A(sender)
        destination, ttl = (A(to), 64) if to else (family_of(sender).all_pim_routers, 1)
        payload = pim.encode(message, sender, destination)
        packet = ip.encode(ip.Packet(sender, destination, pim.PROTOCOL, ttl, 0, payload))
        for piece in ip.fragment_at_source(packet, 1500, 7):
            self.send(piece)

    def hello(self, sender):
        self.pim(sender, pim.Hello(holdtime=600, dr_priority=0))

    def report(self, sender, message, to=None, router_alert=True):
        sender = A(sender)
        family = family_of(sender)
        destination = A(to) if to else family.report_routers
        payload = membership.encode(message, sender, destination)
        protocol = membership.protocol(family)
        self.send(ip.encode(ip.Packet(sender, destination, protocol, 1, 0, payload, router_alert)))

    def join(self, sender, group):
        self.report(sender, igmp.Report((igmp.Record(igmp.RecordType.TO_EX, A(group), ()),)))

    def packets(self):
        """Return all IP packets that the router has sent on this wire so far."""
        with suppress(BlockingIOError):
            while True:
                frame, (_, _, kind, _, _) = self._tap.recvfrom(70000)
                if kind != socket.PACKET_OUTGOING and frame[12:14] in ETHERTYPES.values():
                    self._packets.append(frame[14:])
        return self._packets

    def texts(self):
        """Return the texts of the UDP packets that the router has sent."""
        data = (ip.decode(p) for p in self.packets() if ip.header(p).protocol == 17)
        return [packet.payload[8:].decode().strip() for packet in data]

    def messages(self, kind):
        """Return each PIM message of this class, reassembled, with its last packet's header."""
        found, payload = [], b""
        for packet in self.packets():
            head = ip.header(packet)
            if head.protocol == pim.PROTOCOL:
                payload = payload[: head.offset] + packet[head.size : head.length]
                if not head.more_fragments:
                    found.append((head, pim.decode(payload, head.source, head.destination)))
        return [(head, message) for head, message in found if isinstance(message, kind)]
