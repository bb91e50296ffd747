import pytest
from playwright.sync_api import sync_playwright

from browsers import Tab
from helpers import chromium


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=chromium(), args=[offline])


@pytest.fixture
def open_tab(browser, caplog):
    """No page may raise, in the browser or in the server."""
    pages, errors = [], []

    def opened(url, width=720):
        pages.append(page := browser.new_page(viewport={"width": width, "height": 800}, reduced_motion="reduce"))
        page.set_default_timeout(60_000)
        page.on("pageerror", errors.append)
        if url:
            page.goto(url)
            page.wait_for_function("window.did_handshake")
        return Tab(page)

    yield opened
    for page in pages:
        page.close()
    assert not errors + [record.getMessage() for record in caplog.get_records("call") if record.name == "nicegui"]
