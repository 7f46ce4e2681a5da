import shutil
import subprocess
from xml.etree import ElementTree

import pytest

GROUP = "239.1.1.1"
AWKWARD = ['a" -> "b', "<b>&amp;", "c\\N\\"]


def labels(svg):
    return [text.text for text in ElementTree.fromstring(svg).findall(".//{*}text")]


@pytest.fixture
def awkward(sim):
    a, b, c = AWKWARD
    net = sim({"routers": AWKWARD, "hosts": {"rcv": c}, "links": [[a, b], [b, c]], "rp": a})
    net.join("rcv", GROUP)
    net.run("1s")
    return net


def test_the_shared_tree_and_a_sources_tree(sim):
    net = sim("demo")
    net.play()
    assert net.tree(GROUP) == (
        "239.1.1.1\n"
        "\n"
        "shared tree\n"
        "  r3 (RP)\n"
        "  └─ r4\n"
        "     ├─ r5\n"
        "     │  └─ alice\n"
        "     └─ r6\n"
        "        └─ bob\n"
        "\n"
        "source camera (10.0.8.2)\n"
        "  camera\n"
        "  └─ r1\n"
        "     └─ r5\n"
        "        ├─ alice\n"
        "        └─ r6\n"
        "           └─ bob\n"
    )


def test_a_lan_has_one_forwarder(sim):
    net = sim("lan-assert")
    net.play()
    tree = net.tree("232.1.1.1")
    assert tree.count("[office]") == 1
    assert tree.index("r2") < tree.index("[office]") < tree.index("near")


def test_a_group_that_nobody_wants_has_no_tree(sim):
    assert sim("demo").tree(GROUP) == "no router has a tree for 239.1.1.1\n"


def test_names_are_only_text_in_svg(awkward):
    assert labels(awkward.tree(GROUP, "svg"))[2:] == [f"{AWKWARD[0]} (RP)", *AWKWARD[1:], "rcv"]


@pytest.mark.skipif(not shutil.which("dot"), reason="needs Graphviz")
def test_names_are_only_text_in_dot(awkward):
    dot = awkward.tree(GROUP, "dot")
    svg = subprocess.run(["dot", "-Tsvg"], input=dot, capture_output=True, text=True, check=True)
    assert labels(svg.stdout)[2:] == [f"{AWKWARD[0]} (RP)", *AWKWARD[1:], "rcv"]
