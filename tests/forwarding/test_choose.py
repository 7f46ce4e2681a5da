"""The choice of a plane, and the errors when the chosen one cannot be used."""

import pytest

from pimd.config.extended import config_type
from pimd.config.model import Config, InterfaceConfig
from pimd.core.extension import Platform
from pimd.extensions.recovery.settings import RecoverySettings
from pimd.extensions.registry import plane_problem
from pimd.forwarding.choose import available, open_plane
from pimd.forwarding.plane import PlaneError
from tests.forwarding.rig import G, namespace, run

MANY = {"interfaces": {f"eth{n}": InterfaceConfig() for n in range(32)}}
COMPLETE = {"recovery": RecoverySettings(scheme="complete")}


def chosen(**settings):
    with namespace():
        plane = open_plane(config_type()(**settings), plane_problem)
        plane.close()
    return plane.name


@pytest.mark.ipmr
@pytest.mark.parametrize(("settings", "name"), [({}, "ipmr"), (MANY, "ebpf"), (COMPLETE, "ipmr")])
def test_auto_takes_ipmr_if_that_can_do_the_job(settings, name):
    assert chosen(**settings) == name


@pytest.mark.ipmr
def test_ipmr_by_name_is_refused_with_the_reason():
    with pytest.raises(PlaneError, match=r'at most 31 interfaces, not 32.*forwarding = "ebpf"'):
        chosen(forwarding="ipmr", **MANY)


def test_a_scheme_that_the_kernel_cannot_run_is_refused_with_the_missing_modules():
    config = config_type()(**COMPLETE)
    assert "act_skbedit" in plane_problem(config, Platform("ipmr", deduplicate=False))


@pytest.mark.live
@pytest.mark.skipif("ipmr" in available(), reason="this kernel has multicast routing")
def test_without_ipmr_auto_takes_ebpf_and_the_name_is_refused():
    assert chosen() == "ebpf"
    with pytest.raises(PlaneError, match="no multicast routing"):
        chosen(forwarding="ipmr")


@pytest.mark.ipmr
@pytest.mark.parametrize("plane", ["ipmr"])
def test_ip_mroute_shows_the_entries_and_a_second_router_is_refused(rig):
    rig.set(0, [1, 2], group=G)
    assert "(10.9.0.9,239.1.1.1) Iif: r0 Oifs: r1 r2 " in " ".join(run("ip mroute").split())
    with pytest.raises(PlaneError, match="another multicast router"):
        open_plane(Config())
