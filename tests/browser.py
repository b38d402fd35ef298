"""Debian's Chromium, driven by Playwright and kept off the network. `browser` and `page` are fixtures."""

import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest

_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]


@contextmanager
def chromium():
    path = shutil.which("chromium")
    if path is None:
        pytest.skip("needs chromium")
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        running = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        try:
            yield running
        finally:
            running.close()


@pytest.fixture(scope="module")
def browser():
    """Playwright keeps an event loop running in this thread, which must be gone before other modules' tests."""
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    """A new tab. `requests` lists the URLs that it asked for, and `errors` what its console and scripts reported."""
    context = browser.new_context(viewport={"width": 1280, "height": 900})
    context.route(_is_elsewhere, lambda route: route.abort())
    tab = context.new_page()
    tab.requests, tab.errors = [], []
    tab.on("request", lambda request: tab.requests.append(request.url))
    tab.on("console", lambda message: tab.errors.append(message.text) if message.type == "error" else None)
    tab.on("pageerror", lambda error: tab.errors.append(str(error)))
    yield tab
    context.close()


def _is_elsewhere(url):
    return urlsplit(url).hostname not in (None, "127.0.0.1", "localhost")
