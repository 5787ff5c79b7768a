"""The report, in a real browser."""

import base64
import functools
import re
import shutil
from xml.etree import ElementTree

import pytest
from playwright.sync_api import sync_playwright
from scipy import stats

import jaxcbm as cbm
from jaxcbm.__main__ import main
from jaxcbm._io.examples import example_text
from jaxcbm._io.study import load_study, parse_study
from tests.evidence import DOUBT, blade_readings, fitted_blade, saved

NAME = "</title><script>document.title=1</script> {{ 7*7 }} & 壁" + "x" * 60
LEVEL, MONEY = "<i>$^毫米$", "$"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    text = example_text("blade").replace("Wind turbine blade", NAME)
    text = text.replace('"cm"', f'"{LEVEL}"').replace('"EUR"', f'"{MONEY}"')
    (folder / "study.toml").write_text(text, encoding="utf-8")
    report(folder / "study.toml", folder / "page.html")
    return folder


def report(study, page):
    with pytest.MonkeyPatch.context() as patch:
        # Each point of the curve is a whole search, and two make a line.
        patch.setattr(cbm, "risk_curve", functools.partial(cbm.risk_curve, limits=[0.02, 0.5]))
        assert main(["optimize", str(study), "--report", str(page)]) == 0


@pytest.fixture(scope="module")
def opened(folder):
    """The page with the network off, what it asked for, and what the browser complained of."""
    if (chromium := shutil.which("chromium") or shutil.which("google-chrome")) is None:
        pytest.skip("the report is tested in Chromium, which is not installed")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_context(offline=True).new_page()
        requests, complaints = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto((folder / "page.html").as_uri())
        yield page, requests, complaints


@pytest.fixture
def page(opened):
    return opened[0]


def text_of(page, selector):
    return " ".join(page.locator(selector).inner_text().split())


def test_it_stands_alone(opened, folder):
    page, requests, complaints = opened
    assert [url for url in requests if not url.startswith("data:")] == [(folder / "page.html").as_uri()]
    assert complaints == []
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0 && i.alt != '')") == [True] * 7


def test_it_opens_with_the_recommendation_and_holds_every_part(page):
    assert text_of(page, ".advice").startswith("Inspect every 5.14 months")
    assert "It saves 32.3 % against running to failure, or 3,289 $ per month." in text_of(page, ".advice")
    assert re.search("at 6,890 .* every 5 months, .* above 16 ", text_of(page, "#round"))
    assert text_of(page, "tr.best").startswith("SB, cheap first 5.14 months")
    assert "costs.corrective 440,000 $" in text_of(page, "#inputs")
    assert page.locator("h2").all_inner_texts() == [
        "The strategies side by side",
        "Room to move",
        "How many cheap inspections",
        "What a unit's life looks like",
        "How a unit's service ends",
        "Cost against risk",
        "What the answer is sensitive to",
        "The inputs",
    ]


def test_the_users_text_stays_text(page, folder):
    assert (text_of(page, "h1"), page.title()) == (NAME, f"{NAME}: inspection policy")
    assert f"above 16.1 {LEVEL}." in text_of(page, ".advice")
    assert page.locator("script, i").count() == 0
    svg = base64.b64decode(page.locator("img").nth(1).get_attribute("src").partition(",")[2])
    assert f"Replace above ({LEVEL})" in ElementTree.fromstring(svg).itertext()
    assert parse_study(page.locator("pre").text_content(), "page") == load_study(folder / "study.toml")


@pytest.mark.parametrize("width", [320, 700, 1440])
def test_nothing_overflows(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("Math.min(...[...document.images].map(i => i.width))") >= 280
    assert page.locator(".saving").first.bounding_box()["y"] < 800


def test_it_prints_on_a_few_pages(page):
    assert 2 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 4


def test_a_fitted_study_shows_its_doubts_and_its_readings(page, tmp_path):
    report(saved(fitted_blade(), tmp_path), tmp_path / "fitted.html")
    page = page.context.new_page()
    page.set_viewport_size({"width": 320, "height": 800})
    page.goto((tmp_path / "fitted.html").as_uri())
    assert text_of(page, "#recommendation #doubts li") == DOUBT
    assert page.locator("#doubts").bounding_box()["y"] < page.locator("#uncertainty").bounding_box()["y"]
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 9
    failed = sum(levels[-1] >= 20 for levels in blade_readings().levels)
    caption = text_of(page, "section:has-text('How soon units pass a level') figcaption")
    said = re.match(
        r"By 50 months, (\d+) % of your units had passed 20 cm, and the model expects (\d+) %", caption
    )
    expected = stats.gamma.sf(20, 0.542 * 50, scale=1 / 1.147)
    assert list(map(int, said.groups())) == pytest.approx([100 * failed / 12, 100 * expected], abs=2)
