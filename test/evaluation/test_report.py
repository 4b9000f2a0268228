"""report.html in a browser."""

import shutil
import sys

import pytest
from commands import run

from vio_nav.evaluation.wording import rounded, times

RANGES = "[...document.querySelectorAll('.chart')].map(plot => plot.layout.xaxis.range)"
NAME = "<img src=x onerror=alert(1)><b>&amp;"


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        program = shutil.which("chromium") or shutil.which(playwright.chromium.executable_path)
        if not program:
            pytest.skip("Chromium is not installed")
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def opened(browser):
    """Open a result's report. It must ask nothing of the network, and raise no complaint."""
    pages, requests, complaints = [], [], []

    def open_(result, **options):
        pages.append(page := browser.new_page(**options))
        uri = (result.folder / "report.html").as_uri()
        page.on("request", lambda request: request.url == uri or requests.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda complaint: complaints.append(complaint))
        page.goto(uri)
        page.wait_for_selector("body.drawn", timeout=120_000)
        return page

    yield open_
    for page in pages:
        page.close()
    assert not requests and not complaints


def test_a_drag_zooms_every_plot_and_the_cursor_moves_on_both_tracks(opened, refined):
    page = opened(refined, viewport={"width": 1366, "height": 768})
    titles = " ".join(page.locator("#charts h3").all_inner_texts())
    assert all(word in titles for word in ("Events", "sigma", "Position", "Velocity", "Attitude", "bias", "test"))
    plot = page.locator("section", has_text="Velocity").locator(".nsewdrag").first
    plot.scroll_into_view_if_needed()
    box, duration_s, places = plot.bounding_box(), refined.summary["duration_s"], []
    for share, press in ((0.25, page.mouse.down), (0.75, page.mouse.up)):
        page.mouse.move(box["x"] + share * box["width"], box["y"] + box["height"] / 2, steps=3)
        if share < 0.5:
            places.append([dot.bounding_box()["x"] for dot in page.locator(".dot").all()])
        press()
    page.wait_for_function(f"{RANGES}.every(([start]) => start > 0)")
    ranges = page.evaluate(RANGES)
    assert ranges == [pytest.approx([duration_s / 4, duration_s * 3 / 4], abs=0.1)] * len(ranges)

    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + box["height"] / 2)
    assert float(page.inner_text("#time").split()[0]) == pytest.approx(duration_s / 2, abs=0.15)
    places.append([dot.bounding_box()["x"] for dot in page.locator(".dot").all()])
    assert [after > before + 20 for before, after in zip(*places, strict=True)] == [True, True]  # it flies east
    page.click("#zoom-all")
    page.wait_for_function(f"{RANGES}.every(([start]) => start === 0)")


def test_it_fits_a_phone_and_shows_markup_as_text(opened, tmp_path, small):
    shutil.copytree(small / "bag", tmp_path / NAME)
    result = run(tmp_path / NAME, tmp_path / "out", settings={"frames.odom": NAME + "</script>", "method": "ins"})
    page = opened(result, viewport={"width": 360, "height": 740}, has_touch=True, is_mobile=True)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert NAME in page.inner_text("h1") and page.locator("td", has_text=NAME + "</script>").count() == 1
    assert page.locator("img, b").count() == 0
    assert page.locator("p").first.inner_text() == result.summary["verdict"]


def test_small_sigmas_keep_their_digits_and_counts_their_grammar():
    assert [rounded(0.0251234, 0.00014), rounded(0.00014), rounded(0.031), rounded(123.45)] == [
        "0.02512",
        "0.00014",
        "0.031",
        "123.5",
    ]
    assert [times(1), times(2), times(3)] == ["once", "twice", "3 times"]


def test_an_install_without_plotly_still_gets_its_results(small, clean, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    result = run(small / "bag", tmp_path / "out")
    assert (result.poses == clean.poses).all() and "pip install plotly" in (result.folder / "report.html").read_text()
