"""Two mechanisms on one group, as docs/mechanisms.md has it. Chaos tries all at once."""

import subprocess
import sys

import pytest

from netns import LabError
from pimd.config.errors import InputError
from pimd.config.file import load_config
from tests.extensions.qos.labs import A, booked, example, network, until
from tests.extensions.switching.labs import GROUP, SHORT, join_and_send, outcome, wide_shortcut

LINKCAST = '[linkcast]\ngroups = ["232.1.0.0/16"]\n'
REQUEST = '[qos]\nenabled = true\nrequests = [{group = "232.1.1.1", rate = "1mbit"}]\n'


def test_no_switch_takes_a_flow_off_its_reserved_path(sim):
    lab = wide_shortcut()
    lab["links"][2]["delay"] = "50ms"
    lab["config"]["qos"] = {"enabled": True}
    net = sim(lab)
    join_and_send(net, near={"max_delay": "40ms"}, far={"reserve": "1mbit"})
    assert outcome(net, "n") == "others-on-spt"
    assert net.flow("far").path == [*SHORT, "f"]
    assert booked(net) == {"first>sp": 1, "sp>f": 1}


def test_a_switch_is_denied_if_the_rp_moves_meanwhile_and_granted_the_next_time(sim):
    lab = wide_shortcut()
    lab["routers"].append("other")
    lab["links"] += [{"between": ["other", end], "delay": "14ms"} for end in ("first", "sp")]
    del lab["rp"]
    lab["config"]["rp"] = [{"address": "rp"}]
    net = sim(lab)
    join_and_send(net, near={"max_delay": "20ms"})
    net.wait(lambda: net.events("n", "switch-request"))
    net.run("300ms")
    for router in lab["routers"]:
        net.configure(router, rp=[{"address": "other"}])
    assert [outcome(net, "n", number) for number in (1, 2)] == ["no-measurement", "source"]


def test_a_reserved_path_stays_while_the_rp_moves(sim):
    lab = example("relocation", steps=[], expect=[])
    lab["config"]["qos"] = {"enabled": True}
    net = sim(lab)
    net.join("bob", GROUP, reserve="1mbit")
    net.run("500ms")
    net.send("camera", GROUP, pps=200)
    until(net, "reserved", "side", GROUP)
    before, told = net.rp(GROUP), len(net.events("side", "reservation"))
    net.join("alice", GROUP)
    net.run("30s")
    assert net.rp(GROUP) != before
    assert len(net.events("side", "reservation")) == told
    assert (net.flow("bob").lost, net.flow("bob").duplicates) == (0, 0)


def test_a_reserved_path_wins_a_lan_from_a_shorter_unicast_route(sim):
    links = {"first-thin": 1, "first-via": 10, "via-wide": 10, "thin-last": 10}
    lab = network(links, {"src": "first", "far": "last", "near": None})
    lab["links"][-1]["between"] = ["thin", "last", "wide", "near"]
    net = sim(lab)
    net.join("far", A, "src")
    net.join("near", A, "src", reserve="4mbit")
    net.send("src", A, pps=10)
    net.run("5s")
    assert net.flow("near").path == ["first", "via", "wide"]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        (LINKCAST + REQUEST, r"pimd.toml:5: qos.requests\[0\]: a Linkcast group"),
    ],
)
def test_a_combination_that_makes_no_sense_is_refused(tmp_path, text, error):
    (tmp_path / "pimd.toml").write_text(text)
    with pytest.raises(InputError, match=error):
        load_config(tmp_path / "pimd.toml")


def test_nor_can_a_step_reserve_for_linkcast(sim):
    config = {"linkcast": {"groups": ["232.1.0.0/16"]}}
    net = sim(network({"a-b": 5}, {"src": "a", "rcv": "b"}, config=config))
    with pytest.raises(LabError, match="reserve: a Linkcast group"):
        net.join("rcv", A, "src", reserve="1mbit")


def test_an_extension_that_is_off_is_not_imported():
    script = (
        "import sys, pimd.host.service\n"
        "from pimd.config.file import config_from\n"
        "from pimd.extensions.registry import Platform, Registry\n"
        "Registry(Platform('ebpf')).extensions(config_from({}))\n"
        "print(*(m for m in sys.modules if m.startswith('pimd.extensions.')))"
    )
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    parts = [name.split(".")[2:] for name in imported if name.count(".") > 2]
    assert {package for package, part, *_ in parts if part != "settings"} == {"recovery"}
