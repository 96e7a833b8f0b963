import shutil
from pathlib import Path

import pytest

from rayrank.results import store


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
