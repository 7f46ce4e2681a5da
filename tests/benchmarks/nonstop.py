"""The packets that are lost when a daemon is killed or restarted, at 1,000 packets a second."""

from netns import Lab
from pimd.forwarding.choose import available
from tests.benchmarks.figures import Figure
from tests.extensions.nonstop.labs import GROUP, ROLES, faults, has_relearnt, line, oifs

PPS = 1000
DOWN = "1s"  # from a kill to the start of the next daemon
IGMP = {"query_response_interval": "1s"}


def live():
    """Kill and restart each router of a stream, with nonstop forwarding and without it."""
    plane = available()[0]
    for enabled in True, False:
        name = f"{plane}, {'nonstop' if enabled else 'plain'}"
        with Lab(line(plane, enabled=enabled, igmp=IGMP)) as net:
            _start(net)
            for router in ROLES:
                yield from _restarts(net, router, name, enabled)
            if enabled:
                yield Figure(f"{name}: member that left is pruned after", _prune_time(net), "s")
    if plane == "ipmr":  # FRR needs the kernel's multicast routing
        yield from with_frr()


def with_frr():
    for name, frr in ("FRR", ["transit"]), ("nonstop between FRR routers", ["rp", "last"]):
        lab = line()
        config = lab.pop("config")
        lab["routers"] = {r: {"kind": "frr"} if r in frr else {"config": config} for r in ROLES}
        with Lab(lab) as net:
            _start(net)
            yield from _restarts(net, "transit", name, "transit" not in frr)


def _start(net):
    net.join("rcv", GROUP)
    net.send("src", GROUP, pps=PPS)
    net.wait(lambda: _arrives(net), "90s")
    net.run("4s")  # the RP's change from Registers to native forwarding


def _arrives(net):
    since = net.now
    net.run("500ms")
    return faults(net, since)[0] == 0


def _restarts(net, router, name, nonstop):
    for how in "kill", "restart":
        since = net.now
        if how == "kill":
            net.kill(router)
            net.run(DOWN)
        net.restart(router)
        while nonstop and not has_relearnt(net, router):
            net.run("500ms")
        net.wait(lambda: _arrives(net), "120s")
        lost, duplicates = faults(net, since)
        target = {"most": 0} if nonstop else {}
        yield Figure(f"{name}: {how} {router}, lost", lost, "", **target)
        if duplicates:
            yield Figure(f"{name}: {how} {router}, duplicates", duplicates, "", **target)


def _prune_time(net):
    net.kill("last")
    net.leave("rcv", GROUP)
    net.run("2s")  # the host's repeated Leave must be over
    net.restart("last")
    since = net.now
    net.wait(lambda: not any(oifs(net, router) for router in ROLES), "30s")
    return net.now - since
