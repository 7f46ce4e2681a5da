"""Which tests can run on this machine. In CI, one that should run and cannot is a failure."""

import os
import re
import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.configuration import set_hypothesis_home_dir

from pimd.forwarding.choose import available

set_hypothesis_home_dir(os.path.join(tempfile.gettempdir(), f"pimd-hypothesis-{os.getuid()}"))
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# A shell's background job ignores Ctrl-C, and so would the programs that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Random faults, experiments, and tests that start other programs.
SLOW = (
    "tests/chaos/test_chaos.py",
    "tests/cli/test_decode_tshark.py",
    "tests/extensions/interdomain/test_trees.py",
    "tests/extensions/qos/test_hostile.py",
    "tests/extensions/qos/test_storms.py",
    "tests/extensions/relocation/test_relocation.py",
    "tests/extensions/test_independence.py",
    "tests/netns/cli/test_experiment.py",
    "tests/netns/experiments/",
    "tests/netns/report/",
    "tests/netns/test_examples.py",
    "tests/test_install.py",
    "tests/wire/test_descriptions.py",
)
# Tests that run only if PIMD_TEST_LONG is set, so that the suite ends within 25 minutes. Each is a
# pattern of test ids. Most repeat, in a slow guest or at a larger size, what another test checks.
LONG = (
    r"test_recovery.py::test_on_ipmr_a_second_table",
    r"live/test_trust.py::test_misbehaving_hosts.*ipmr",
    r"live/test_(links|local_programs|real_networks).py::.*\bipmr\b",
    r"live/daemon/test_(addresses|commands).py::.*\bipmr\b",
    r"live/(test_ipv6|daemon/test_vrfs).py::test_(?!without_several).*\bipmr\b",
    r"live/daemon/test_bfd.py::test_a_vrf",
    r"live/test_large.py::.*Ulaknet",
    r"relocation/test_live.py::test_a_receiver_behind_frr.*after",
    r"chaos/test_chaos.py::.*every_extension_on\[(33|203|220|241|287|289|317)\]",
)


@pytest.fixture(
    params=[
        pytest.param("ebpf", marks=pytest.mark.live),
        pytest.param("ipmr", marks=pytest.mark.ipmr),
    ]
)
def plane(request):
    """Each forwarding plane's name in turn."""
    return request.param


@pytest.fixture
def state(monkeypatch):
    """The test's labs are recorded apart from any others on this machine."""
    from netns.live import backend  # only Linux can import it

    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        monkeypatch.setenv("PIMLAB_STATE", folder)
        yield Path(folder)
        for listing in backend.labs():
            backend.down(listing.name)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(("tests/netns/", "tests/test_install.py")):
            item.add_marker(pytest.mark.late)
        if item.nodeid.startswith(SLOW):
            item.add_marker(pytest.mark.slow)
        if not os.environ.get("PIMD_TEST_LONG") and re.search("|".join(LONG), item.nodeid):
            item.add_marker(pytest.mark.skip(reason="runs only with PIMD_TEST_LONG=1"))
        if item.get_closest_marker("interop") or item.get_closest_marker("tables"):
            item.add_marker(pytest.mark.ipmr)
        if item.get_closest_marker("ipmr"):
            item.add_marker(pytest.mark.live)


def pytest_runtest_setup(item):
    stop = pytest.fail if os.environ.get("CI") else pytest.skip
    if item.get_closest_marker("live") and os.geteuid() != 0:
        stop("needs root")
    if item.get_closest_marker("ipmr") and "ipmr" not in available():
        stop("this kernel has no multicast routing: use scripts/guest")
