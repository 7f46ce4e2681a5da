"""Reads the pcapng of a lab. Starting tshark or scapy would take many seconds in a guest."""

import struct
from collections import defaultdict


def frames(data):
    """Each link's name, and its frames with their times. A cut-off last block is left out."""
    names, found, offset = [], defaultdict(list), 0
    while offset + 8 <= len(data):
        kind, length = struct.unpack_from("<II", data, offset)
        body = data[offset + 8 : offset + length - 4]
        offset += length
        if offset > len(data):
            break
        if kind == 1:
            names.append(body[12 : 12 + struct.unpack_from("<H", body, 10)[0]].decode())
            found[names[-1]] = []
        elif kind == 6:
            link, high, low, size = struct.unpack_from("<4I", body)
            found[names[link]].append(((high << 32 | low) / 1e9, body[20 : 20 + size]))
    return dict(found)


def datagrams(link):
    """The IP packets that hold UDP, of one link's frames."""
    return [frame[14:] for _, frame in link if frame[12:14] == b"\x08\x00" and frame[23] == 17]


def has_good_checksum(packet):
    udp = packet[20:]
    covered = packet[12:20] + struct.pack("!HH", 17, len(udp)) + udp + bytes(len(udp) % 2)
    return int.from_bytes(covered) % 0xFFFF == 0
