"""report.html, in headless Chromium. `PIMD_SCREENSHOTS=DIR` keeps a picture from each test."""

import os
import shutil
from itertools import combinations
from random import Random

import pytest
import yaml

from netns import Lab
from netns.topology import generators
from netns.topology.file import EXAMPLES

GROUP = "239.1.1.1"


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium")
    with sync_playwright() as playwright:
        quiet = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
        yield playwright.chromium.launch(executable_path=program, args=quiet)


@pytest.fixture
def report(browser, tmp_path, request):
    """Plays a lab and opens its page, which must raise no error and load no other file."""
    page, trouble = browser.new_page(viewport={"width": 1360, "height": 1000}), []
    address = (tmp_path / "report.html").as_uri()
    page.on("pageerror", trouble.append)
    page.on("console", lambda message: trouble.append(message.text))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda asked: asked.url == address or trouble.append(asked.url))

    def opened(lab, sim=True):
        with Lab(lab, sim=sim, out=tmp_path) as net:
            page.result = net.play()
        page.goto(address)
        return page

    yield opened
    if folder := os.environ.get("PIMD_SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{request.node.name}.png")
    page.close()
    assert trouble == []


def branches(page, kind):
    return set(page.locator(f"#map path.{kind} title").all_text_contents())


def labels(page):
    return page.locator("#map text").all_text_contents()


def go_to(page, words):
    """Step from the start to the first change that contains this text."""
    page.locator("#slider").fill("0")
    while words not in page.inner_text("#change"):
        page.click("#forth", timeout=2000)


@pytest.mark.parametrize("sim", [True, pytest.param(False, marks=pytest.mark.live)])
def test_the_slider_takes_the_tree_from_the_rp_to_the_shortest_path(report, sim):
    page = report("demo", sim)
    assert branches(page, "source") == {"r1 > r5", "r5 > r6"}
    assert page.locator("#map path.data").count() == 5
    assert "r3 (RP)" in labels(page)
    go_to(page, "camera starts to send")
    assert branches(page, "shared") == {"r3 > r4", "r4 > r5", "r4 > r6"}
    assert float(page.inner_text("#time").split()[0]) == pytest.approx(1, abs=0.5)
    page.locator("#slider").fill("0")
    assert not branches(page, "shared") | branches(page, "source")


def test_a_message_shows_its_fields_and_a_type_can_be_hidden(report):
    page = report("demo")
    rows = page.locator("#sequence .message")
    rows.filter(has_text="register-stop").click()
    shown = page.inner_text("#fields")
    assert "register-stop from r3 to r1" in shown
    assert f"group: {GROUP}" in shown
    assert rows.filter(has_text="join-prune").count() == page.result.messages["join-prune"]
    page.uncheck("#types input[value=join-prune]")
    assert rows.filter(has_text="join-prune").count() == 0


def test_loss_is_charted_when_it_happened_and_a_click_goes_there(report):
    page = report("link-failure")
    bars = page.locator("figure rect.lost")
    lost = [text.split() for text in bars.locator("title").all_text_contents()]
    assert sum(int(words[0]) for words in lost) == page.result.flows[0].lost > 0
    assert float(lost[-1][3]) - float(lost[0][3]) == pytest.approx(0.5, abs=0.05)
    bars.nth(len(lost) // 2).click(force=True)
    assert page.locator("#map .cut").count() == 2  # one from each end
    assert page.locator("#map path.data").count() < len(page.result.flows[0].path) + 1


def test_the_rp_moves_and_a_killed_router_holds_nothing(report):
    lab = yaml.safe_load((EXAMPLES / "relocation.yaml").read_text())
    lab["steps"].append({"at": "11.5s", "kill": "side"})
    page = report(lab)
    assert [name for name in labels(page) if "(RP)" in name] == ["near (RP)"]
    assert page.locator("#map .node.down").count() == 1
    assert not any(branch.endswith("side") for branch in branches(page, "shared"))
    go_to(page, "camera starts to send")
    assert [name for name in labels(page) if "(RP)" in name] == ["far (RP)"]


@pytest.mark.parametrize(
    ("example", "message"),
    [("domains", "bgmp-update"), ("linkcast", "linkcast-join"), ("thin-shortcut", "switch-nack")],
)
def test_each_mechanism_shows_its_data_and_its_messages(report, example, message):
    page = report(example)
    assert page.locator("#map path.data").count() > len(page.result.flows[0].path)
    assert page.is_checked(f"#types input[value={message}]")


def test_names_are_only_ever_text(report):
    names = ["</script><script>alert(1)</script>", "<img src=x onerror=alert(2)>", "$data <!-- ü"]
    lab = {
        "name": "<b>&amp;",
        "routers": names[:2],
        "hosts": {names[2]: names[1], "src": names[0]},
        "links": [names[:2]],
        "rp": names[0],
        "steps": [
            {"at": "0s", "join": names[2], "group": GROUP},
            {"at": "1s", "send": "src", "group": GROUP, "for": "1s"},
        ],
        "expect": [{"receiver": names[2], "lost": 5}],
    }
    page = report(lab)
    assert page.inner_text("h1") == "<b>&amp;"
    assert names[2] in page.inner_text("#failures")
    assert names[2] in page.inner_text("figcaption")
    assert branches(page, "shared") == {f"{names[0]} > {names[1]}"}
    assert page.locator("img").count() == 0


def test_a_lab_in_which_nothing_happens(report):
    assert labels(report({"routers": ["alone"]})) == ["alone"]


def test_200_routers_stay_readable(report):
    topology = generators.waxman(200, 3.5, seed=1)
    rp, first, *lasts = Random(1).sample(list(topology.routers), 14)
    joins = [{"at": "0s", "join": f"h{n}", "group": GROUP} for n in range(len(lasts))]
    lab = {
        "routers": list(topology.routers),
        "hosts": {"src": first} | {f"h{n}": last for n, last in enumerate(lasts)},
        "links": [{"between": [edge.one, edge.other], "delay": "2ms"} for edge in topology.edges],
        "rp": rp,
        "steps": [*joins, {"at": "1s", "send": "src", "group": GROUP, "pps": 50, "for": "3s"}],
    }
    page = report(lab)
    assert {"src", f"{rp} (RP)", *lab["hosts"]} <= set(labels(page))
    boxes = page.evaluate(
        "[...document.querySelectorAll('#map text')].map(t => t.getBoundingClientRect().toJSON())"
    )
    for a, b in combinations(boxes, 2):
        across = min(a["right"], b["right"]) - max(a["left"], b["left"])
        assert across < 4 or min(a["bottom"], b["bottom"]) - max(a["top"], b["top"]) < 4
    assert page.locator("#lanes text").count() <= 60
    assert page.locator("figure").count() == len(lasts)
    whole = branches(page, "source")
    page.check("#only")
    assert page.locator("#map .node").count() < 80
    assert branches(page, "source") == whole
