"""Reading lab files: the accepted forms, and the errors for mistakes."""

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from netns import LabError
from netns.topology.file import EXAMPLES, load
from netns.topology.plan import Impairment
from pimd.wire.address import format_address

BASE = """\
routers: [r1, r2, r3]
hosts: {src: r1, rcv: r3}
links:
  - {between: [r1, r2], delay: 5ms}
  - {between: [r2, r3]}
"""


def refusal(tmp_path, text):
    path = tmp_path / "lab.yaml"
    path.write_text(text, "utf-8")
    with pytest.raises(LabError) as caught:
        load(path)
    return str(caught.value).removeprefix(f"{tmp_path}/")


def test_the_diamond_becomes_a_plan():
    plan = load("diamond").plan
    assert [link.name for link in plan.links] == [
        "r1-r2",
        "r2-r4",
        "lan1",
        "r1-r4",
        "r1-src",
        "r4-rcv",
    ]
    assert plan.links[0].ports[0].impairment == Impairment(delay=0.005, rate=10e6)
    assert [port.impairment.rate for port in plan.links[1].ports] == [10e6, 1e6]
    assert not any(port.running for port in plan.links[3].ports)
    assert format_address(plan.nodes["src"].address) == "10.0.5.2"
    for router in plan.routers:
        assert list(router.config.interfaces) == [port.name for port in router.ports]
        assert [format_address(rp.address) for rp in router.config.rp] == ["10.255.0.2"]
        assert router.config.spt.policy == "never"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_encodings_and_line_endings(tmp_path, encoding, newline):
    text = (EXAMPLES / "diamond.yaml").read_text().replace("r3", "Zürich")
    (tmp_path / "lab.yaml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert load(tmp_path / "lab.yaml").plan.to_json() == load(text).plan.to_json()


@pytest.mark.parametrize("rate", ["10mbit", "10Mbit", "10 Mbps", "10\xa0Mbit/s"])
def test_quantities_as_people_write_them(rate):
    plan = load(BASE.replace("delay: 5ms", f"delay: 5 ms, loss: 1 %, rate: {rate}")).plan
    assert plan.links[0].ports[0].impairment == Impairment(delay=0.005, rate=10e6, loss=0.01)


def test_any_name_is_a_name(sim):
    names = ["NO", "on", "1", "010", "1.10", "null", "Zürich", "zurich", "東京", "x" * 100]
    quoted = [*names, '"../../etc"', '"$(reboot); `a`"']
    links = ", ".join(f"[{a}, {b}]" for a, b in pairwise(quoted))
    net = sim(
        f"routers: [{', '.join(quoted)}]\nlinks: [{links}]\nrp: 1\n"
        f"hosts: {{yes: NO, 2: {quoted[-1]}}}\n"
        "steps:\n- {at: 0s, join: 2, group: 239.1.1.1}\n"
        "- {at: 1s, send: yes, group: 239.1.1.1, for: 1s}\n"
    )
    result = net.play()
    assert result.flows[0].path == [name.strip('"') for name in quoted]
    assert result.rp == {"239.1.1.1": "1"}
    slugs = [node.slug.lower() for node in net.plan.nodes.values()]
    assert len(set(slugs)) == len(slugs)
    assert all(slug.replace("-", "").isalnum() and slug.isascii() for slug in slugs)


def test_both_encodings_of_an_accent_are_one_name():
    plan = load("routers: [Z\u00fcrich, b]\nlinks: [[Zu\u0308rich, b]]\n").plan
    assert plan.links[0].ports[0].node is plan.routers[0]


def test_anchors_and_merges():
    plan = load(
        "routers: [a, b, c]\nlinks:\n"
        "  - &slow {between: [a, b], delay: 9ms, cost: 3}\n"
        "  - {<<: *slow, between: [b, c], cost: 4}\n"
    ).plan
    assert plan.links[1].name == "b-c"
    assert plan.links[1].ports[0].impairment == Impairment(delay=0.009, cost=4)


def test_the_ways_to_attach_a_host():
    plan = load(
        "routers: [a, b]\nhosts: {own: a, named: office, listed: , shaped: b}\nlinks:\n"
        "  - {between: [a, b, listed], name: office}\n"
        "  - {between: [b, shaped], rate: 1mbit}\n"
    ).plan
    homes = {host.name: host.ports[0].link.name for host in plan.hosts}
    assert homes == {"own": "a-own", "named": "office", "listed": "office", "shaped": "b-shaped"}
    assert plan.nodes["shaped"].ports[0].impairment.rate == 1e6


def test_a_routers_settings_override_the_labs():
    plan = load(
        """
        routers:
          a: {config: {spt: {rate: 2mbit}, interfaces: {b: {neighbors: [b]}}}}
          b: {kind: frr}
        hosts: {src: a}
        links: [[a, b]]
        config:
          spt: {policy: threshold}
          interfaces: {src: {passive: true, joins: [{group: 232.1.1.1, source: src}]}}
        """
    ).plan
    a, b = plan.routers
    assert (a.config.spt.policy, a.config.spt.rate, b.config.spt.rate) == ("threshold", 2e6, 1e6)
    assert [str(prefix) for prefix in a.config.interfaces["eth0"].neighbors] == ["10.0.1.2/32"]
    assert a.config.interfaces["eth1"].joins[0].source == plan.nodes["src"].address
    assert (b.kind, b.domain, b.config.interfaces["eth0"].passive) == ("frr", None, False)


def test_a_list_of_rps_makes_candidates():
    r1, r2, r3 = (router.config for router in load(BASE + "rp: [r3, r2]").plan.routers)
    assert (r1.rp, r1.candidate_rp, r1.candidate_bsr) == ((), None, None)
    assert r3.candidate_bsr.priority > r2.candidate_bsr.priority
    r1, r2, _ = (router.config for router in load(BASE + "rp: [r2]\nbsr: r1").plan.routers)
    assert (bool(r1.candidate_bsr), bool(r2.candidate_bsr), bool(r2.candidate_rp)) == (
        True,
        False,
        True,
    )


@pytest.mark.parametrize(
    ("addition", "line", "words"),
    [
        ("  - {between: [r1, r3], dealy: 5ms}", 6, ["links[2]", "dealy", '"delay"']),
        ("  - {between: [r1, r3], delay: 5}", 6, ["links[2].delay", "needs a unit"]),
        ("  - between: [r1, r3]\n    rate:\n      - 1mbit\n      - 10", 9, ["links[2].rate[1]"]),
        ("  - {between: [r1, r3], delay: -5ms}", 6, ["links[2].delay"]),
        ("  - {between: [r1, r3], loss: 120%}", 6, ["links[2].loss"]),
        ("  - {between: [r1, r3], rate: [1mbit]}", 6, ["1 values for 2 ends"]),
        ("  - {between: [r1, R3]}", 6, ['"R3"', 'did you mean "r3"']),
        ("  - {between: [r1, r1]}", 6, ["twice"]),
        ("  - {between: [r1]}", 6, ["a link joins 2"]),
        ("  - {between: [r1, r3], name: r2}", 6, ["is taken"]),
        ("  - [r2, src]", 2, ["does not reach r1"]),
        ("  - {between: [r1, r3], cost: 1, cost: 2}", 6, ['"cost" was already given on line 6']),
        ("hosts: {}", 6, ['"hosts" was already given on line 2']),
        ("step: []", 6, ['"steps"']),
        ("rp: rcv", 6, ["rcv is a host"]),
        ("config:\n  spt:\n    polcy: never", 8, ["config.spt", '"policy"']),
        (
            "config:\n  interfaces:\n    r2: {dr_priority: x}",
            8,
            ["config.interfaces.r2.dr_priority"],
        ),
        ("config: {interfaces: {nowhere: {}}}", 6, ["nowhere"]),
        ("steps:\n- {at: 0s, jion: rcv, group: 239.1.1.1}", 7, ['did you mean "join"']),
        ("steps:\n- {join: rcv, group: 239.1.1.1}", 7, ["needs its time"]),
        ("steps:\n- {at: 0s, join: rcv, group: 10.1.1.1}", 7, ["steps[0].group"]),
        ("steps:\n- {at: 0s, join: rcv, group: 224.0.0.5}", 7, ["never forward"]),
        ("steps:\n- {at: 0s, leave: rcv, group: 239.1.1.1}", 7, ["has not joined"]),
        ("steps:\n- {at: 0s, send: src, group: 239.1.1.1}", 7, ["for: 5s"]),
        ("steps:\n- {at: 0s, send: src, group: 239.1.1.1, for: 0s}", 7, ["steps[0].for"]),
        ("steps:\n- {at: 0s, send: src, group: 239.1.1.1, size: 9}", 7, ["steps[0].size"]),
        ("steps:\n- {at: 0s, send: src, group: 239.1.1.1, pps: nan}", 7, ["steps[0].pps"]),
        ("steps:\n- {at: 0s, link: [r1, r3], state: up}", 7, ["no link joins r1 and r3"]),
        ("steps:\n- {at: 0s, link: [r1, r2]}", 7, ["nothing changes"]),
        ("  - [r1, r2]\nsteps:\n- {at: 0s, link: [r1, r2], cost: 2}", 8, ["r1-r2, r1-r2-2"]),
        ("steps:\n- {at: 0s, configure: r1, config: {sp: {}}}", 7, ["steps[0].config", '"spt"']),
        ("expect:\n- {receiver: rcv}", 7, ["nothing is expected"]),
        ("expect:\n- {receiver: rcv, lost: <5}", 7, ["{max: 5}"]),
        ("\trp: r1", 6, ["tabs"]),
        ("rp: [r1,\nsteps: {", 7, ["not valid YAML"]),
        ("```", 6, ["Markdown fence"]),
        ("rp: *missing", 6, ["no anchor"]),
        ("rp: &loop [*loop]", 6, ["no anchor"]),
        ("---\nrouters: [a]", 7, ["second document"]),
        ('name: "a\\e[31m"', 6, ["control character"]),
    ],
)
def test_a_mistake_names_the_line_and_the_fix(tmp_path, addition, line, words):
    message = refusal(tmp_path, BASE + addition)
    assert message.startswith(f"lab.yaml:{line}: ")
    assert [word for word in words if word not in message] == []


def test_a_mistake_in_the_labs_settings_is_not_blamed_on_a_routers(tmp_path):
    text = "routers:\n  a: {config: {spt: {policy: never}}}\nconfig:\n  timers: {hello_period: 5}"
    assert refusal(tmp_path, text).startswith("lab.yaml:4: config.timers.hello_period")


@pytest.mark.parametrize("text", ["", "# nothing\n", "just words", "- a\n- b"])
def test_a_file_that_is_not_a_lab_is_refused(tmp_path, text):
    assert "this is not a lab" in refusal(tmp_path, text)


def test_a_misspelt_example_is_suggested():
    with pytest.raises(LabError, match='no such file or example; did you mean "diamond"'):
        load("daimond")


def test_limits(tmp_path):
    bomb = "a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n" + "".join(
        f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]\n" for n in range(1, 30)
    )
    assert "more than 2,000,000 values" in refusal(tmp_path, bomb)
    assert "nested more than 32" in refusal(tmp_path, "routers: " + "[" * 100_000)
    assert "at most 20,000" in refusal(tmp_path, f"routers: {list(range(20_001))}")
    assert "16 MiB" in refusal(tmp_path, "#" * (2**24 + 1))


WORDS = """routers hosts links rp bsr config steps expect between name kind interfaces at join send
link group for delay rate spt address neighbors configure lost path routing r1 r2 src"""
KEYS = st.sampled_from(WORDS.split())
VALUES = st.recursive(
    st.none() | st.sampled_from(["r1", "r2", "src", "1s", "239.1.1.1", "", "3"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(
    st.sampled_from(["routers", "hosts", "links", "rp", "bsr", "config", "steps", "expect"]), VALUES
)
def test_any_shape_of_data_is_a_lab_or_a_refusal(key, value):
    lab = {"routers": ["r1", "r2"], "hosts": {"src": "r1"}, "links": [["r1", "r2"]], "rp": "r1"}
    try:
        outcome = load(lab | {key: value}).plan.routers
    except LabError as error:
        outcome = str(error)
    assert outcome
