"""Small labs for the simulator's tests."""

GROUP = "239.1.1.1"
SSM = "232.1.1.1"


def pair(**link):
    """src - r1 - r2 - rcv, with r1 as the RP."""
    return {
        "routers": ["r1", "r2"],
        "hosts": {"src": "r1", "rcv": "r2"},
        "links": [{"between": ["r1", "r2"], **link}],
        "rp": "r1",
    }


def line(**link):
    """src - r1 - r2 - r3 - rcv, with r3 as the RP, so that Registers cross r2."""
    return {
        "routers": ["r1", "r2", "r3"],
        "hosts": {"src": "r1", "rcv": "r3"},
        "links": [
            {"between": ends, "delay": "5ms", **link} for ends in (["r1", "r2"], ["r2", "r3"])
        ],
        "rp": "r3",
    }


def joined(sim, lab, **options):
    net = sim(lab, **options)
    net.join("rcv", GROUP)
    net.run("2s")
    return net
