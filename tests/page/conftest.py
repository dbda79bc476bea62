import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.conftest import require


@pytest.fixture(scope="module")
def browser():
    """By module: while Playwright runs, its loop keeps async tests from starting theirs."""
    chromium = shutil.which("chromium")
    require(chromium, "Chromium is missing. Run: scripts/install-packages test")
    expect.set_options(timeout=20_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    """The test fails if a script does, or if the page asks anyone but its node for anything."""
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        page, errors, origins = context.new_page(), [], set()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: origins.add(request.url.split("/")[2]))
        yield page
    assert not errors
    assert len(origins) == 1
