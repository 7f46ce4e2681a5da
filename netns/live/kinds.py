"""Selects the driver, which configures, starts and queries a PIM daemon, by a router's `kind`."""

from netns.live.daemon import Daemon
from netns.live.driver import Driver
from netns.live.frr_pim import Frr
from netns.live.troglobit import Troglobit
from netns.topology.plan import Node

_DRIVERS: dict[str, Driver] = {"pimd": Daemon(), "frr": Frr(), "troglobit": Troglobit()}


def driver_for(router: Node) -> Driver:
    return _DRIVERS[router.kind]
