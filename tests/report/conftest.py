import shutil

import pytest

from tests.analysis.conftest import good, own, wrong

__all__ = ["good", "own", "wrong"]


@pytest.fixture
def browse():
    """Opens a report in Chromium, offline. The test fails on any script error or request for another file."""
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        found = map(shutil.which, ("chromium", "chromium-browser", playwright.chromium.executable_path))
        if not (chromium := next(filter(None, found), None)):
            pytest.skip("no Chromium was found; install it, or run 'playwright install chromium'")
        page = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
        events = []
        page.on("pageerror", lambda error: events.append(error))
        page.on("console", lambda message: message.type == "error" and events.append(message.text))

        def opened(path):
            own_addresses = ("data:", "blob:", path.as_uri())
            page.on("request", lambda request: request.url.startswith(own_addresses) or events.append(request.url))
            page.goto(path.as_uri())
            api.expect(page.locator("#viewer output")).to_contain_text("X ", timeout=30_000)
            return page

        yield opened
        assert events == []
