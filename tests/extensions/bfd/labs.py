"""The network of BFD's tests and benchmark."""


def office(interval="50ms", multiplier=3, **config):
    """r2 is the DR of the LAN `office`, and r3 can replace it. Both are neighbours of the RP r1."""
    timers = {"transmit_interval": interval, "receive_interval": interval, "multiplier": multiplier}
    return {
        "routers": {
            "r1": {},
            "r2": {"config": {"interfaces": {"office": {"dr_priority": 10}}}},
            "r3": {},
        },
        "hosts": {"far": "r1", "near": "office"},
        # r2 has the higher address on the LAN, so it wins the Assert when it returns.
        "links": [["r1", "r2"], ["r1", "r3"], {"between": ["r3", "r2"], "name": "office"}],
        "rp": "r1",
        "routing": {"convergence": "500ms"},
        "config": {"bfd": {"enabled": True, **timers}, **config},
    }


def states(net, *routers):
    return [row["state"] for router in routers for row in net.show(router, "bfd")]


def wait_until_up(net, count, *routers):
    net.wait(lambda: states(net, *routers) == count * ["up"], "60s")
