import shutil

import pytest
from commands import run


@pytest.fixture
def page():
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        program = shutil.which("chromium") or shutil.which(playwright.chromium.executable_path)
        if not program:
            pytest.skip("Chromium is not installed")
        yield playwright.chromium.launch(executable_path=program).new_page()


def test_the_report_stands_alone_and_shows_markup_as_text(page, tmp_path, small):
    name = "<img src=x onerror=alert(1)><b>&amp;"
    shutil.copytree(small / "bag", tmp_path / name)
    result = run(tmp_path / name, tmp_path / "out", "--truth", small / "truth.tum", settings={"frames.odom": name})
    report, requests, complaints = result.folder / "report.html", [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, complaints.append)
    page.goto(report.as_uri())

    assert requests == [report.as_uri()] and not complaints
    plots = page.locator("svg:has(polyline)").all()
    assert len(plots) >= 3 and all(plot.bounding_box()["height"] > 100 for plot in plots)
    assert name in page.inner_text("h1") and page.locator("td", has_text=name).count() == 1
    assert page.locator("img, b").count() == 0
    assert page.locator("p").first.inner_text() == result.summary["verdict"]
