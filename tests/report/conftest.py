import shutil
from pathlib import Path

import pytest

from rayrank.report import write_report
from rayrank.results import store
from rayrank.results.record import Record


@pytest.fixture(scope="session")
def format_1():
    """A run and a sweep as the first release stored them. Never write these again."""
    return Path(__file__).parent / "format-1"


@pytest.fixture(scope="session")
def stored_run(format_1):
    """The four-page web in two groups, with termination, loss, a crash and a partition."""
    return store.load_run(format_1 / "run")


@pytest.fixture(scope="module")
def browser():
    """Not kept for the session, since Playwright runs an event loop in this thread."""
    playwright = pytest.importorskip("playwright.sync_api")
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("there is no chromium on PATH")
    with playwright.sync_playwright() as driver:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        chromium = driver.chromium.launch(executable_path=path, args=flags)
        yield chromium
        chromium.close()


@pytest.fixture
def visit(browser, tmp_path):
    """Open a report alone, on a phone's screen, and fail on any error, request or overflow."""
    context = browser.new_context(offline=True, viewport={"width": 360, "height": 740})
    page, troubles = context.new_page(), []
    page.on("pageerror", troubles.append)
    page.on("console", lambda message: troubles.append(message.text))
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.is_navigation_request() or troubles.append(request))

    def open_report(source):
        if isinstance(source, Record):
            store.store_run(tmp_path / "out", source)
            source = tmp_path / "out"
        shutil.copy(write_report(source), tmp_path / "alone.html")
        page.goto((tmp_path / "alone.html").as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert not {"None", "nan", "NaN", "undefined"} & set(page.inner_text("body").split())
        return page

    yield open_report
    context.close()
    assert not troubles
