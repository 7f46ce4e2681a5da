"""What ipmr does if a kernel module is missing, or if somebody removes its filters."""

import errno
import os

import pytest

from pimd.core.io import Inject
from pimd.forwarding.ipmr import devices
from pimd.forwarding.plane import PlaneError
from tests.forwarding.rig import Rig, run, udp

pytestmark = pytest.mark.ipmr


def refuse(*_):
    raise OSError(errno.EOPNOTSUPP, os.strerror(errno.EOPNOTSUPP))


def test_without_veth_a_packet_for_local_sockets_stays_off_that_link(monkeypatch):
    monkeypatch.setattr(devices, "add_veth", refuse)
    with Rig("ipmr", 2) as rig:
        rig.start().set(0, [1])
        rig.plane.inject(Inject(udp(1), frozenset(rig.index), local_only=rig.index[0]))
        assert rig.numbers() == {1: [1]}
        with pytest.raises(PlaneError, match="get past the firewall"):
            rig.plane.tick()


def test_a_failed_injection_is_logged_and_restores_the_filters():
    with Rig("ipmr", 3) as rig:
        rig.start().set(0, [1])
        run("tc qdisc del dev r0 clsact")
        to_another_wire = Inject(udp(1), frozenset([rig.index[2]]))
        rig.plane.inject(to_another_wire)
        with pytest.raises(PlaneError, match="forwards itself was lost"):
            rig.plane.tick()
        rig.plane.inject(to_another_wire)
        assert rig.numbers() == {2: [1]}
