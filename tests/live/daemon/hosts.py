"""Helpers that send IGMP messages to the daemon, as hosts on its links would."""

from pimd.wire import igmp, ip
from pimd.wire.address import parse_address

A = parse_address


def packet(message, sender="10.0.1.9", to="224.0.0.22", ttl=1):
    return ip.encode(ip.Packet(A(sender), A(to), igmp.PROTOCOL, ttl, 0, igmp.encode(message)))


def report(group, *sources, kind=None):
    kind = kind or (igmp.RecordType.ALLOW if sources else igmp.RecordType.TO_EX)
    return igmp.Report((igmp.Record(kind, group, sources),))


def handled(pimd, wire, *packets, mac=None):
    """Send the packets, and wait until the daemon has read them: a bad one follows, and counts."""

    def count():
        return pimd.show("counters")["dropped"].get("truncated", 0)

    before = count()
    pimd.rig.send(wire, *packets, mac=mac)
    pimd.rig.send(wire, _packet_of_one_byte(wire))
    pimd.until(lambda: count() > before)


def _packet_of_one_byte(wire):
    sender = A(f"10.0.{wire}.9")
    return ip.encode(ip.Packet(sender, A("224.0.0.22"), igmp.PROTOCOL, 1, 0, b"\x16"))
