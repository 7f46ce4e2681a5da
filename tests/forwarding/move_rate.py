"""Measures the packet rates at which a move on ipmr loses and doubles nothing.

    scripts/guest python -m tests.forwarding.move_rate 1000 2000 4000

For each rate, a second process sends one second of 320-byte packets on two paths, one of which is
30 ms slower. The flow moves once to the faster path and once to the slower.
"""

import os
import select
import socket
import sys
import time

from pimd.forwarding.plane import PlaneError
from tests.forwarding.rig import Rig, run, udp

MOVE_AT, PRUNE_AT = 0.2, 0.7  # seconds after the first packet; `recovery.hold` lies between them
SO_RCVBUFFORCE = 33


def send(rig, packets, rate, start):
    """Send on the old path until it is pruned, and on the new path from the start of the move."""
    for number, packet in enumerate(packets):
        due = number / rate
        if (early := start + due - time.monotonic()) > 0:
            time.sleep(early)
        if due < PRUNE_AT:
            rig.send(1, packet)
        if due > MOVE_AT:
            rig.send(0, packet)


def measure(rate, slower_wire):
    """Return the rate that the sender reached, the lost and duplicate packets, and any warning."""
    with Rig("ipmr", 3) as rig:
        rig.start().set(1, [2], once=True)
        run(f"tc qdisc add dev w{slower_wire} root netem delay 30ms limit 100000")
        for tap in rig._far:
            tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**28)
        packets = [udp(number, size=320) for number in range(rate)]
        start = time.monotonic() + 0.2
        sender = os.fork()
        if not sender:
            send(rig, packets, rate, start)
            os._exit(0)
        time.sleep(max(0, start + MOVE_AT - 0.05 - time.monotonic()))
        rig.set(0, [2], old=(1, [2]), once=True)
        while not os.waitpid(sender, os.WNOHANG)[0]:
            if select.select([rig.plane], [], [], 0.02)[0]:
                rig.plane.upcalls()
        reached = round(rate / (time.monotonic() - start))
        time.sleep(0.1)
        rig.plane.upcalls()
        rig.set(0, [2], once=True)
        numbers, warning = rig.numbers()[2], ""
        try:
            rig.plane.tick()
        except PlaneError as error:
            warning = str(error)
        return reached, rate - len(set(numbers)), len(numbers) - len(set(numbers)), warning


if __name__ == "__main__":
    print("rate", "new path", "reached", "lost", "duplicates", "warning", sep="\t")
    for asked in map(int, sys.argv[1:]):
        for name, wire in ("faster", 1), ("slower", 0):
            print(asked, name, *measure(asked, wire), sep="\t", flush=True)
