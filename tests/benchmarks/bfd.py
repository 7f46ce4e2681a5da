"""BFD at 3 x 50 ms in namespaces: how soon a silent DR is replaced, and whether load fakes one."""

import socket
import sys
from statistics import median

from netns import Lab
from netns.live import frr
from pimd.forwarding.choose import available
from pimd.wire import pim
from pimd.wire.address import parse_address
from tests.benchmarks.figures import Figure
from tests.extensions.bfd.labs import office, wait_until_up
from tests.live.networks import CHANNEL, forwards, served

RUNS = 20
FRR_RUNS = 3
JOINS = 10_000
PLAIN_WATCH = 3  # seconds; without BFD, the loss goes on for the rest of the holdtime


def live():
    """A LAN's DR goes silent at 1,000 packets/s, and a burst of Joins. FRR's row needs ipmr."""
    with Lab(office(bfd={"enabled": False})) as net:
        _start_stream(net)
        lost = _silence(net, PLAIN_WATCH)
    yield Figure(f"plain PIM-SM: lost in the first {PLAIN_WATCH} s", lost, "")
    losses = _losses(office(), RUNS)
    yield Figure("BFD: lost, median", median(losses), "")
    yield Figure(f"BFD: time without packets, worst of {RUNS}", max(losses), "ms", most=300)
    if "ipmr" in available():
        lab = office()
        for router in "r2", "r3":
            lab["routers"][router]["kind"] = "frr"
        name, losses = "FRR {}.{}".format(*frr.version()), _losses(lab, FRR_RUNS, fresh=True)
        yield Figure(f"{name} with BFD: lost in the first second, median", median(losses), "")
    yield from _burst()


def _start_stream(net):
    net.join("near", CHANNEL, source="far")
    net.send("far", CHANNEL, pps=1000)
    served(net, "near")


def _silence(net, seconds):
    """Cut the DR off the LAN without a loss of carrier, and return the packets lost."""
    since = net.now
    net.link("r2", "office", loss="100%")
    net.run(seconds)
    return net.flow("near", since=since).lost


def _losses(lab, runs, fresh=False):
    """Return the loss of each run. Unless `fresh`, the runs share one lab."""
    losses = []
    while len(losses) < runs:
        with Lab(lab) as net:
            _start_stream(net)
            for _ in range(1 if fresh else runs):
                net.link("r2", "office", loss="0%")
                wait_until_up(net, 4, "r2", "r3")
                net.wait(lambda: forwards(net, "r2", "office"), "30s")
                net.wait(lambda: not forwards(net, "r3", "office"), "30s")
                served(net, "near")
                losses.append(_silence(net, 1))
    return losses


def _burst():
    """r3's address sends the Joins to r2, which passes them on to r1."""
    with Lab(office(), record=False) as net:
        wait_until_up(net, 6, "r1", "r2", "r3")
        ends = net.address("r3", "office"), net.address("r2", "office"), net.address("far")
        net.exec("r3", [sys.executable, "-m", __name__, *ends], check=True)
        for router in "r2", "r1":
            net.wait(lambda router=router: len(net.forwarding(router)) >= JOINS, "120s")
        joined = len(net.show("r1", "routes"))  # this keeps the daemon busy too
        net.run("1s")
        rows = [row for router in ("r1", "r2", "r3") for row in net.show(router, "bfd")]
    yield Figure("burst: routes at the first hop", joined, "", least=JOINS)
    steady = sum(row["state"] == "up" and not row["failures"] for row in rows)
    yield Figure("burst: sessions that never failed, of 6", steady, "", least=6)


def _send_joins(sender, upstream, source):
    first, joins = parse_address("232.1.0.0"), (pim.Source(parse_address(source)),)
    sets = [pim.GroupSet(first + number, joins) for number in range(JOINS)]
    messages = list(map(pim.encode, pim.join_prunes(parse_address(upstream), 210, sets, 1500)))
    with socket.socket(socket.AF_INET, socket.SOCK_RAW, pim.PROTOCOL) as raw:
        raw.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(sender))
        raw.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        for message in messages:
            raw.sendto(message, ("224.0.0.13", 0))


if __name__ == "__main__":
    _send_joins(*sys.argv[1:])
